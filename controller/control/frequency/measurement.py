"""The frequency, as far as a meter's readings can be believed."""

import math

from drivers.signals import Reading

_NOMINALS_HZ = (50.0, 60.0)
_WIDEST_HZ = 2.0  # a grid this far out is shedding load, and inverters are leaving it
_JUMP_HZ, _HZ_PER_S = 0.25, 2.0  # a plausible change: this step, plus this rate
_LONGEST_JUMP_S = 0.2  # for this long at the most
_STALE_S = 1.5


class FrequencyFilter:
    """Passes on one meter's frequency while it is fresh and plausible."""

    def __init__(self, nominal_hz: float) -> None:
        self._nominal_hz = min(_NOMINALS_HZ, key=lambda hz: abs(hz - nominal_hz))
        self._seen: Reading | None = None
        self._last_hz = self._believed_hz = self._nominal_hz
        self._believed_s = -math.inf

    def hz(self, reading: Reading | None, monotonic_s: float) -> float | None:
        """A jump that no grid could make counts only once the next reading confirms it."""
        if reading is not None and reading is not self._seen:
            passed_s = min(reading.at_s - self._seen.at_s, _LONGEST_JUMP_S) if self._seen else 0.0
            self._seen = reading
            hz = reading.frequency_hz
            if hz is not None and abs(hz - self._nominal_hz) <= _WIDEST_HZ:
                jump_hz = min(abs(hz - self._last_hz), abs(hz - self._believed_hz))
                self._last_hz = hz
                if jump_hz <= _JUMP_HZ + _HZ_PER_S * passed_s:
                    self._believed_hz, self._believed_s = hz, reading.at_s
        return self._believed_hz if monotonic_s - self._believed_s <= _STALE_S else None
