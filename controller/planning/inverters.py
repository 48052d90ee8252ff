"""Hybrid inverters in a plan: the PV and the batteries behind one share its AC limit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.assets.operation import Block, Bounds
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.planning.shared_limit import SharedLimit
from controller.series.outlook import Outlook
from controller.site.inverter import Inverter


def silent_sun_kw(inverter: Inverter, answering: Mapping[str, object], outlook: Outlook) -> Array:
    """The forecast of its plants that do not answer. They still take their part of the limit."""
    silent = (name for name in inverter.plants if name not in answering and name in outlook.series)
    return sum((outlook[name] for name in silent), outlook[None]).clip(0.0, inverter.ac_kw)


def bounds_behind(inverter: Inverter, bounds: Mapping[str, Bounds], outlook: Outlook) -> dict[str, Bounds]:
    """Batteries give only what the sun leaves. A plant that cannot be curtailed can still be clipped."""
    plants = {name: bounds[name] for name in inverter.plants if name in bounds}
    ac_kw = inverter.ac_kw - silent_sun_kw(inverter, bounds, outlook)
    sun_kw = -sum((own.low_kw for own in plants.values()), outlook[None])
    share = _share(ac_kw, -sum((own.high_kw for own in plants.values()), outlook[None]))
    narrowed = {name: replace(own, high_kw=own.high_kw * share) for name, own in plants.items()}
    for name in bounds.keys() & inverter.batteries:
        low_kw = np.maximum(bounds[name].low_kw, (sun_kw - ac_kw).clip(max=0.0))
        narrowed[name] = Bounds(low_kw, np.minimum(bounds[name].high_kw, inverter.ac_kw + sun_kw))
    return narrowed


def unclipped_sun_kw(inverter: Inverter, sun_kw: Mapping[str, Array], charge_kw: Array) -> dict[str, Array]:
    """What is left of each plant's sun while the batteries behind the inverter take `charge_kw`."""
    names = sun_kw.keys() & inverter.plants
    share = _share(inverter.ac_kw + charge_kw.clip(0.0), sum((sun_kw[name] for name in names), 0 * charge_kw))
    return {name: sun_kw[name] * share for name in names}


def keep_inverter(model: Model, inverter: Inverter, blocks: Mapping[str, Block], outlook: Outlook) -> SharedLimit:
    names = [name for name in inverter.devices if name in blocks]
    flow = Expr.sum([Expr.of(outlook[None]), *(blocks[name].power for name in names)])
    room = {
        Direction.UP: flow + inverter.ac_kw - silent_sun_kw(inverter, blocks, outlook),
        Direction.DOWN: inverter.ac_kw - flow,
    }
    if names:
        for own in room.values():
            model.require(own >= 0.0)
    return SharedLimit(dict.fromkeys(names, 1.0), room)


def clip_only_at_limit(
    model: Model, limit: SharedLimit, ac_kw: float, plants: Mapping[str, Block], bounds: Mapping[str, Bounds]
) -> None:
    """These plants take no commands. They give all their sun, unless their inverter is at its limit."""
    max_kw: Array = np.add.reduce([bounds[name].high_kw - bounds[name].low_kw for name in plants])
    if (may_clip := max_kw > 0).any():
        clipped = Expr.sum([block.power - bounds[name].low_kw for name, block in plants.items()])
        room_max_kw = np.where(may_clip, 2 * ac_kw, 0.0)
        model.either(limit.room[Direction.UP] * may_clip, clipped, room_max_kw, max_kw, keeps_second=True)


def _share(room_kw: Array, wanted_kw: Array) -> Array:
    return np.divide(room_kw, wanted_kw, out=np.ones(len(room_kw)), where=wanted_kw > room_kw)
