"""Stage II of the study: each way of offering, replayed through the controller's own loop."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np

from controller.domain.arrays import Array
from controller.site.battery import BatterySpec
from controller.site.model import Site
from controller.site.reserves import ReservePrices, ReservesTable
from controller.site.series import SeriesSpec
from simulators.replay.comparison import Comparison, Result, compare
from simulators.replay.knowledge import perfect_forecasts
from simulators.replay.outcome import Run, Strategy
from simulators.replay.period import edges_of_days
from simulators.studies.firoozi_windows import GROUPS, offering

TITLES = {
    "G1": "G1",
    "G2": "G2",
    "G3": "G3",
    "no_reserve": "No reserve",
    "firm": "Firm",
    "firm_most": "Firm, at any price",
}
_ANY_PRICE = 2.0  # times the highest energy price: above the cost of any call, and below the planner's penalties


@dataclass(frozen=True, eq=False)
class Case:
    """The replay of one way of offering."""

    comparison: Comparison
    run: Run
    result: Result

    @property
    def soc(self) -> Array:
        """Of all batteries together, at the end of each quarter-hour."""
        sizes = {name: spec.capacity_kwh for name, spec in self.comparison.site.specs(BatterySpec).items()}
        soc: Array = np.average([self.run.levels[name] for name in sizes], axis=0, weights=list(sizes.values()))
        return soc


def replay_cases(
    site: Site, first_day: date, last_day: date, on_progress: Callable[[str, float], None], scheduler: str | None = None
) -> Mapping[str, Case]:
    """By the keys of `TITLES`. Raises InputError."""
    site = _making_its_own_offers(site)
    run = compare if scheduler is None else partial(compare, scheduler=scheduler)

    def replay(name: str) -> Case:
        strategy = Strategy.GRIDKEEL if name == "no_reserve" else Strategy.RESERVES
        own = offering(site, GROUPS.get(name))
        if name == "firm_most":
            own = _at_any_price(own, first_day, last_day)
        comparison = run(own, first_day, last_day, [strategy], lambda _, done: on_progress(TITLES[name], done))
        return Case(comparison, comparison.runs[strategy], comparison.results()[strategy])

    at_once = len(TITLES) if scheduler else len(os.sched_getaffinity(0))
    with ThreadPoolExecutor(at_once) as pool:  # each thread only waits for a replay's process
        return dict(zip(TITLES, pool.map(replay, TITLES), strict=True))


def _making_its_own_offers(site: Site) -> Site:
    """A fixed `offer_kw` would make all cases the same. As in the paper, every bid is taken and calls are few."""
    market = site.simulation.mfrr
    assert market is not None
    sides = {"up": market.up, "down": market.down}
    update = {direction: side.model_copy(update={"offer_kw": None}) for direction, side in sides.items() if side}
    simulation = site.simulation.model_copy(update={"mfrr": market.model_copy(update={**update, "calls": "capped"})})
    return site.model_copy(update={"simulation": simulation})


def _at_any_price(site: Site, first_day: date, last_day: date) -> Site:
    """Expecting a very high price, it offers the most up plus down, as the paper does. It is paid the market's."""
    outlook = perfect_forecasts(site).outlook(edges_of_days(first_day, last_day, site.site.timezone))
    tariffs = {name for node in site.network().nodes.values() for name in (node.buy, node.sell)}
    highest = max(float(np.abs([outlook[name] for name in tariffs]).max()), 1e-3)
    prices = ReservePrices(capacity_price=SeriesSpec(value=_ANY_PRICE * highest))
    sold = [direction for direction in ("up", "down") if getattr(site.simulation.mfrr, direction)]
    rules = site.mfrr.model_copy(update=dict.fromkeys(sold, prices))
    return site.model_copy(update={"reserves": ReservesTable(mfrr=rules)})
