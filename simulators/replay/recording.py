"""A recorded mFRR market, quarter-hour by quarter-hour, and notes on its gaps and outliers."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import to_datetime
from controller.domain.commitments import Direction
from controller.series.model import Constant, Series, Steps
from controller.series.units import Quantity
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import Market, MarketSide
from simulators.replay.knowledge import recorded_source
from simulators.replay.period import SLOT_H

MAX_MISSING = 0.25
"""A recording that lacks more than this share of the period is refused."""
_TABLE = "simulation.mfrr"
_MAX_BLANKS_AT_ENDS, _MAX_BLANKS_IN_A_ROW = 24, 96
"""A blank volume is no activation. But more quarter-hours of them than this may be rows that are missing."""


@dataclass(frozen=True, slots=True)
class RecordedSide:
    """One direction of the recorded market. Prices are per kWh, or per kW and hour."""

    table: MarketSide
    is_capped: bool
    """Whether every bid wins whatever its price, and is called for at most the day's activation hours."""
    called: Series
    price: Series
    capacity_price: Series


class MarketRecording:
    """The market's series. Prices beyond the market's limits are cut to them, and unknown ones are NaN."""

    def __init__(self, site: Site, market: Market) -> None:
        """Raises InputError."""
        self._site = site
        self._limit = site.mfrr.price_limit(site.site.currency)
        self._has_spot = market.spot is not None
        self._spot = self._open("spot", market.spot, Quantity.PRICE)
        self.sides = {
            direction: RecordedSide(
                side,
                market.calls == "capped" or side.offer_kw is not None,
                self._open(f"{direction.value}.called", side.called, Quantity.POWER),
                self._open(f"{direction.value}.price", side.price, Quantity.PRICE),
                self._open(f"{direction.value}.capacity_price", side.capacity_price, Quantity.CAPACITY_PRICE),
            )
            for direction, side in ((Direction.UP, market.up), (Direction.DOWN, market.down))
            if side is not None
        }

    def _open(self, key: str, spec: SeriesSpec | None, quantity: Quantity) -> Series:
        return Constant(0.0) if spec is None else recorded_source(self._site, f"{_TABLE}.{key}", spec, quantity).whole()

    def spot(self, edges_s: Array) -> Array:
        return self._spot.mean(edges_s).clip(-self._limit, self._limit)

    def price(self, direction: Direction, edges_s: Array) -> Array:
        """The marginal price of energy."""
        return self.sides[direction].price.mean(edges_s).clip(-self._limit, self._limit)

    def capacity_price(self, direction: Direction, edges_s: Array) -> Array:
        return self.sides[direction].capacity_price.mean(edges_s).clip(-self._limit, self._limit)

    def premium(self, direction: Direction, edges_s: Array) -> Array:
        """What a delivered kWh brings, once the site's supplier has been paid the spot price for it."""
        return -direction.sign * (self.price(direction, edges_s) - self.spot(edges_s))

    def is_activated(self, direction: Direction, edges_s: Array) -> Mask:
        """TSOs leave the volume blank where there was none. An activation without its prices calls nobody."""
        is_activated: Mask = np.abs(self.sides[direction].called.mean(edges_s)) > 1e-9
        return is_activated & ~np.isnan(self.premium(direction, edges_s))

    def notes(self, edges_s: Array) -> list[str]:
        """What a reader of the results must know. Raises InputError where too much is missing."""
        notes = self._gaps("spot", self._spot, edges_s, "nothing is called then")
        notes += self._beyond_limit("spot", self._spot, edges_s)
        if not self._has_spot:
            notes.append(
                f"{_TABLE}.spot is not given, so calls earn the whole price on top of their effect on the bill."
            )
        if self._limit == math.inf:
            notes.append("No price limit is known in this currency; reserves.mfrr.price_limit_per_mwh would set one.")
        for direction, side in self.sides.items():
            key = direction.value
            is_activated = np.abs(side.called.mean(edges_s)) > 1e-9
            # A file may give a price only where there was an activation.
            is_priced_throughout = (~np.isnan(side.price.mean(edges_s)) & ~is_activated).any() or not is_activated.any()
            needed = None if is_priced_throughout else is_activated
            notes += self._gaps(f"{key}.price", side.price, edges_s, "nothing is called then", needed)
            notes += self._gaps(f"{key}.capacity_price", side.capacity_price, edges_s, "no capacity is paid for then")
            notes += self._beyond_limit(f"{key}.price", side.price, edges_s)
            notes += self._beyond_limit(f"{key}.capacity_price", side.capacity_price, edges_s)
            if not is_activated.any():
                notes.append(f"{_TABLE}.{key}.called has no volume in these days, so nothing is called {key}.")
            elif lacking := _lacking_volumes(side.called, edges_s):
                notes.append(f"{_TABLE}.{key}.called is blank for {lacking * SLOT_H:g} h, taken as no activation.")
        return notes

    def _beyond_limit(self, key: str, series: Series, edges_s: Array) -> list[str]:
        beyond = np.count_nonzero(np.abs(series.mean(edges_s)) > self._limit * (1 + 1e-9))
        if not beyond:
            return []
        limit = f"±{1000 * self._limit:g} {self._site.site.currency}/MWh"
        problem = f"lies beyond the market's limit of {limit} for {beyond * SLOT_H:g} h, and is cut to it"
        return [f"{_TABLE}.{key} {problem}. If that is often, check its unit."]

    def _gaps(self, key: str, series: Series, edges_s: Array, effect: str, needed: Mask | None = None) -> list[str]:
        """A note on the quarter-hours that lack a value, among those that are `needed`: by default, all."""
        if needed is None:
            needed = np.ones(len(edges_s) - 1, bool)
        is_missing = np.isnan(series.mean(edges_s)) & needed
        if not is_missing.any():
            return []
        first = to_datetime(edges_s[is_missing.argmax()]).astimezone(self._site.site.timezone)
        share = is_missing.sum() / needed.sum()
        if share > MAX_MISSING:
            problem = f"has no values for {100 * share:.0f} % of these days, first at {first:%Y-%m-%d %H:%M}"
            raise self._site.error(f"{_TABLE}.{key}", f"{problem}; change --from and --to, or set its shift_days")
        hours = is_missing.sum() * SLOT_H
        return [f"{_TABLE}.{key} has no values for {hours:g} h, first at {first:%Y-%m-%d %H:%M}; {effect}."]


def _lacking_volumes(called: Series, edges_s: Array) -> int:
    """The number of blank slots that look like missing data, and not like a quiet market."""
    is_blank = np.isnan(called.mean(edges_s))
    if not isinstance(called, Steps) or not is_blank.any():
        return 0
    if np.count_nonzero(called.values == 0) > np.count_nonzero(np.abs(called.values) > 0) / 4:
        return int(is_blank.sum())  # this file writes a zero where there was no activation
    known_s = called.edges_s[:-1][~np.isnan(called.values)]
    outside = int((is_blank & ((edges_s[:-1] < known_s[0]) | (edges_s[:-1] > known_s[-1]))).sum())
    longest = max(len(list(run)) for blank, run in groupby(is_blank) if blank)
    return max(outside if outside > _MAX_BLANKS_AT_ENDS else 0, longest if longest > _MAX_BLANKS_IN_A_ROW else 0)
