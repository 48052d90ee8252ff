"""The powers that a charger can give the car that it has, and the current and the phases that ask for each."""

import math
from dataclasses import replace
from typing import NamedTuple

from controller.assets.ev import rate as rates
from controller.assets.ev.rate import IDLE_KW, KW_PER_A, Rate
from controller.assets.ev.state import Car, ChargerState
from controller.domain.clock import HOUR_S, SLOT_S
from controller.site.charger import VOLTS, ChargerSpec
from drivers.signals import Command

ONE_PHASE_MAX_A = 16.0
"""Grid operators limit the imbalance between phases, some to as little as this."""
_HEADROOM_A = 2.0  # offered beyond a car's own limit, so that it can show when that has risen


class PowerRange(NamedTuple):
    """What a car takes while it charges, with the charger's switch in one position."""

    phases: int
    """That the car uses."""
    min_kw: float
    max_kw: float

    @property
    def min_slot_kwh(self) -> float:
        return self.min_kw * SLOT_S / HOUR_S


class Setting(NamedTuple):
    """What depends on a charger's power, beyond its own car."""

    has_fuse: bool = False
    makes_offers: bool = False


class PowerModel:
    """A charger's own limits, joined with what is known of its car."""

    def __init__(self, spec: ChargerSpec, step_a: float = 0.1, *, can_switch: bool = True) -> None:
        self._spec, self.step_a = spec, step_a
        self.setting = Setting()
        self.can_switch = spec.phase_switching and can_switch
        self.min_a = min(math.ceil(spec.min_a / step_a - 1e-6) * step_a, spec.max_a)
        self._nominal = Rate(spec.phases)

    def rate(self, car: Car) -> Rate:
        """As measured in this visit, else as in the last one, else all that the charger offers."""
        rate = car.estimate.rate or (car.past_rates[-1] if car.past_rates else self._nominal)
        return rate if rate.phases <= self._spec.phases else Rate(self._spec.phases)

    def is_rate_certain(self, car: Car) -> bool:
        """Whether the car has been measured, or no other kind of car has been here lately."""
        if car.estimate.rate is not None:
            return True
        powers_kw = [self._range(rate.phases, rate.max_a).max_kw for rate in car.past_rates]
        return not powers_kw or min(powers_kw) > 0.9 * max(powers_kw)

    def full(self, car: Car) -> PowerRange:
        """With the charger on all of its phases."""
        rate = self.rate(car)
        return self._range(rate.phases, rate.max_a)

    def one_phase(self, car: Car) -> PowerRange | None:
        """Ends below the full range's least power. None where switching is not possible, or gains nothing."""
        if not self.can_switch or car.switch.has_failed:
            return None
        rate = self.rate(car)
        max_a = min(ONE_PHASE_MAX_A, rate.max_a or math.inf, self.full(car).min_kw / KW_PER_A - self.step_a)
        return self._range(1, max_a) if max_a >= self.min_a else None

    def in_position(self, car: Car, phases: int | None) -> PowerRange:
        """With the switch at `phases`."""
        return (self.one_phase(car) if phases == 1 else None) or self.full(car)

    def position_for(self, car: Car, power_kw: float) -> int:
        """The phases that a power needs. With none, or with "as much as it can", the switch stays where it is."""
        if self.one_phase(car) is None:
            return 3
        if not 1e-3 < power_kw < 2 * self._spec.rated_kw:
            return car.switch.phases or 3
        return 1 if power_kw < self.full(car).min_kw - 1e-3 else 3

    def is_switch_locked(self, state: ChargerState, at_s: float) -> bool:
        """It is too soon for a switch, or a car that charges on three phases is too nearly done to be stopped."""
        switch = state.car.switch
        is_ending = switch.phases == 3 and state.remaining_kwh <= self.full(state.car).min_slot_kwh
        return switch.is_held(at_s) or (is_ending and state.power_kw >= IDLE_KW)

    def is_pausing(self, car: Car, power_kw: float, at_s: float) -> bool:
        """Whether a switch keeps the current off, while this power is wanted."""
        return self.can_switch and (
            self.position_for(car, power_kw) != car.switch.phases or car.switch.is_resting(at_s)
        )

    def command(self, car: Car, power_kw: float, at_s: float) -> Command:
        phases = car.switch.phases if self.can_switch else None
        if power_kw <= 0 or self.is_pausing(car, power_kw, at_s):
            return Command(current_a=0.0, phases=phases)
        own = self.in_position(car, phases)
        current_a = power_kw / (own.phases * KW_PER_A)
        if phases != 1 and self.rate(car).max_a is not None and power_kw >= own.max_kw - 1e-3:
            # Until its phases are proven, the current at which it reached its limit is not known.
            # A fuse cannot wait for that: this may be another car, which takes all that it is offered.
            is_careful = self.setting.has_fuse or car.estimate.min_phases >= own.phases
            headroom_a = _HEADROOM_A if is_careful else math.inf
            current_a = min(max(current_a, self.min_a) + headroom_a, self._spec.max_a)
        current_a = math.floor(current_a / self.step_a + 1e-6) * self.step_a
        return Command(current_a=round(max(current_a, self.min_a), 6), phases=phases)

    def phases_in_use(self, car: Car) -> int:
        """A car that is not measured yet may be on fewer phases than assumed, each with more of its power."""
        phases, window = self.in_position(car, car.switch.phases).phases, car.estimate.window
        if car.estimate.rate is not None or window is None:
            return phases
        return min(phases, max(round(window.high_kw / (window.high_a * KW_PER_A)), 1))

    def phase_shares(self, phases: int) -> tuple[float, ...]:
        """Installers rotate a charger's phases, so a car's current is counted on each phase that it might be on."""
        return tuple(1 / phases if phase in self._spec.on_phases else 0.0 for phase in (1, 2, 3))

    def observe(self, car: Car, power_kw: float, now_s: float, asked_kw: float | None, offered_a: float) -> Car:
        """Learns from a reading of a car that is plugged in, and moves the switch on."""
        estimate, switch = car.estimate, car.switch
        if not self.can_switch or switch.phases == 3:
            estimate = rates.learned(estimate, self.rate(car), power_kw, now_s, offered_a, self._spec)
        else:
            window = rates.widened(estimate.window, now_s, offered_a, power_kw, self._spec.max_a)
            if window and not switch.has_failed and rates.fewest_phases(power_kw, window) > 1:
                switch = replace(switch, has_failed=True)
            if window and rates.is_complete(window, now_s):
                window = rates.following(window, now_s, offered_a, power_kw)
            estimate = replace(estimate, window=window)
        if power_kw > max(estimate.top_kw, IDLE_KW):
            estimate = replace(estimate, top_kw=power_kw)
        if self.can_switch and asked_kw is None:  # released or restarted, so the charger may be on its own setting
            is_on_three = power_kw > rates.HIGH_VOLTAGE * self._spec.max_a * KW_PER_A
            switch = replace(switch, phases=3 if is_on_three else None if power_kw >= IDLE_KW else switch.phases)
        if self.can_switch:
            switch = switch.after(now_s, power_kw, self.position_for(car, asked_kw or 0.0))
        return replace(car, estimate=estimate, switch=switch)

    def _range(self, phases: int, limit_a: float | None) -> PowerRange:
        max_a, kw_per_a = min(limit_a or math.inf, self._spec.max_a), phases * VOLTS / 1000
        return PowerRange(phases, min(self.min_a, max_a) * kw_per_a, max_a * kw_per_a)
