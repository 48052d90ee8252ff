"""The month's highest mean import, for a tariff that charges for it."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import HOUR_S
from controller.site.community import PeakTable

_SHORTEST_CORRECTION_S = 120.0


@dataclass(frozen=True, slots=True)
class PeakCharge:
    """The tariff over a horizon. Windows and months are numbered from 0."""

    per_kw: float
    window_h: float
    window_of_slot: Index
    month_of_window: Index
    paid_kw: Array
    """For each month, the peak that costs nothing more."""
    used_kwh: float
    """In the first window, before the horizon."""

    def means_kw(self, import_kwh: Array) -> Array:
        energy_kwh = np.bincount(self.window_of_slot, import_kwh)
        energy_kwh[0] += self.used_kwh
        return energy_kwh / self.window_h

    def peaks_kw(self, import_kwh: Array) -> Array:
        peaks_kw = self.paid_kw.copy()
        np.maximum.at(peaks_kw, self.month_of_window, self.means_kw(import_kwh))
        return peaks_kw


class PeakLog:
    """Averages the import over each of the tariff's windows, and keeps every month's highest mean."""

    def __init__(self, tariff: PeakTable, zone: ZoneInfo, saved_kw: Mapping[str, float]) -> None:
        self._tariff, self._zone = tariff, zone
        self._window_s = 60 * tariff.minutes
        self.peaks_kw = dict(saved_kw)
        """By local month, such as "2026-03"."""
        self._start_s = self._at_s = -np.inf
        """The start of the present window, and the time of the latest sample."""
        self._import_kw = self._seen_kj = self._seen_s = 0.0

    def month(self, at_s: float) -> str:
        return f"{datetime.fromtimestamp(at_s, self._zone):%Y-%m}"

    def _window_start_s(self, at_s: float) -> float:
        offset = datetime.fromtimestamp(at_s, self._zone).utcoffset()
        return at_s - (at_s + (offset.total_seconds() if offset else 0.0)) % self._window_s

    def add(self, at_s: float, import_kw: float, max_step_s: float) -> bool:
        """Returns whether a window has just ended with a new peak."""
        if 0 < (passed_s := at_s - self._at_s) <= max_step_s:
            self._seen_kj += self._import_kw * passed_s
            self._seen_s += passed_s
        self._at_s, self._import_kw = at_s, import_kw
        if 0 <= at_s - self._start_s < self._window_s:
            return False
        # Time that was not seen counts as nothing, so the peak is never overstated.
        mean_kw = self._seen_kj / self._window_s
        is_new = mean_kw > 0 and mean_kw > self.peaks_kw.get(self.month(self._start_s), 0.0)
        if is_new:
            self.peaks_kw[self.month(self._start_s)] = mean_kw
        self._start_s = self._window_start_s(at_s)
        self._seen_kj = self._seen_s = 0.0
        return is_new

    def _paid_kw(self, month: str) -> float:
        return max(self.peaks_kw.get(month, 0.0), self._tariff.free_kw)

    def _used_kj(self, now_s: float, start_s: float) -> float:
        """Time that was not seen is taken to have been at the peak, so that nothing is spent twice."""
        seen_kj, seen_s = (self._seen_kj, self._seen_s) if abs(start_s - self._start_s) < 1 else (0.0, 0.0)
        return seen_kj + self._paid_kw(self.month(start_s)) * max(now_s - start_s - seen_s, 0.0)

    def charge(self, edges_s: Array) -> PeakCharge:
        """The tariff over a plan's horizon, given what has been imported so far."""
        now_s = float(edges_s[0])
        start_s = self._window_start_s(now_s)
        window_of_slot = ((edges_s[:-1] - start_s + 1e-3) // self._window_s).astype(np.intp)
        labels = [self.month(start_s + window * self._window_s + 1) for window in range(window_of_slot[-1] + 1)]
        months, month_of_window = np.unique(labels, return_inverse=True)
        paid_kw = np.array([self._paid_kw(month) for month in months])
        used_kwh = self._used_kj(now_s, start_s) / HOUR_S
        return PeakCharge(
            self._tariff.per_kw, self._window_s / HOUR_S, window_of_slot, month_of_window, paid_kw, used_kwh
        )

    def cap_kw(self, now_s: float, planned_peak_kw: float) -> float:
        """The import that, held for the rest of the window, ends it at the peak that is paid for or planned."""
        start_s = self._window_start_s(now_s)
        allowed_kj = max(planned_peak_kw, self._paid_kw(self.month(now_s))) * self._window_s
        left_s = start_s + self._window_s - now_s
        # Near the window's end a small miss would ask for a wild correction.
        pad_s = max(0.0, _SHORTEST_CORRECTION_S - left_s)
        return max((allowed_kj * (1 + pad_s / self._window_s) - self._used_kj(now_s, start_s)) / (left_s + pad_s), 0.0)
