"""The comfort band of a tank or a room at each time of the local day."""

from bisect import bisect_left, bisect_right
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.site.fields import WEEKDAYS, local_instant
from controller.site.thermal import BandSpec, ThermalSpec

PREHEAT_S = 12 * HOUR_S
"""How long before it begins a band may override the one in force."""


class Band(NamedTuple):
    """A comfort band as warmths: temperatures, negated for cooling, so that `low_c` is the edge that costs least."""

    low_c: float
    wanted_c: float
    high_c: float


class _Timeline(NamedTuple):
    """Band i holds from `starts_s[i]` until the next start."""

    starts_s: list[float]
    bands: list[Band]
    end_s: float


class Comfort:
    """Tells which comfort band holds at any instant: that of a period in the site file, or else the device's own."""

    def __init__(self, spec: ThermalSpec, zone: ZoneInfo) -> None:
        def band_of(period: BandSpec) -> Band:
            min_c, wanted_c, max_c = spec.filled(period)
            return Band(min_c, wanted_c, max_c) if spec.heats else Band(-max_c, -wanted_c, -min_c)

        self.own = band_of(BandSpec())
        self.varies = bool(spec.bands)
        self._zone = zone
        self._periods = [(period, band_of(period)) for period in spec.bands]
        self._known = _Timeline([0.0], [self.own], 0.0)

    def _timeline(self, start_s: float, end_s: float) -> _Timeline:
        """Worked out for days at a time, since the control loop asks at every tick."""
        known = self._known
        if known.starts_s[0] <= start_s and end_s < known.end_s:
            return known
        start_s, end_s = start_s - DAY_S, end_s + 2 * DAY_S
        first = datetime.fromtimestamp(start_s, self._zone).date() - timedelta(1)
        days = [first + timedelta(n) for n in range(int((end_s - start_s) / DAY_S) + 4)]
        stretches = []
        for period, band in reversed(self._periods):  # where periods overlap, the last one holds
            for day in days:
                if WEEKDAYS[day.weekday()] in period.days:
                    last_day = day + timedelta(1) if period.to <= period.start else day
                    from_s = local_instant(day, period.start, self._zone)
                    stretches.append((from_s, local_instant(last_day, period.to, self._zone), band))
        known = _Timeline([], [], end_s)
        for at_s in sorted({start_s, *(at_s for stretch in stretches for at_s in stretch[:2] if at_s > start_s)}):
            band = next((band for from_s, to_s, band in stretches if from_s <= at_s < to_s), self.own)
            if not known.bands or known.bands[-1] != band:
                known.starts_s.append(at_s)
                known.bands.append(band)
        self._known = known
        return known

    def at(self, at_s: float) -> Band:
        starts_s, bands, _ = self._timeline(at_s, at_s)
        return bands[bisect_right(starts_s, at_s) - 1]

    def changes(self, start_s: float, end_s: float) -> list[tuple[float, Band]]:
        """Each band that begins strictly between two instants."""
        starts_s, bands, _ = self._timeline(start_s, end_s)
        between = slice(bisect_right(starts_s, start_s), bisect_left(starts_s, end_s))
        return list(zip(starts_s[between], bands[between], strict=True))

    def _highest(self, from_s: Array, to_s: Array) -> Array:
        """Three rows, as in `Band`: the highest of each that holds at any time in each stretch."""
        start_s, end_s = float(from_s[0]), float(to_s[-1])
        changes = [(start_s, self.at(start_s)), *self.changes(start_s, end_s)]
        highest = np.full((3, len(from_s)), -np.inf)
        for (begins_s, band), ends_s in zip(changes, [*(at_s for at_s, _ in changes[1:]), end_s], strict=True):
            during = slice(to_s.searchsorted(begins_s, side="right"), from_s.searchsorted(ends_s))
            highest[:, during] = np.maximum(highest[:, during], np.array(band)[:, None])
        return highest

    def at_ends(self, edges_s: Array) -> tuple[Array, Array, Array]:
        """The band at the end of each slot, which must suit both that slot and the next."""
        low_c, wanted_c, high_c = self._highest(edges_s[:-1], edges_s[1:] + SLOT_S)
        return low_c, wanted_c, high_c

    def misses_c(self, edges_s: Array, warmth_c: Array, tolerated_c: float) -> tuple[Array, Array]:
        """How far each slot ends below the band, and above it. Preheating and cooling off do not count as above."""
        if not self.varies:
            return self.own.low_c - warmth_c, warmth_c - max(self.own.high_c, tolerated_c)
        low_c, _, high_c = self.at_ends(edges_s)
        _, coming_c, _ = self._highest(edges_s[:-1], edges_s[1:] + PREHEAT_S)
        fading_c = max(self.own.high_c, *(band.high_c for _, band in self._periods))
        allowed_c = []
        for level_c, max_c in zip(warmth_c.tolist(), np.maximum(high_c, coming_c).tolist(), strict=True):
            allowed_c.append(max(max_c, fading_c, tolerated_c))
            fading_c = min(level_c, allowed_c[-1])
        return low_c - warmth_c, warmth_c - np.array(allowed_c)
