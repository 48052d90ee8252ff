"""When cars really come to a charger."""

from functools import partial

from controller.domain.clock import DAY_S
from controller.series.sessions import read_sessions
from controller.site.charger import ChargerSpec, Stay, Timetable, stays_between
from controller.site.model import Site
from controller.site.simulation import SimulatedDevice
from drivers.common.errors import InputError


def timetable_of(site: Site, name: str) -> Timetable:
    """Recorded sessions, else the simulation's own visits, else the visits that the controller expects."""
    spec, real, zone = site.devices[name], site.simulation.devices.get(name, SimulatedDevice()), site.site.timezone
    assert isinstance(spec, ChargerSpec)
    if spec.capacity_kwh is None and any(visit.target_soc is not None for visit in real.visits or ()):
        problem = "is missing, and a simulated target_soc needs it; add the size of the car's battery"
        raise site.error(f"devices.{name}.capacity_kwh", problem)
    if (record := real.sessions) is None:
        return partial(stays_between, spec.visits if real.visits is None else real.visits, zone)
    try:
        stays = read_sessions(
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
    stays = [Stay(stay.arrive_s + shift_s, stay.leave_s + shift_s, stay.energy_kwh) for stay in stays]
    return lambda start_s, end_s: [stay for stay in stays if stay.leave_s > start_s and stay.arrive_s < end_s]
