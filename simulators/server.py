"""Puts the simulated devices behind Modbus TCP servers."""

import asyncio
import errno
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from typing import cast

from pymodbus import ModbusDeviceIdentification
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from controller.clock import Clock
from controller.site.model import Site
from drivers.address import Address, Endpoint
from simulators.registers.catalogue import build_face
from simulators.registers.face import VENDOR, WRITE_ONE, Face, RefusalError
from simulators.world import World

_FREE_PORT = Endpoint("127.0.0.1", 0)
_IDENTITY = ModbusDeviceIdentification(  # type: ignore[no-untyped-call]
    info_name={"VendorName": VENDOR, "ProductCode": "gridkeel", "MajorMinorRevision": "1"}
)


@dataclass(frozen=True, slots=True)
class _Unit:
    device_id: str
    number: int
    face: Face


class _Server(ModbusTcpServer):
    async def bind(self) -> int:
        """Start to listen and return the port. Unlike `listen`, this lets the OSError tell the cause."""
        self.is_listener = True
        self.transport = await self.call_create()
        return int(cast(asyncio.Server, self.transport).sockets[0].getsockname()[1])


@asynccontextmanager
async def serve(
    site: Site, world: World, clock: Clock, *, free_ports: bool = False, any_host: bool = False
) -> AsyncIterator[Mapping[str, Address]]:
    """Serve every device and yield its address, or raise InputError.

    With `free_ports` each device gets a loopback port of its own. Otherwise it is served at its
    `modbus` address, which must be on loopback unless `any_host`.
    """
    units = [_unit(site, world, device_id) for device_id in site.devices]
    groups = [(_FREE_PORT, [unit]) for unit in units] if free_ports else _by_endpoint(site, units, any_host)
    addresses: dict[str, Address] = {}
    async with AsyncExitStack() as stack:
        for endpoint, behind in groups:
            server = _Server(
                [_sim_device(unit, world, clock) for unit in behind],
                address=(endpoint.host, endpoint.port),
                identity=_IDENTITY,
            )
            stack.push_async_callback(server.shutdown)
            try:
                bound = Endpoint(endpoint.host, await server.bind())
            except OSError as error:
                key = f"devices.{behind[0].device_id}.modbus"
                raise site.error(key, _why_not_bound(endpoint, error)) from None
            addresses.update({unit.device_id: Address(bound, unit.number) for unit in behind})
        yield {device_id: addresses[device_id] for device_id in site.devices}


def _unit(site: Site, world: World, device_id: str) -> _Unit:
    face, address = build_face(site, world, device_id), site.devices[device_id].modbus
    number = face.default_unit if address is None or address.unit is None else address.unit
    return _Unit(device_id, number, face)


def _by_endpoint(site: Site, units: list[_Unit], any_host: bool) -> list[tuple[Endpoint, list[_Unit]]]:
    groups: dict[Endpoint, list[_Unit]] = {}
    for unit in units:
        key, address = f"devices.{unit.device_id}.modbus", site.devices[unit.device_id].modbus
        if address is None:
            raise site.error(key, 'is missing; add one such as modbus = "tcp://127.0.0.1:5020/1"')
        if not (any_host or address.endpoint.is_loopback):
            mend = "use 127.0.0.1, or pass --any-host to let other machines steer the simulators"
            raise site.error(key, f"{address.endpoint.host} is not a loopback address; {mend}")
        behind = groups.setdefault(address.endpoint, [])
        for other in behind:
            if other.number == unit.number:
                raise site.error(key, f"{other.device_id} has this address already; change the port or unit")
        behind.append(unit)
    return list(groups.items())


def _why_not_bound(endpoint: Endpoint, error: OSError) -> str:
    if error.errno == errno.EADDRINUSE:
        return f"{endpoint} is in use; stop what listens there, or choose another port"
    mend = "use an address of this machine and a port above 1023"
    return f"cannot listen on {endpoint} ({error.strerror or error}); {mend}"


def _sim_device(unit: _Unit, world: World, clock: Clock) -> SimDevice:
    """pymodbus refuses the addresses that do not exist. Every other request comes to `answer`."""
    face = unit.face

    async def answer(
        function: int,
        first_address: int,
        address: int,
        count: int,
        registers: list[int],
        written: list[int] | list[bool] | None,
    ) -> ExcCodes | None:
        if function not in face.functions:
            return ExcCodes.ILLEGAL_FUNCTION
        if function == WRITE_ONE and written is None:
            return None  # pymodbus reads back for its reply, which must echo what was written
        world.advance(clock.now())
        try:
            if written is None:
                offset = address - first_address
                registers[offset : offset + count] = face.read(address, count)
            else:
                face.write(address, written)
        except RefusalError as refusal:
            return refusal.code
        return None

    blocks = [SimData(span.start, count=len(span), datatype=DataType.REGISTERS) for span in face.spans]
    return SimDevice(unit.number, blocks, action=answer)
