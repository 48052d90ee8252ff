"""Puts the simulated devices at their Modbus addresses."""

import asyncio
import errno
import os
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from controller.domain.clock import Clock
from controller.site.model import Site
from drivers.common.endpoint import Endpoint
from drivers.modbus.address import Address, SerialPort
from simulators.devices.faults import Fault, check_faults
from simulators.devices.injector import Injector
from simulators.devices.modbus.lines import Line, Peer, terminal, why_no_terminal
from simulators.devices.modbus.registers.catalogue import build_register_map, has_own_profile
from simulators.devices.modbus.unit import LinkFaults, Unit
from simulators.physics.world import World

_FREE_PORT = Address(Endpoint("127.0.0.1", 0), None)
# Moving the world costs time for each device, so a large one may lag behind a real clock by this much for each.
_LAG_S_PER_DEVICE = 1e-4
_LARGE_SITE = 50


@dataclass(frozen=True, slots=True)
class _Group:
    """The devices that share an endpoint or a bus, each with its units."""

    address: Address
    devices: dict[str, list[Unit]] = field(default_factory=dict)

    @property
    def key(self) -> str:
        return f"devices.{next(iter(self.devices))}.modbus"

    @property
    def units(self) -> dict[int, Unit]:
        return {unit.number: unit for units in self.devices.values() for unit in units}


class Servers(dict[str, Address]):
    """The address of each device that is being served, and the means to inject faults into them."""

    def __init__(self, site: Site, world: World, clock: Clock) -> None:
        self._site, self._world, self._clock = site, world, clock
        self._units: dict[str, list[Unit]] = {}
        self._injectors: dict[str, Injector] = {}
        is_large = clock.is_real and len(site.devices) > _LARGE_SITE
        self._lag_s = _LAG_S_PER_DEVICE * len(site.devices) if is_large else 0.0

    def inject(self, *faults: Fault) -> None:
        """Their `start_s` counts from now. Raises InputError."""
        check_faults(faults, self._site)
        now_s = self._clock.now()
        for fault in faults:
            self._injectors[fault.device].schedule(fault, now_s)
        self._world.advance(now_s)

    def flash_writes(self, device_id: str) -> Counter[int]:
        """How often each of the device's flash registers has been written, by address."""
        return sum((unit.registers.flash_writes for unit in self._units[device_id]), Counter())

    def _catch_up(self) -> None:
        if (now_s := self._clock.now()) >= self._world.at_s + self._lag_s:
            self._world.advance(now_s)

    async def _open(self, group: _Group, stack: AsyncExitStack) -> None:
        line = Line(group.units, group.address.framing, self._catch_up)
        place = group.address.endpoint
        try:
            if isinstance(place, SerialPort):
                stack.enter_context(terminal(line, Path(place.path)))
            else:
                server = await asyncio.get_running_loop().create_server(partial(Peer, line), place.host, place.port)
                stack.callback(line.hang_up)
                stack.callback(server.close)
                if not server.sockets:  # some versions of asyncio skip a socket that cannot be made
                    raise OSError("no socket could be opened; check the host, and `ulimit -n`")
                place = Endpoint(place.host, server.sockets[0].getsockname()[1])
        except OSError as error:
            raise self._site.error(group.key, _why_not_open(place, error)) from None
        for device_id, units in group.devices.items():
            own = _address_of(self._site, device_id) or group.address
            self[device_id] = replace(own, endpoint=place, unit=units[0].number, framing=line.framing)
            self._units[device_id] = units
            self._injectors[device_id] = Injector(self._world, line, units)


@asynccontextmanager
async def serve(
    site: Site,
    world: World,
    clock: Clock,
    *,
    free_ports: bool = False,
    any_host: bool = False,
    faults: Sequence[Fault] = (),
) -> AsyncIterator[Servers]:
    """Serve every device but those with a profile file of the user's own, or raise InputError.

    With `free_ports` each device gets a Modbus TCP port of its own on loopback. Otherwise it is
    served at its `modbus` address, which must be on loopback unless `any_host`.
    """
    devices = {name: _units(site, world, name) for name in site.devices if not has_own_profile(site, name)}
    if free_ports:
        groups = [_Group(_FREE_PORT, {name: units}) for name, units in devices.items()]
    else:
        groups = _by_endpoint(site, devices, any_host)
    servers = Servers(site, world, clock)
    async with AsyncExitStack() as stack:
        for group in groups:
            await servers._open(group, stack)
        if faults:
            servers.inject(*faults)
        yield servers


def allow_many_sockets() -> None:
    """Raise the limit on open files: each port takes two or more, and many systems start with 1024."""
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, hard), hard))


def _address_of(site: Site, device_id: str) -> Address | None:
    address = site.devices[device_id].modbus
    return address if isinstance(address, Address) else None


def _units(site: Site, world: World, device_id: str) -> list[Unit]:
    """A device's units. The one that its address names comes first."""
    registers = build_register_map(site, world, device_id)
    address = _address_of(site, device_id)
    main_number = registers.default_unit if address is None or address.unit is None else address.unit
    faults = LinkFaults()
    units = [Unit(device_id, main_number, registers, faults)]
    for option, (number, companion) in registers.companions.items():
        if number == main_number:
            raise site.error(f"devices.{device_id}.options.{option}", f"{number} is the unit in `modbus`; set another")
        units.append(Unit(device_id, number, companion, faults))
    return units


def _by_endpoint(site: Site, devices: Mapping[str, list[Unit]], any_host: bool) -> list[_Group]:
    groups: dict[str, _Group] = {}
    for device_id, units in devices.items():
        key = f"devices.{device_id}.modbus"
        address = _address_of(site, device_id)
        if address is None:
            raise site.error(key, 'is missing; add one such as modbus = "tcp://127.0.0.1:5020/1"')
        place = address.endpoint
        if isinstance(place, SerialPort):
            if problem := why_no_terminal(Path(place.path)):
                raise site.error(key, problem)
        elif not (any_host or place.is_loopback):
            advice = "use 127.0.0.1, or pass --any-host to let other machines steer the simulators"
            raise site.error(key, f"{place.host} is not a loopback address; {advice}")
        group = groups.setdefault(str(place), _Group(address))
        if group.address.framing != address.framing:
            raise site.error(key, f"{group.key} has this port with another framing; use one of tcp:// and rtu+tcp://")
        taken = group.units
        keys = [key, *(f"devices.{device_id}.options.{option}" for option in units[0].registers.companions)]
        for unit, own_key in zip(units, keys, strict=True):
            if other := taken.get(unit.number):
                problem = f"{other.device_id} has this address already (unit {unit.number}); change the port or unit"
                raise site.error(own_key, problem)
        group.devices[device_id] = units
    return list(groups.values())


def _why_not_open(place: Endpoint | SerialPort, error: OSError) -> str:
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    if error.errno == errno.EMFILE:
        return f"cannot open {place} ({cause}); raise `ulimit -n`, or put several units on one port"
    if isinstance(place, SerialPort):
        return f"cannot make a link at {place} ({cause}); name a path in a folder that exists and that you may write to"
    if error.errno == errno.EADDRINUSE:
        return f"{place} is in use; stop what listens there, or choose another port"
    return f"cannot listen on {place} ({cause}); use an address of this machine and a port above 1023"
