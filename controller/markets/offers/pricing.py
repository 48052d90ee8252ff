"""From what a call costs to a bid's price as the market quotes it. It needs no solver."""

from collections.abc import Mapping

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.plan import Trajectory
from controller.planning.problem import Problem
from controller.series.catalogue import REFERENCE_PRICE
from controller.site.model import Site

_SCARCITY = 0.1
"""What the last kWh of a store asks on top of its cost, as a share of the mean buying price."""


def estimated_costs(problem: Problem, direction: Direction, baseline_kw: Array, called_kw: Array) -> Array:
    """Per kWh called in each slot, where the model is not asked: the energy is made up at the usual price."""
    outlook, batteries = problem.outlook, _batteries(problem)
    tariff = problem.outlook_of(batteries[0].id) if batteries else outlook
    buy, sell = tariff["buy"], tariff["sell"]
    wear = max((battery.wear_per_kwh for battery in batteries), default=0.0)
    round_trip = min((battery.round_trip for battery in batteries), default=1.0)
    moved_kw = direction.sign * np.maximum(called_kw, 1e-3)
    imported = ((baseline_kw + moved_kw).clip(0.0) - baseline_kw.clip(0.0)) / moved_kw
    at_meter = imported * buy + (1 - imported) * sell
    if direction is Direction.UP:
        costs: Array = float(np.mean(buy)) / round_trip + 2 * wear - at_meter
    elif batteries:
        costs = at_meter + 2 * wear - round_trip * float(np.mean(sell))
    else:  # it may be sun that is given up, and then nothing is stored
        costs = at_meter
    return costs


def scarcity(problem: Problem, tracks: Mapping[str, Trajectory], direction: Direction) -> Array:
    """A premium per kWh in each slot: a store that has run low cannot take later calls, which no plan foresees."""
    spare_kwh = {side: problem.zeros() for side in Direction}
    for battery in _batteries(problem):
        track = tracks.get(battery.id)
        soc = np.full(len(problem.outlook), problem.level(battery.id))
        if track is not None and track.level is not None:
            soc[1:] = track.level[:-1]
        for side in Direction:
            spare_kwh[side] += problem.spare_kwh(battery.id, soc, side)
    whole_kwh = spare_kwh[direction] + spare_kwh[direction.opposite]
    used = np.divide(spare_kwh[direction.opposite], whole_kwh, out=problem.zeros(), where=whole_kwh > 0)
    premium: Array = _SCARCITY * float(np.abs(problem.outlook["buy"]).mean()) * used**2
    return premium


def bid_prices(site: Site, problem: Problem, direction: Direction, costs: Array) -> Array:
    """Per kWh. The provider is paid the price of an up bid, and pays the price of a down bid."""
    rules, outlook = site.mfrr, problem.outlook
    minimum = max(rules.cim.energy_price or 0.0, 0.0) if rules.cim else 0.0
    reference = outlook[REFERENCE_PRICE if REFERENCE_PRICE in outlook.series else None]
    if (is_guessed := outlook.guessed.get(REFERENCE_PRICE)) is not None:  # the selling price may be the better guess
        safer = np.maximum if direction is Direction.UP else np.minimum
        reference = np.where(is_guessed, safer(reference, outlook["sell"]), reference)
    limit = rules.price_limit(site.site.currency)
    # Adding zero turns −0.0 into 0.0.
    prices: Array = (reference - direction.sign * np.maximum(costs, minimum)).clip(-limit, limit).round(5) + 0.0
    return prices


def _batteries(problem: Problem) -> list[Asset]:
    """Those that can answer a call."""
    return [problem.assets[name] for name in problem.movable_devices() if problem.assets[name].storage]
