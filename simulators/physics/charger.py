"""An EV charger, and the cars that come and go."""

from dataclasses import dataclass, replace

from controller.domain.clock import DAY_S, HOUR_S
from controller.site.charger import ChargerSpec, ChargingSession
from drivers.signals import Reading
from simulators.physics.device import Device, DeviceContext, clip
from simulators.physics.timetable import timetable_of

MIN_A = 6.0  # the pilot signal cannot offer less
SAFE_A = 6.0  # what a released charger offers
_DELAY_S = 2.0
_RAMP_S = 1.5
_MARGIN_SHARE = 0.15  # a car takes this much more than it needs, at a tapering current
_MIN_MARGIN_KWH = 3.0
_TAPER_STEP_S = 30.0
_SHORTEST_STEP_S = 0.1
_LOOKAHEAD_S = 8 * DAY_S  # visits repeat every week


@dataclass(frozen=True, slots=True)
class Departure:
    """A car that has left. Both energies are those in the car, after its charging losses."""

    at_s: float
    wanted_kwh: float
    received_kwh: float


class Charger(Device):
    """Offers a current to the car that is plugged in, which takes it until it is full or leaves."""

    def __init__(self, spec: ChargerSpec, context: DeviceContext) -> None:
        self.spec = spec
        self.departures: list[Departure] = []
        self._timetable = timetable_of(context.site, context.name)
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
        return self._session is not None and self._session.arrive_s <= self.at_s

    @property
    def offered_a(self) -> float:
        """The ceiling per phase that the car is following."""
        limit_a = SAFE_A if self._command.current_a is None else self._command.current_a
        return min(limit_a, self.spec.max_a) if limit_a >= MIN_A else 0.0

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
        if session is None or session.target_soc is None:
            return session
        return replace(session, energy_kwh=self.spec.kwh_between(self.spec.arrival_soc, session.target_soc))

    def _decide(self) -> tuple[float, float]:
        if self._offers_to_wake and self._offers_to_wake[0] == bool(self.offered_a):
            del self._offers_to_wake[0]
            self._is_asleep = bool(self._offers_to_wake)
        if self._session is not None and self._session.leave_s <= self.at_s:
            self._depart(self._session)
        session = self._session = self._session or self._next_session(self.at_s)
        if session is None:
            return 0.0, self.at_s + DAY_S
        if self.at_s < session.arrive_s + _DELAY_S:
            return 0.0, min(session.arrive_s + _DELAY_S, session.leave_s)
        power_kw, steady_s = self._draw(session)
        return power_kw, min(self.at_s + steady_s, session.leave_s)

    def _draw(self, session: ChargingSession) -> tuple[float, float]:
        """The power that the car takes, and for how many seconds that is sure to hold."""
        spec = self.spec
        needed_kwh = session.energy_kwh / spec.charge_efficiency
        margin_kwh = max(_MARGIN_SHARE * needed_kwh, _MIN_MARGIN_KWH)
        room_kwh = needed_kwh + margin_kwh - (self.import_kwh - self._arrival_kwh)
        if room_kwh <= 0 or not self.offered_a or self._is_asleep:
            return 0.0, session.leave_s - self.at_s + _DELAY_S
        accepted_a = max(spec.max_a * room_kwh / margin_kwh, MIN_A)
        s_per_kwh = HOUR_S / spec.rated_kw
        taper_step_s = clip(room_kwh * s_per_kwh, _SHORTEST_STEP_S, _TAPER_STEP_S)
        steady_s = max((room_kwh - margin_kwh) * s_per_kwh, taper_step_s)
        return min(self.offered_a, accepted_a) * spec.kw_per_a, steady_s

    def _depart(self, session: ChargingSession) -> None:
        received_kwh = (self.import_kwh - self._arrival_kwh) * self.spec.charge_efficiency
        self.departures.append(Departure(session.leave_s, session.energy_kwh, received_kwh))
        self.power_kw = 0.0  # the plug is out, so there is no ramp
        self._arrival_kwh = self.import_kwh
        self._session = self._next_session(session.leave_s)
