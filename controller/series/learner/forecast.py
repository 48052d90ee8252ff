"""The usual day, corrected by what was measured lately."""

import math
from collections.abc import Sequence
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import SLOT_S
from controller.series.learner.correction import PastErrors, carried_error_kw, fading
from controller.series.learner.pattern import Pattern, cells_of
from controller.series.learner.record import MeasuredSlots, PastDays, to_local
from controller.series.learner.traits import TRAITS, Kind

_REFIT_SLOTS = 24
_YOUNG_DAYS = 3  # with fewer measured days, the pattern is refitted every quarter-hour


class Learner:
    """Forecasts load, PV or hot-water use from the site's own measurements.

    A forecast uses only the quarter-hours that had ended by `now_s`, whatever else was learned.
    """

    def __init__(self, kind: Kind, zone: ZoneInfo, peak_kw: float | None = None) -> None:
        self._kind, self._peak_kw = kind, peak_kw
        # PV follows the sun, which ignores daylight saving time.
        self._zone = ZoneInfo("UTC") if kind == "pv" else zone
        self._record = MeasuredSlots()
        self._fitted: tuple[int, Pattern] | None = None

    def learn(self, starts_s: Array, values_kw: Array) -> None:
        """Takes the means of whole quarter-hours. NaN is skipped, and a repeat replaces.

        All that one call gives is kept, and the 400 measured days before its earliest quarter-hour.
        """
        self._record.add(starts_s, values_kw)
        if self._fitted and (starts_s < self._fitted[0] * SLOT_S).any():
            self._fitted = None

    def expected(self, now_s: float, edges_s: Array, latest_kw: float | None = None) -> Array:
        """The mean power in each step. Steps are quarter-hours, or parts of one."""
        return self._forecast(now_s, edges_s, None, latest_kw)

    def quantiles(self, now_s: float, edges_s: Array, levels: Sequence[float], latest_kw: float | None = None) -> Array:
        """For each level between 0 and 1, a row of the powers that each step stays below that often."""
        return self._forecast(now_s, edges_s, np.array(levels, np.float64), latest_kw)

    def usual(self, now_s: float, edges_s: Array) -> Array:
        """The mean power in each step of the usual day, whatever was measured lately."""
        cells = cells_of(to_local((edges_s[:-1] // SLOT_S).astype(np.intp), self._zone))
        return self._pattern(int(now_s // SLOT_S), None).mean_kw[cells]

    def usual_quantiles(self, now_s: float, edges_s: Array, levels: Sequence[float]) -> Array:
        """The quantiles of the usual day."""
        cells = cells_of(to_local((edges_s[:-1] // SLOT_S).astype(np.intp), self._zone))
        pattern = self._pattern(int(now_s // SLOT_S), None)
        return pattern.quantiles_kw(np.array(levels, np.float64), cells).clip(pattern.floor_kw, self._peak_kw)

    def _forecast(self, now_s: float, edges_s: Array, levels: Array | None, latest_kw: float | None) -> Array:
        if latest_kw is not None and not math.isfinite(latest_kw):
            latest_kw = None
        pattern = self._pattern(int(now_s // SLOT_S), latest_kw)
        # The present goes first, for the latest measurement to be compared with.
        slots = (np.concatenate(([now_s], edges_s[:-1])) // SLOT_S).astype(np.intp)
        leads_s = np.maximum(np.concatenate(([0.0], (edges_s[:-1] + edges_s[1:]) / 2 - now_s)), 0)
        cells = cells_of(to_local(slots, self._zone))
        usual_kw = pattern.mean_kw[cells]
        is_corrected = ~pattern.is_dark[cells] | (slots == slots[0])
        forecast_kw: Array = usual_kw + is_corrected * self._correction_kw(now_s, pattern, cells, leads_s)
        trust = np.zeros(len(cells))
        if latest_kw is not None:
            trust = is_corrected * fading(leads_s, TRAITS[self._kind].latest_fade_s)
            forecast_kw += trust * (latest_kw - forecast_kw[0])
        if levels is not None:
            # What the latest measurement explains is no longer in doubt.
            spread_kw = pattern.quantiles_kw(levels, cells) - usual_kw
            forecast_kw = forecast_kw + spread_kw * np.sqrt(1 - trust**2)
        return forecast_kw[..., 1:].clip(pattern.floor_kw, self._peak_kw)

    def _pattern(self, now_slot: int, latest_kw: float | None) -> Pattern:
        """Refitted at fixed times, so that a forecast does not depend on when earlier ones were asked for."""
        is_young = self._record.days_before(now_slot) < _YOUNG_DAYS
        end_slot = now_slot if is_young else now_slot - now_slot % _REFIT_SLOTS
        if self._fitted is None or self._fitted[0] != end_slot:
            past = self._record.recall(end_slot, self._zone)
            if not len(past.slots):
                # Until a quarter-hour has ended, the latest measurement is all that is known of the load.
                slots = np.array([now_slot - 1])
                level_kw = (latest_kw or 0.0) if self._kind == "load" else 0.0
                past = PastDays(slots, to_local(slots, self._zone), np.array([level_kw]), np.zeros(1, np.intp))
                return Pattern(past, self._kind)
            self._fitted = end_slot, Pattern(past, self._kind)
        return self._fitted[1]

    def _correction_kw(self, now_s: float, pattern: Pattern, cells: Index, leads_s: Array) -> Array:
        """What recent errors add to the pattern."""
        now_slot = int(now_s // SLOT_S)
        past = self._record.lately(now_slot, self._zone)
        ago_s = SLOT_S * (now_slot - 1.0 - past.slots)
        errors = PastErrors(ago_s, past.values_kw, pattern.mean_kw[cells_of(past.local_slots)])
        full_sun_kw = float(pattern.mean_kw.max()) if self._kind == "pv" else None
        return carried_error_kw(errors, TRAITS[self._kind].persistences, pattern.mean_kw[cells], leads_s, full_sun_kw)
