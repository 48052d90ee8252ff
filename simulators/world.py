"""A site's devices, its household load and its grid meter, moving through time together."""

from typing import TypeVar

from controller.series.model import Constant
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec
from controller.site.devices import MeterSpec, PvSpec
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import SimulatedDevice
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec
from drivers.signals import Command, Reading
from simulators.physics.battery import Battery
from simulators.physics.charger import Charger, Departure
from simulators.physics.device import Device
from simulators.physics.household import Household
from simulators.physics.meter import NOMINAL_HZ, Meter
from simulators.physics.pv import Pv
from simulators.physics.room import Room
from simulators.physics.tank import Tank
from simulators.physics.trace import Trace
from simulators.timetable import timetable_of

D = TypeVar("D", bound=Device)


class World:
    """Time is POSIX seconds, and moves only in `advance`."""

    def __init__(self, site: Site, start_s: float) -> None:
        """Raises InputError for what the site file lacks."""
        simulation = site.simulation
        load_kw = _trace(
            site,
            Quantity.POWER,
            {"simulation.load_kw": simulation.load_kw, "forecast.load_kw": site.forecast.load_kw},
        )
        frequency_hz = _trace(
            site, Quantity.FREQUENCY, {"simulation.frequency_hz": simulation.frequency_hz}, NOMINAL_HZ
        )
        self._household = Household(load_kw, simulation.load_noise_kw, simulation.seed, start_s)
        self._devices = {name: device for name in site.devices if (device := _build(site, name, start_s)) is not None}
        self._meter_id = site.grid_meter
        self.meter = Meter([self._household, *self._devices.values()], frequency_hz, start_s)

    @property
    def at_s(self) -> float:
        return self.meter.at_s

    @property
    def grid_kw(self) -> float:
        return self.meter.power_kw

    @property
    def grid_kwh(self) -> float:
        return self.meter.energy_kwh

    @property
    def load_kw(self) -> float:
        return self._household.power_kw

    @property
    def load_kwh(self) -> float:
        return self._household.energy_kwh

    def advance(self, to_s: float) -> None:
        """Does nothing unless `to_s` is later than the world's time."""
        self.meter.advance(to_s)

    def command(self, device_id: str, command: Command | None) -> None:
        """Steer a device without Modbus, and so without a watchdog. None releases it."""
        if device_id != self._meter_id:
            self._devices[device_id].command(command)

    def reading(self, device_id: str) -> Reading:
        """What the device would report now."""
        return self._metered(device_id).reading()

    def power_kw(self, device_id: str) -> float:
        """The true power, also of a device that reports none."""
        return self._metered(device_id).power_kw

    def energy_kwh(self, device_id: str) -> float:
        """The net energy consumed since the start."""
        return self._metered(device_id).energy_kwh

    def throughput_kwh(self, device_id: str) -> float:
        """The energy that has passed its terminals, either way."""
        device = self._metered(device_id)
        return device.import_kwh + device.export_kwh

    def departures(self, device_id: str) -> list[Departure]:
        """The cars that have left a charger, oldest first."""
        return self.device(device_id, Charger).departures

    def device(self, device_id: str, kind: type[D]) -> D:
        """The physics of a device whose kind the caller knows."""
        device = self._devices[device_id]
        if not isinstance(device, kind):
            raise TypeError(f"{device_id} is not a {kind.__name__}")
        return device

    def _metered(self, device_id: str) -> Device | Meter:
        return self.meter if device_id == self._meter_id else self._devices[device_id]


def _build(site: Site, name: str, start_s: float) -> Device | None:
    spec, real = site.devices[name], site.simulation.devices.get(name, SimulatedDevice())

    def power_trace(key: str, simulated: SeriesSpec | None, told: SeriesSpec | None) -> Trace:
        sources = {f"simulation.devices.{name}.{key}": simulated, f"devices.{name}.{key}": told}
        return _trace(site, Quantity.POWER, sources)

    match spec:
        case MeterSpec():
            return None
        case BatterySpec():
            return Battery(spec, start_s)
        case PvSpec():
            return Pv(spec, power_trace("output_kw", real.output_kw, spec.output_kw), start_s)
        case ChargerSpec():
            return Charger(spec, timetable_of(site, name), start_s)
        case WaterHeaterSpec():
            return Tank(spec, power_trace("draw_kw", real.draw_kw, spec.draw_kw), start_s)
        case AirConditionerSpec():
            outdoor = {
                "simulation.outdoor_c": site.simulation.outdoor_c,
                "forecast.outdoor_c": site.forecast.outdoor_c,
            }
            if not any(outdoor.values()):
                problem = f"is missing, and devices.{name} needs it; add outdoor_c = 8.0 under [forecast]"
                raise site.error("forecast.outdoor_c", problem)
            return Room(spec, _trace(site, Quantity.TEMPERATURE, outdoor), start_s)


def _trace(site: Site, quantity: Quantity, sources: dict[str, SeriesSpec | None], default: float = 0.0) -> Trace:
    """The first of `sources`, named by their keys in the site file, that is given."""
    for key, spec in sources.items():
        if spec is not None:
            return Trace(Source(site, key, spec, quantity).whole(), default)
    return Trace(Constant(default))
