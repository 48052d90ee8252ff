"""A site's devices, its household load and its grid meter, moving through time together."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from controller.series.catalogue import series_of
from controller.series.model import Constant
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec
from controller.site.devices import PvSpec
from controller.site.model import Site
from controller.site.network import Node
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
from simulators.physics.timetable import timetable_of
from simulators.physics.trace import Trace

D = TypeVar("D", bound=Device)


class World:
    """Time is POSIX seconds, and moves only in `advance`."""

    def __init__(self, site: Site, start_s: float) -> None:
        """Raises InputError for what the site file lacks."""
        self.site = site
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._serial = itertools.count()
        simulation, network = site.simulation, site.network()
        traces = {
            name: Trace(entry.truth(site).whole())
            for name, entry in series_of(site).items()
            if entry.quantity is not Quantity.PRICE
        }
        frequency = (
            simulation.frequency_hz
            and Source(site, "simulation.frequency_hz", simulation.frequency_hz, Quantity.FREQUENCY).whole()
        )
        frequency_hz = Trace(frequency or Constant(NOMINAL_HZ), NOMINAL_HZ)
        self.households = {
            name: Household(traces[node.load], simulation.load_noise_kw, simulation.seed + number, start_s)
            for number, (name, node) in enumerate(reversed(list(network.nodes.items())))
        }
        """The uncontrolled load of each node."""
        self._devices = {name: _build(site, name, traces, start_s) for name in network.node_of}
        for name, device in self._devices.items():
            device.phase_shares = site.devices[name].phase_shares
        if simulation.load_phases:
            for household in self.households.values():
                household.phase_shares = tuple(simulation.load_phases)

        def behind(nodes: Iterable[Node]) -> list[Device]:
            return [
                d for node in nodes for d in (self.households[node.name], *(self._devices[n] for n in node.devices))
            ]

        self.meter = Meter(behind(network.nodes.values()), lambda at_s: frequency_hz.piece(at_s)[0], start_s)
        """All of the site, whether or not one real meter sees it."""
        self._meters = {
            node.meter: self.meter if len(network.nodes) == 1 else self.meter.branch(behind(network.behind(node)))
            for node in network.nodes.values()
            if node.meter
        }
        self._meters_before: dict[str, Meter] = {}
        # The widest meters come first, so that each device is left with its nearest.
        for node in sorted(network.nodes.values(), key=lambda node: -len(list(network.behind(node)))):
            if node.meter:
                names = [name for inner in network.behind(node) for name in inner.devices]
                self._meters_before.update(dict.fromkeys(names, self._meters[node.meter]))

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
        return sum(household.power_kw for household in self.households.values())

    @property
    def load_kwh(self) -> float:
        return sum(household.energy_kwh for household in self.households.values())

    def advance(self, to_s: float) -> None:
        """Time never moves back: an earlier `to_s` leaves it where it is."""
        while self._agenda and self._agenda[0][0] <= to_s:
            at_s, _, action = heapq.heappop(self._agenda)
            self.meter.advance(at_s)
            action()
        self.meter.advance(to_s)

    def schedule(self, at_s: float, action: Callable[[], None]) -> None:
        """`advance` will stop at this instant to do it, however long its step is."""
        heapq.heappush(self._agenda, (at_s, next(self._serial), action))

    def command(self, device_id: str, command: Command | None) -> None:
        """Steer a device without Modbus, and so without a watchdog. None releases it."""
        if device_id not in self._meters:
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

    def meter_of(self, device_id: str) -> Meter:
        return self._meters[device_id]

    def meter_before(self, device_id: str) -> Meter:
        """The nearest one that the device stands behind."""
        return self._meters_before.get(device_id, self.meter)

    def _metered(self, device_id: str) -> Device | Meter:
        return self._meters.get(device_id) or self._devices[device_id]


def _build(site: Site, name: str, traces: Mapping[str, Trace], start_s: float) -> Device:
    match spec := site.devices[name]:
        case BatterySpec():
            (battery := Battery(spec, start_s)).set_speed(site.simulation.devices.get(name))
            return battery
        case PvSpec():
            return Pv(spec, traces[name], start_s)
        case ChargerSpec():
            return Charger(spec, timetable_of(site, name), start_s)
        case WaterHeaterSpec():
            return Tank(spec, traces[name], start_s)
        case AirConditionerSpec():
            return Room(spec, traces["outdoor"], start_s)
    raise TypeError(f"{name} is a meter")
