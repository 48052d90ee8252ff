"""The grid meter's energy counters, and how far they can be trusted to bridge a gap in its power readings."""

import math
from collections import deque
from typing import NamedTuple

from controller.domain.clock import HOUR_S

_CHECKED_S = 60.0
_ROUNDING_KWH = 1e-5
_CLOCKS_APART_S = 1.0


class Counters(NamedTuple):
    """The counters at one sample."""

    import_kwh: float
    export_kwh: float
    error_kwh: float
    """How far a difference between two readings may be out. Infinite until the counters have been seen to move."""
    monotonic_s: float

    def net_kwh_until(self, later: "Counters", passed_s: float) -> float | None:
        """Import less export. None if a counter was reset, or if the wall clock's `passed_s` is not the real time."""
        imported_kwh, exported_kwh = later.import_kwh - self.import_kwh, later.export_kwh - self.export_kwh
        is_same_time = abs(later.monotonic_s - self.monotonic_s - passed_s) <= _CLOCKS_APART_S
        is_known = is_same_time and min(imported_kwh, exported_kwh) >= -_ROUNDING_KWH and math.isfinite(self.error_kwh)
        return imported_kwh - exported_kwh if is_known else None


class CounterCheck:
    """Finds the counters' error: their smallest step, or their recent drift from the integrated power."""

    def __init__(self, max_step_s: float) -> None:
        self._max_step_s = max_step_s
        self._step_kwh = math.inf
        self._before = -math.inf, 0.0, 0.0
        """The last sample's time, power and net counter."""
        self._residuals: deque[tuple[float, float]] = deque()
        """When, and the net counter less the integrated power."""

    def see(self, monotonic_s: float, power_kw: float, import_kwh: float, export_kwh: float) -> Counters:
        net_kwh = import_kwh - export_kwh
        residual_kwh = self._residuals[-1][1] if self._residuals else 0.0
        before_s, before_kw, before_kwh = self._before
        passed_s = monotonic_s - before_s
        if 0 < passed_s <= self._max_step_s:
            counted_kwh = net_kwh - before_kwh
            if abs(counted_kwh) > 1e-9:
                self._step_kwh = min(self._step_kwh, abs(counted_kwh))
            integrated_kwh = (power_kw + before_kw) / 2 * passed_s / HOUR_S
            residual_kwh = residual_kwh + counted_kwh - integrated_kwh
        self._before = monotonic_s, power_kw, net_kwh
        self._residuals.append((monotonic_s, residual_kwh))
        while len(self._residuals) > 2 and self._residuals[0][0] < monotonic_s - _CHECKED_S:
            self._residuals.popleft()
        residuals_kwh = [kwh for _, kwh in self._residuals]
        error_kwh = max(self._step_kwh, max(residuals_kwh) - min(residuals_kwh))
        return Counters(import_kwh, export_kwh, error_kwh, monotonic_s)
