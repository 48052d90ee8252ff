"""A site's devices, its household load and its grid meter, moving through time together."""

import heapq
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from controller.series.catalogue import series_of
from controller.series.model import Constant, Series
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.model import Site
from controller.site.network import Node
from drivers.signals import Command, Reading
from simulators.physics.appliance import Appliance
from simulators.physics.battery import Battery
from simulators.physics.charger import Charger, Departure
from simulators.physics.device import Device, DeviceContext
from simulators.physics.household import Household
from simulators.physics.inverter import Inverter
from simulators.physics.meter import NOMINAL_HZ, Meter
from simulators.physics.meter_display import MeterDisplay
from simulators.physics.pv import Pv
from simulators.physics.room import Room
from simulators.physics.tank import Tank
from simulators.physics.trace import Trace

D = TypeVar("D", bound=Device)

PHYSICS: Mapping[str, Callable[[Any, DeviceContext], Device]] = {
    "air_conditioner": Room,
    "appliance": Appliance,
    "battery": Battery,
    "ev_charger": Charger,
    "pv": Pv,
    "water_heater": Tank,
}
"""The physics of each kind in the site file, built from the device's table. A meter only sums what is behind it."""


class World:
    """The physics of a whole site. Time is POSIX seconds, and moves only in `advance`."""

    def __init__(self, site: Site, start_s: float) -> None:
        """Raises InputError for what the site file lacks."""
        self.site = site
        self._scheduled: list[tuple[float, int, Callable[[], None]]] = []
        self._serial = itertools.count()
        self._network = network = site.network()
        simulation = site.simulation
        traces = {
            name: Trace(entry.truth(site).whole())
            for name, entry in series_of(site).items()
            if entry.quantity is not Quantity.PRICE
        }
        frequency: Series = Constant(NOMINAL_HZ)
        if simulation.frequency_hz:
            frequency = Source(site, "simulation.frequency_hz", simulation.frequency_hz, Quantity.FREQUENCY).whole()
        self.households = {
            name: Household(traces[node.load], simulation.load_noise_kw, simulation.seed + number, start_s)
            for number, (name, node) in enumerate(reversed(list(network.nodes.items())))
        }
        """The uncontrolled load of each node."""
        self._devices = {name: _build(DeviceContext(site, name, traces, start_s)) for name in network.node_of}
        self._inverters = [
            Inverter(each.ac_kw, [self._devices[n] for n in each.plants], [self._devices[n] for n in each.batteries])
            for each in network.inverters
        ]
        if simulation.load_phases:
            for household in self.households.values():
                household.phase_shares = tuple(simulation.load_phases)

        def behind(nodes: Iterable[Node]) -> list[Device]:
            devices: list[Device] = []
            for node in nodes:
                devices += [self.households[node.name], *(self._devices[name] for name in node.devices)]
            return devices

        self.meter = Meter(behind(network.nodes.values()), Trace(frequency, NOMINAL_HZ).at, start_s)
        """All of the site, whether or not one real meter sees it."""
        self._meters = {
            node.meter: self.meter if len(network.nodes) == 1 else self.meter.branch(behind(network.behind(node)))
            for node in network.nodes.values()
            if node.meter
        }
        self._displays = {name: MeterDisplay.of(site, name, meter) for name, meter in self._meters.items()}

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
    def meter_lag_s(self) -> float:
        """The longest that any meter takes to show a change."""
        return max((display.refresh_s + display.delay_s for display in self._displays.values()), default=0.0)

    def advance(self, to_s: float) -> None:
        """Time never moves back: an earlier `to_s` leaves it where it is."""
        while self._scheduled and self._scheduled[0][0] <= to_s:
            at_s, _, action = heapq.heappop(self._scheduled)
            self._advance_sampling(at_s)
            action()
        self._advance_sampling(to_s)

    def _advance_sampling(self, to_s: float) -> None:
        """Stops wherever a meter takes a sample that can still be read."""
        due = [(at_s, display) for display in self._displays.values() for at_s in display.instants_s(to_s)]
        for at_s, display in sorted(due, key=lambda entry: entry[0]):
            self._advance_devices(at_s)
            display.take_sample()
        self._advance_devices(to_s)

    def _advance_devices(self, to_s: float) -> None:
        """Stops wherever an inverter's limit has to be shared out anew."""
        while self._inverters and self.at_s < to_s:
            for inverter in self._inverters:
                inverter.share_out()
            self.meter.advance(min(to_s, *(inverter.next_event_s for inverter in self._inverters)))
        self.meter.advance(to_s)

    def schedule(self, at_s: float, action: Callable[[], None]) -> None:
        """`advance` will stop at this instant to do it, however long its step is."""
        heapq.heappush(self._scheduled, (at_s, next(self._serial), action))

    def command(self, device_id: str, command: Command | None) -> None:
        """Steer a device without Modbus, and so without a watchdog. None releases it."""
        if device_id not in self._meters:
            self._devices[device_id].command(command)

    def reading(self, device_id: str) -> Reading:
        """What the device would report now."""
        return (self._displays.get(device_id) or self._devices[device_id]).reading()

    def power_kw(self, device_id: str) -> float:
        """The true power, also of a device that reports none."""
        return self._metered(device_id).power_kw

    def energy_kwh(self, device_id: str) -> float:
        """The net energy consumed since the start."""
        return self._metered(device_id).energy_kwh

    def throughput_kwh(self, device_id: str) -> float:
        """The energy that has passed its terminals, in both directions."""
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

    def meter_of(self, device_id: str) -> MeterDisplay:
        """What a device shows that is itself a meter."""
        return self._displays[device_id]

    def upstream_meter(self, device_id: str) -> Meter:
        """The nearest meter that the device is behind."""
        node = self._network.node_of[device_id]
        name = node.meter or self._network.nodes[node.parent or node.name].meter
        return self._meters[name] if name else self.meter

    def _metered(self, device_id: str) -> Device | Meter:
        return self._meters.get(device_id) or self._devices[device_id]


def _build(context: DeviceContext) -> Device:
    spec = context.site.devices[context.name]
    if spec.kind not in PHYSICS:
        raise context.site.error(f"devices.{context.name}.kind", f'"{spec.kind}" has no simulator; remove this device')
    device = PHYSICS[spec.kind](spec, context)
    if not device.changes_phases:
        device.phase_shares = spec.phase_shares
    return device
