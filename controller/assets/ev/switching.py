"""The sequence that switches a charger between one phase and three: stop the car, switch, rest, and start gently."""

from dataclasses import dataclass, replace

from controller.assets.ev.rate import IDLE_KW

HOLD_OFF_S = 600.0
"""From one switch to the next. It spares the contactor and the car, and a KEBA needs five minutes."""
_REST_AFTER_CHARGING_S = 30.0  # a car must see that the session has paused, or it may report a fault
_REST_S = 5.0
_GENTLE_S = 15.0  # at the least current, while the other devices make room again


@dataclass(frozen=True, slots=True)
class PhaseSwitch:
    """Where a charger's phase switch stands."""

    phases: int | None = 3
    """As last commanded. None while a car charges on a setting that is not known."""
    switched_s: float | None = None
    charging_s: float | None = None
    """When the car last took any power."""
    has_failed: bool = False
    """The car has gone on using more phases than one, so it is not tried again during this visit."""

    def is_held(self, at_s: float) -> bool:
        """Whether it is too soon for another switch."""
        return self.phases is not None and self._is_within(at_s, HOLD_OFF_S)

    def is_resting(self, at_s: float) -> bool:
        """Whether the current must stay off after a switch."""
        return self._is_within(at_s, self._rest_s)

    def is_starting(self, at_s: float) -> bool:
        """Whether it is resting, or has only just ceased to."""
        return self._is_within(at_s, self._rest_s + _GENTLE_S)

    def after(self, now_s: float, power_kw: float, wanted: int) -> "PhaseSwitch":
        """After a reading. It switches to the `wanted` phases only once the car has been seen to take nothing."""
        if power_kw >= IDLE_KW:
            return self if self.is_starting(now_s) else replace(self, charging_s=now_s)
        return self if wanted == self.phases else replace(self, phases=wanted, switched_s=now_s)

    @property
    def _rest_s(self) -> float:
        if self.switched_s is None or self.charging_s is None or self.charging_s > self.switched_s:
            return _REST_S
        return _REST_AFTER_CHARGING_S if self.switched_s - self.charging_s < HOLD_OFF_S else _REST_S

    def _is_within(self, at_s: float, span_s: float) -> bool:
        return self.switched_s is not None and 0 <= at_s - self.switched_s < span_s
