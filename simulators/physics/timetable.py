"""When cars really come to a charger, and what they take.

A charger's own `visits` are what its owner believes. Unless `varies` is false, the cars depart from them from the
second day on. The first day keeps to the site file, so that a short run does what the file says.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from random import Random

from controller.domain.clock import DAY_S, HOUR_S
from controller.series.sessions import recorded_sessions
from controller.site.charger import VOLTS, ChargerSpec, ChargingSession, Timetable, sessions_between
from controller.site.model import Site
from controller.site.simulation import SimulatedDevice

_ARRIVES_S = (-0.5 * HOUR_S, 1.5 * HOUR_S)
_LEAVES_S = (0.0, 0.5 * HOUR_S)
_MAX_LATE_SHARE = 0.2  # of the visit's length
_NEEDS_SHARE = (0.85, 1.0)
_TAPER_SHARE, _MIN_TAPER_KWH = 0.1, 1.0
_SLOW_SHARE = 1 / 7  # of the cars take one phase, and as many take a low current
_LOW_A = 10.0
_MAX_CHARGING_SHARE = 0.6  # of its stay. No driver relies on a car that is slower.


@dataclass(frozen=True, slots=True)
class SimulatedCar:
    """What a car takes of what a charger offers."""

    phases: int
    max_a: float
    taper_kwh: float
    """Beyond its need, at a falling current."""


def timetable_of(site: Site, name: str, start_s: float) -> Timetable:
    """Recorded sessions, else the simulation's own visits, else a variation on those that the controller expects."""
    spec = site.specs(ChargerSpec)[name]
    real = site.simulation.devices.get(name, SimulatedDevice())
    if spec.capacity_kwh is None and any(visit.target_soc is not None for visit in real.visits or ()):
        problem = "is missing, and a simulated target_soc needs it; add the size of the car's battery"
        raise site.error(f"devices.{name}.capacity_kwh", problem)
    if real.sessions is not None:
        return partial(_overlapping, recorded_sessions(site, f"simulation.devices.{name}.sessions", real.sessions))
    if real.visits is not None:
        return partial(sessions_between, real.visits, site.site.timezone)
    return partial(_varied_visits, site, name, _varies_from_s(real, start_s))


def car_of(site: Site, name: str, session: ChargingSession, start_s: float) -> SimulatedCar:
    """The car of one session. A record holds all that its car took, so nothing tapers beyond it."""
    spec = site.specs(ChargerSpec)[name]
    real = site.simulation.devices.get(name, SimulatedDevice())
    needed_kwh = session.energy_kwh / spec.charge_efficiency
    phases, max_a = real.phases or spec.phases, real.max_a or spec.max_a
    if real.phases is None and real.max_a is None and session.arrive_s >= _varies_from_s(real, start_s):
        draw = Random(f"{site.simulation.seed} {name} car {session.arrive_s}").random()
        drawn_phases = 1 if draw < _SLOW_SHARE else phases
        drawn_a = _LOW_A if draw > 1 - _SLOW_SHARE else max_a
        charging_s = HOUR_S * needed_kwh / (drawn_phases * min(drawn_a, max_a) * VOLTS / 1000)
        if charging_s <= _MAX_CHARGING_SHARE * (session.leave_s - session.arrive_s):
            phases, max_a = drawn_phases, drawn_a
    taper_kwh = real.taper_kwh
    if taper_kwh is None:
        taper_kwh = 0.0 if real.sessions else max(_TAPER_SHARE * needed_kwh, _MIN_TAPER_KWH)
    return SimulatedCar(min(phases, spec.phases), min(max_a, spec.max_a), taper_kwh)


def _varies_from_s(real: SimulatedDevice, start_s: float) -> float:
    return start_s + DAY_S if real.varies and real.visits is None and real.sessions is None else math.inf


def _overlapping(sessions: list[ChargingSession], start_s: float, end_s: float) -> list[ChargingSession]:
    return [session for session in sessions if session.leave_s > start_s and session.arrive_s < end_s]


def _varied_visits(site: Site, name: str, from_s: float, start_s: float, end_s: float) -> list[ChargingSession]:
    """Each visit has its own seed, so it is the same whatever span is asked for."""
    absent_share = site.simulation.devices.get(name, SimulatedDevice()).absent_share
    visits = sessions_between(site.specs(ChargerSpec)[name].visits, site.site.timezone, start_s - DAY_S, end_s + DAY_S)
    sessions = []
    for index, visit in enumerate(visits):
        random = Random(f"{site.simulation.seed} {name} visit {visit.arrive_s}")
        if random.random() < absent_share:
            continue
        if visit.arrive_s < from_s:
            sessions.append(visit)
            continue
        late_s = min(random.uniform(*_ARRIVES_S), _MAX_LATE_SHARE * (visit.leave_s - visit.arrive_s))
        arrive_s, leave_s = visit.arrive_s + round(late_s), visit.leave_s + round(random.uniform(*_LEAVES_S))
        # Two visits share the time between them, so that they never overlap.
        if index > 0:
            arrive_s = max(arrive_s, (visits[index - 1].leave_s + visit.arrive_s) / 2)
        if index + 1 < len(visits):
            leave_s = min(leave_s, (visit.leave_s + visits[index + 1].arrive_s) / 2)
        energy_kwh = visit.energy_kwh * random.uniform(*_NEEDS_SHARE)
        sessions.append(replace(visit, arrive_s=arrive_s, leave_s=leave_s, energy_kwh=energy_kwh))
    return _overlapping(sessions, start_s, end_s)
