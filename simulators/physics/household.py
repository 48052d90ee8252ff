"""The uncontrolled load."""

import math
import random

from drivers.signals import Reading
from simulators.physics.device import Device, clip
from simulators.physics.trace import Trace

_NOISE_STEP_S = 5.0
_CORRELATION_S = 60.0
_OLD_NOISE_WEIGHT = math.exp(-_NOISE_STEP_S / _CORRELATION_S)
_NEW_NOISE_WEIGHT = math.sqrt(1 - _OLD_NOISE_WEIGHT**2)  # keeps the variance constant


class Household(Device):
    """A load that follows its series, plus seeded noise from a first-order autoregressive process."""

    def __init__(self, load_kw: Trace, noise_kw: float, seed: int, start_s: float) -> None:
        self._load_kw = load_kw
        self._deviation_kw = noise_kw
        self._random = random.Random(seed)
        self._noise_kw = self._random.gauss(0.0, noise_kw)
        self._redraw_s = start_s + _NOISE_STEP_S if noise_kw else math.inf
        super().__init__(start_s, delay_s=0.0, ramp_kw_per_s=math.inf)

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw)

    def _decide(self) -> tuple[float, float]:
        if self._redraw_s <= self.at_s:
            new_kw = self._random.gauss(0.0, self._deviation_kw)
            self._noise_kw = _OLD_NOISE_WEIGHT * self._noise_kw + _NEW_NOISE_WEIGHT * new_kw
            self._redraw_s += _NOISE_STEP_S
        load_kw, until_s = self._load_kw.piece(self.at_s)
        # Cut on both sides: cutting only at zero would raise the mean of a small load.
        noise_kw = clip(self._noise_kw, -abs(load_kw), abs(load_kw))
        return load_kw + noise_kw, min(until_s, self._redraw_s)
