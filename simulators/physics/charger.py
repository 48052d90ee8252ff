"""An EV charger, and the cars that come and go."""

import math
from dataclasses import dataclass, replace

from controller.domain.clock import DAY_S, HOUR_S
from controller.site.charger import VOLTS, ChargerSpec, ChargingSession
from controller.site.simulation import SimulatedDevice
from drivers.signals import Reading
from simulators.physics.device import Device, DeviceContext, clip
from simulators.physics.timetable import SimulatedCar, car_of, timetable_of

MIN_A = 6.0  # the pilot signal cannot offer less
SAFE_A = 6.0  # what a released charger offers
_DELAY_S = 2.0
_RAMP_S = 1.5
_SWAP_S = 1.0  # the plug is out between two cars, even where a record has no gap
_SWITCH_S = 20.0  # from a switch of phases until the car may charge again
_SWITCH_UNDER_LOAD_S = 90.0  # the charger must first stop the car itself
_TAPER_STEP_S = 30.0
_SHORTEST_STEP_S = 0.1
_LOOKAHEAD_S = 8 * DAY_S  # visits repeat every week


@dataclass(frozen=True, slots=True)
class Departure:
    """A car that has left. Both energies are those in the car, after its charging losses."""

    at_s: float
    wanted_kwh: float
    received_kwh: float


@dataclass(frozen=True, slots=True)
class PhaseSwitch:
    """A change between one phase and three."""

    at_s: float
    phases: int
    was_under_load: bool


class Charger(Device):
    """Offers a current to the car that is plugged in, which takes it until it is full or leaves."""

    changes_phases = True

    def __init__(self, spec: ChargerSpec, context: DeviceContext) -> None:
        self.spec = spec
        self.departures: list[Departure] = []
        self.switches: list[PhaseSwitch] = []
        self.offered_phases = spec.phases
        simulated = context.site.simulation.devices.get(context.name, SimulatedDevice())
        self.can_switch = spec.phase_switching and simulated.phase_switching is not False
        self._switching_until_s = -math.inf
        self._context = context
        self._car = SimulatedCar(spec.phases, spec.max_a, 0.0)
        self.phase_shares = spec.phase_shares
        self._timetable = timetable_of(context.site, context.name, context.start_s)
        self._is_asleep = False
        self._offers_to_wake: list[bool] = []
        """The states of "current is on offer" that the sleeping car has yet to see, in order."""
        self._session = self._next_session(context.start_s)
        is_under_way = self._session is not None and self._session.arrive_s <= context.start_s
        if self._session and is_under_way and self._session.target_soc is not None and spec.initial.soc is not None:
            left_kwh = spec.kwh_between(spec.initial.soc, self._session.target_soc)
            self._session = replace(self._session, energy_kwh=spec.initial.charged_kwh + left_kwh)
        # What the energy counter read, or would have read, when the car arrived.
        self._arrival_kwh = -spec.initial.charged_kwh / spec.charge_efficiency if is_under_way else 0.0
        super().__init__(context.start_s, delay_s=_DELAY_S, ramp_kw_per_s=spec.rated_kw / _RAMP_S)

    @property
    def plugged(self) -> bool:
        is_being_swapped = bool(self.departures) and self.at_s < self.departures[-1].at_s + _SWAP_S
        return self._session is not None and self._session.arrive_s <= self.at_s and not is_being_swapped

    @property
    def offered_a(self) -> float:
        """The ceiling per phase that the car is following."""
        limit_a = SAFE_A if self._command.current_a is None else self._command.current_a
        return min(limit_a, self.spec.max_a) if limit_a >= MIN_A else 0.0

    def current_a(self, phase: int) -> float:
        """On one of the charger's own phases, of which the first is 0."""
        return self.power_kw / (self._used_phases * VOLTS / 1000) if phase < self._used_phases else 0.0

    def switch_phases(self, phases: int) -> None:
        """A charger that cannot switch ignores this."""
        self._switch(phases)
        self._reconsider()

    def fall_asleep(self, *, can_be_woken: bool) -> None:
        """The car takes nothing. If it can be woken, that needs current on offer, a pause, and current again."""
        self._is_asleep = True
        self._offers_to_wake = [True, False, True] if can_be_woken else []
        self._reconsider()

    def wake(self) -> None:
        self._is_asleep, self._offers_to_wake = False, []
        self._reconsider()

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw, import_kwh=self.import_kwh, plugged=self.plugged)

    def _next_session(self, from_s: float) -> ChargingSession | None:
        session = next(iter(self._timetable(from_s, from_s + _LOOKAHEAD_S)), None)
        if session is None:
            return None
        if session.target_soc is not None:
            session = replace(session, energy_kwh=self.spec.kwh_between(self.spec.arrival_soc, session.target_soc))
        self._car = car_of(self._context.site, self._context.name, session, self._context.start_s)
        self._share_phases()
        return session

    @property
    def _used_phases(self) -> int:
        return min(self._car.phases, self.offered_phases)

    def _share_phases(self) -> None:
        used = self.spec.on_phases[: self._used_phases]
        self.phase_shares = tuple(1 / len(used) if phase in used else 0.0 for phase in (1, 2, 3))

    def _switch(self, phases: int) -> None:
        if not self.can_switch or phases == self.offered_phases:
            return
        is_under_load = self.power_kw > 0
        self.switches.append(PhaseSwitch(self.at_s, phases, is_under_load))
        self._switching_until_s = self.at_s + (_SWITCH_UNDER_LOAD_S if is_under_load else _SWITCH_S)
        self.offered_phases, self.power_kw = phases, 0.0
        self._share_phases()

    def _decide(self) -> tuple[float, float]:
        if self._command.phases is not None:
            self._switch(self._command.phases)
        if self._offers_to_wake and self._offers_to_wake[0] == bool(self.offered_a):
            del self._offers_to_wake[0]
            self._is_asleep = bool(self._offers_to_wake)
        if self._session is not None and self._session.leave_s <= self.at_s:
            self._depart(self._session)
        session = self._session = self._session or self._next_session(self.at_s)
        if session is None:
            return 0.0, self.at_s + DAY_S
        if self.at_s < (ready_s := max(session.arrive_s + _DELAY_S, self._switching_until_s)):
            return 0.0, min(ready_s, session.leave_s)
        power_kw, steady_s = self._draw(session)
        return power_kw, min(self.at_s + steady_s, session.leave_s)

    def _draw(self, session: ChargingSession) -> tuple[float, float]:
        """The power that the car takes, and for how many seconds that is sure to hold."""
        spec, car = self.spec, self._car
        needed_kwh = session.energy_kwh / spec.charge_efficiency
        room_kwh = needed_kwh + car.taper_kwh - (self.import_kwh - self._arrival_kwh)
        if room_kwh <= 0 or not self.offered_a or self._is_asleep:
            return 0.0, session.leave_s - self.at_s + _DELAY_S
        accepted_a = car.max_a if room_kwh >= car.taper_kwh else max(car.max_a * room_kwh / car.taper_kwh, MIN_A)
        s_per_kwh = HOUR_S / spec.rated_kw
        taper_step_s = clip(room_kwh * s_per_kwh, _SHORTEST_STEP_S, _TAPER_STEP_S)
        steady_s = max((room_kwh - car.taper_kwh) * s_per_kwh, taper_step_s)
        return min(self.offered_a, accepted_a) * (self._used_phases * VOLTS / 1000), steady_s

    def _depart(self, session: ChargingSession) -> None:
        received_kwh = (self.import_kwh - self._arrival_kwh) * self.spec.charge_efficiency
        self.departures.append(Departure(session.leave_s, session.energy_kwh, received_kwh))
        self.power_kw = 0.0  # the plug is out, so there is no ramp
        self._arrival_kwh = self.import_kwh
        self._session = self._next_session(session.leave_s)
