"""When cars really come to a charger."""

from functools import partial

from controller.domain.clock import DAY_S
from controller.series.sessions import read_sessions
from controller.site.charger import ChargerSpec, ChargingSession, Timetable, sessions_between
from controller.site.model import Site
from controller.site.simulation import SimulatedDevice
from drivers.common.errors import InputError


def timetable_of(site: Site, name: str) -> Timetable:
    """Recorded sessions, else the simulation's own visits, else the visits that the controller expects."""
    spec = site.specs(ChargerSpec)[name]
    real = site.simulation.devices.get(name, SimulatedDevice())
    zone = site.site.timezone
    if spec.capacity_kwh is None and any(visit.target_soc is not None for visit in real.visits or ()):
        problem = "is missing, and a simulated target_soc needs it; add the size of the car's battery"
        raise site.error(f"devices.{name}.capacity_kwh", problem)
    if (record := real.sessions) is None:
        return partial(sessions_between, spec.visits if real.visits is None else real.visits, zone)
    try:
        sessions = read_sessions(
            record.file,
            zone,
            arrive=record.arrive,
            leave=record.leave,
            energy=record.energy,
            where=record.where,
            options=record,
        )
    except InputError as error:
        raise site.error(f"simulation.devices.{name}.sessions", str(error)) from None
    shift_s = record.shift_days * DAY_S
    shifted = [ChargingSession(s.arrive_s + shift_s, s.leave_s + shift_s, s.energy_kwh) for s in sessions]
    return lambda start_s, end_s: [s for s in shifted if s.leave_s > start_s and s.arrive_s < end_s]
