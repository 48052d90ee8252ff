"""Energy management for a limited store: the Nordic normal and alert modes.

In the normal mode it recovers while the frequency is inside its band. In the alert mode its response
fades out. Both act through a mean over five minutes, so that neither makes a step.
"""

from collections import deque
from collections.abc import Mapping, Sequence

from controller.domain.commitments import Direction
from controller.site.products import Recovery

_WINDOW_S = 300


class _Mean:
    """A moving mean of one sample a second."""

    def __init__(self) -> None:
        self._samples = deque([0.0] * _WINDOW_S, _WINDOW_S)
        self.value = 0.0

    def add(self, sample: float) -> None:
        self._samples.append(sample)
        self.value = sum(self._samples) / _WINDOW_S


class EnergyManagement:
    """Decides from one product's endurance when the batteries recover, and when their response fades out."""

    def __init__(self, rules: Recovery | None) -> None:
        self._rules = rules
        self._recovering = dict.fromkeys(Direction, False)
        self._alert = dict.fromkeys(Direction, False)
        self._flags, self._faded = _Mean(), _Mean()
        self.flag = 0
        """−1 while it asks to be charged, and 1 to be discharged."""

    @property
    def is_alert(self) -> bool:
        return any(self._alert.values())

    @property
    def recovery(self) -> float:
        """As a share of the capacity, with up positive."""
        return self._flags.value * (self._rules.share if self._rules else 0.0)

    @property
    def faded(self) -> float:
        """The share that the alert mode takes off the response: what its shifted reference frequency would ask."""
        return self._faded.value

    def each_second(
        self, minutes: Mapping[Direction, float], hz: float | None, share: float, may_recover: bool
    ) -> None:
        """`minutes` is the endurance in each direction that is sold, and `share` what the product asks for."""
        if (rules := self._rules) is None:
            return
        for direction, endurance_minutes in minutes.items():
            self._recovering[direction] = _is_low(endurance_minutes, rules.minutes, self._recovering[direction])
            if rules.alert_minutes is not None:
                self._alert[direction] = _is_low(endurance_minutes, rules.alert_minutes, self._alert[direction])
        is_normal = may_recover and hz is not None and rules.band_hz[0] <= hz <= rules.band_hz[1]
        if is_normal and self._recovering[Direction.UP] != self._recovering[Direction.DOWN]:
            self.flag = -1 if self._recovering[Direction.UP] else 1
        else:
            self.flag = 0
        self._flags.add(self.flag)
        self._faded.add(share if self.is_alert else 0.0)


def _is_low(endurance_minutes: float, thresholds_minutes: Sequence[float], was_low: bool) -> bool:
    """With hysteresis: a mode begins below the first threshold, and ends at the second."""
    enter_minutes, exit_minutes = thresholds_minutes
    return endurance_minutes < (exit_minutes if was_low else enter_minutes)
