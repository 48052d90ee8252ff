"""What a site can sell of each product, and which batteries stand behind it."""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from controller.assets.base import Reserve
from controller.domain.arrays import Array
from controller.domain.commitments import Commitment, Direction, Terms
from controller.site.battery import BatterySpec
from controller.site.model import Site
from controller.site.products import ProductTable
from drivers.common.errors import InputError
from drivers.modbus.profile import Profile, load_profile

PERIOD_S = 0.1
"""Of the meter's polls, and of the loop that follows them."""


@dataclass(frozen=True, eq=False)
class Lot:
    """A symmetric product, or one direction of another."""

    name: str
    product_name: str
    product: ProductTable
    ways: tuple[Direction, ...]
    weights: Mapping[str, float]
    """The batteries that are fast enough, by their power."""
    meter: str | None
    refusal: str | None
    """Why this site cannot give it at all."""

    def shares(self, able: Collection[str]) -> dict[str, float]:
        total = sum(weight for name, weight in self.weights.items() if name in able)
        return {name: weight / total for name, weight in self.weights.items() if name in able}

    @property
    def reserve(self) -> Reserve:
        """For each kW."""
        product, sold = self.product, [way in self.ways for way in Direction]
        powers = (product.reserved if is_sold else product.reserved_opposite for is_sold in sold)
        return Reserve(*powers, *(product.endurance_minutes / 60 * is_sold for is_sold in sold))


def lots_of(site: Site) -> dict[str, Lot]:
    lots = {}
    for name, product in site.reserves.products.items():
        meter, refresh_s, refusal = (None, 0.0, None) if product.stream else _meter(site, product)
        weights, slow = {}, []
        for device, spec in site.devices.items():
            if isinstance(spec, BatterySpec) and spec.rated_kw:
                if (takes_s := _reaction_s(site, device) + max(refresh_s, PERIOD_S)) <= product.response_s + 1e-9:
                    weights[device] = min(spec.charge_kw, spec.discharge_kw) or spec.rated_kw
                else:
                    slow.append(f"{device} takes {takes_s:g} s")
        if not weights and not refusal:
            why = f" within {product.response_s:g} s ({', '.join(slow[:3])})" if slow else ""
            refusal = f"it needs a battery that responds{why}"
        for lot_name, ways in product.lots(name).items():
            lots[lot_name] = Lot(lot_name, name, product, ways, {} if refusal else weights, meter, refusal)
    return lots


def _profile(site: Site, device: str) -> Profile | None:
    """Without one, as in a replay, the device is taken to be as good as its simulator."""
    with suppress(InputError):
        if (name := site.devices[device].profile) is not None:
            return load_profile(name, site.folder)
    return None


def _reaction_s(site: Site, device: str) -> float:
    profile, measured_s = _profile(site, device), site.devices[device].reaction_s
    return max(measured_s or profile.reaction_s, profile.file.modbus.poll_s) if profile else measured_s or 0.0


def _meter(site: Site, product: ProductTable) -> tuple[str | None, float, str | None]:
    """The first that will do, and how often it has a new value; or why none will."""
    refusals = []
    for name in (name for name, spec in site.devices.items() if spec.kind == "meter"):
        if (profile := _profile(site, name)) is None:
            return name, 0.0, None
        refresh_s = max(profile.frequency_refresh_s or 0.0, profile.file.modbus.poll_s)
        if "frequency_hz" not in profile.file.read:
            refusals.append(f"{name} reports no frequency")
        elif (step_hz := profile.frequency_step_hz or 0.0) > product.step_hz:
            refusals.append(f"{name} is too coarse, with steps of {step_hz:g} Hz where {product.step_hz:g} are needed")
        elif refresh_s > product.response_s / 3:
            refusals.append(f"{name} is too slow, with a new frequency only every {refresh_s:g} s")
        else:
            return name, refresh_s, None
    # A site file for planning alone lists no meter, and the daemon does not start without one.
    return None, 0.0, f"no meter will do: {'; '.join(refusals[:3])}" if refusals else None


def lots_in(terms: Terms, lots: Mapping[str, Lot]) -> list[Lot]:
    """An award that names no direction is for all that its product has."""
    own = (lot for lot in lots.values() if lot.product_name == terms.product)
    return [lot for lot in own if terms.is_both_ways or terms.direction in lot.ways]


def awarded_kw(awards: Iterable[Commitment], lots: Mapping[str, Lot], edges_s: Array) -> dict[str, Array]:
    """By lot, between neighbouring edges that an award reaches into."""
    stack: dict[str, Array] = {}
    for award in awards:
        is_in = (edges_s[:-1] < award.terms.end_s) & (edges_s[1:] > award.terms.start_s)
        for lot in lots_in(award.terms, lots) if is_in.any() else ():
            stack[lot.name] = stack.get(lot.name, np.zeros(len(is_in))) + award.power_kw * is_in
    return stack


def reserves_of(stack_kw: Mapping[str, float], lots: Mapping[str, Lot], able: Collection[str]) -> dict[str, Reserve]:
    """What each battery must keep free for these capacities."""
    reserves: dict[str, Reserve] = {}
    for name, power_kw in stack_kw.items():
        for device, share in lots[name].shares(able).items():
            parts = zip(reserves.get(device, Reserve()), lots[name].reserve, strict=True)
            reserves[device] = Reserve(*(before + share * power_kw * part for before, part in parts))
    return reserves


def reserves_over(
    stack_kw: Mapping[str, Array], lots: Mapping[str, Lot], able: Collection[str]
) -> list[dict[str, Reserve]]:
    """The same for each step, or an empty list if nothing is stacked."""
    return [
        reserves_of(dict(zip(stack_kw, row, strict=True)), lots, able)
        for row in zip(*(kw.tolist() for kw in stack_kw.values()), strict=True)
    ]
