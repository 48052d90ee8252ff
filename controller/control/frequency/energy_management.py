"""Energy management for a limited store: the Nordic normal and alert modes.

In the normal mode it recovers while the frequency is inside its band. In the alert mode its response
fades out. Both act through a mean over five minutes, so that neither makes a step.
"""

from collections import deque
from collections.abc import Mapping

from controller.domain.commitments import Direction
from controller.site.products import Recovery

_WINDOW_S = 300


class _Mean:
    def __init__(self) -> None:
        self._samples = deque([0.0] * _WINDOW_S, _WINDOW_S)
        self.value = 0.0

    def add(self, sample: float) -> None:
        is_settled = sample == self.value == 0 and not any(self._samples)
        self._samples.append(sample)
        self.value = 0.0 if is_settled else sum(self._samples) / _WINDOW_S


class EnergyManagement:
    def __init__(self, rules: Recovery | None) -> None:
        self._rules = rules
        self._is_short, self._is_alert = dict.fromkeys(Direction, False), dict.fromkeys(Direction, False)
        self._flags, self._faded = _Mean(), _Mean()
        self.flag = 0
        """−1 while it asks to be charged, and 1 to be discharged."""

    @property
    def is_alert(self) -> bool:
        return any(self._is_alert.values())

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
        for direction, left in minutes.items():
            self._is_short[direction] = left < rules.minutes[self._is_short[direction]]
            self._is_alert[direction] = (
                rules.alert_minutes is not None and left < rules.alert_minutes[self._is_alert[direction]]
            )
        is_normal = may_recover and hz is not None and rules.band_hz[0] <= hz <= rules.band_hz[1]
        self.flag = is_normal * (self._is_short[Direction.DOWN] - self._is_short[Direction.UP])
        self._flags.add(self.flag)
        self._faded.add(share * self.is_alert)
