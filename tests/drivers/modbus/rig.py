"""A pymodbus server filled with literal words, and a fleet that runs against it on a hand-turned clock."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path

from pymodbus.constants import ExcCodes
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.mei_message import ReadDeviceInformationResponse
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from drivers.common.endpoint import Endpoint
from drivers.fleet import Fleet
from drivers.modbus.address import Address
from drivers.registry import load_profile
from drivers.signals import Command
from drivers.transport import Device

Registers = dict[int, int]


def words(runs: Mapping[int, Sequence[int]]) -> Registers:
    return {start + index: word for start, run in runs.items() for index, word in enumerate(run)}


def zeros(first: int, last: int) -> Registers:
    return dict.fromkeys(range(first, last + 1), 0)


def model(model_id: int, length: int, points: Mapping[int, Sequence[int]] | None = None) -> list[int]:
    """A SunSpec model. Offsets count from its id register."""
    registers = zeros(0, length + 1) | words({0: [model_id, length], **(points or {})})
    return list(registers.values())


def chain(*models: list[int], base: int = 40000) -> Registers:
    return words({base: [0x5375, 0x6E53, *(word for each in models for word in each), 0xFFFF, 0]})


async def until(condition: Callable[[], object]) -> None:
    async with asyncio.timeout(10):
        while not condition():
            await asyncio.sleep(0.001)


class Mock:
    """Serves only the addresses it is given, and records every request."""

    def __init__(self, units: Mapping[int, Registers]) -> None:
        self.units = units
        self.port = 0
        self.requests: list[tuple[int, int, int, int]] = []
        """Unit, function, address and count."""
        self.connections = 0
        self.silent: set[int] = set()
        self.read_only: set[int] = set()
        self.vendor: bytes | None = None
        self.on_request: Callable[[ModbusPDU], object] = lambda request: None
        self._writes: list[tuple[int, list[int]]] = []

    def writes(self) -> list[tuple[int, list[int]]]:
        """The writes since the last call."""
        writes, self._writes = self._writes, []
        return writes

    async def start(self) -> None:
        devices = [
            SimDevice(
                unit,
                [SimData(min(held), values=[0] * (max(held) - min(held) + 1), datatype=DataType.REGISTERS)],
                action=partial(self._access, held),
            )
            for unit, held in self.units.items()
        ]
        self._server = ModbusTcpServer(
            devices,
            address=("127.0.0.1", self.port),
            trace_pdu=self._trace,
            trace_packet=lambda sending, data: b"" if sending and self._is_muted(data) else data,
            trace_connect=self._count,
        )
        await self._server.serve_forever(background=True)
        self.port = self._server.transport.sockets[0].getsockname()[1]

    async def stop(self) -> None:
        await self._server.shutdown()

    def hang_up(self) -> None:
        for handler in list(self._server.active_connections.values()):
            handler.close()

    def send(self, frame: bytes) -> None:
        for handler in self._server.active_connections.values():
            handler.send(frame)

    def _is_muted(self, frame: bytes) -> bool:
        return frame[6] in self.silent

    def _count(self, connected: bool) -> None:
        self.connections += connected

    def _trace(self, sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        if not sending:
            self.requests.append((pdu.dev_id, pdu.function_code, pdu.address, pdu.count))
            self.on_request(pdu)
        elif isinstance(pdu, ReadDeviceInformationResponse):
            # pymodbus keeps one identity for the whole process, so each mock supplies its own here.
            if self.vendor is None:
                return ExceptionResponse(43, 1, device_id=pdu.dev_id, transaction=pdu.transaction_id)
            pdu.information = {0: self.vendor}
        return pdu

    async def _access(self, held, function, first, address, count, served, written) -> ExcCodes | None:
        span = range(address, address + count)
        if any(each not in held or (written and each in self.read_only) for each in span):
            return ExcCodes.ILLEGAL_ADDRESS
        if written:
            self._writes.append((address, list(written)))
            held.update(zip(span, written, strict=True))
        served[address - first : address - first + count] = [held[each] for each in span]
        return None


class Rig:
    """Is also the fleet's timer. Time moves only in `advance`, while every link is waiting."""

    def __init__(self) -> None:
        self.now_s = 1000.25
        self._mocks: list[Mock] = []
        self._waiting: dict[asyncio.Event, float] = {}
        self._commands: dict[str, Command | None] = {}
        self._task: asyncio.Task[None] | None = None

    def monotonic(self) -> float:
        return self.now_s

    async def wait(self, event: asyncio.Event, timeout_s: float) -> None:
        self._waiting[event] = due_s = self.now_s + timeout_s
        try:
            while not event.is_set() and self.now_s < due_s:
                await asyncio.sleep(0)
        finally:
            del self._waiting[event]

    async def serve(self, registers: Registers, **more_units: Registers) -> Mock:
        """`registers` are unit 1's. Name others as `unit_2`."""
        mock = Mock({1: registers} | {int(key.removeprefix("unit_")): held for key, held in more_units.items()})
        await mock.start()
        self._mocks.append(mock)
        return mock

    async def start(self, *devices: Device, period_s: float = 1.0, **settings) -> None:
        """`settings` are the fleet's: `state_store` and `dry_run`."""
        self.fleet = Fleet(devices, self, period_s, **settings)
        self._links = len(self.fleet._transports)
        self._task = asyncio.create_task(self.fleet.run())
        await self.settle()

    async def run_one(self, profile: str, registers: Registers, period_s: float = 1.0, **settings) -> Mock:
        """Serve and drive one device, whose id is "it"."""
        mock = await self.serve(registers)
        await self.start(device("it", profile, mock, **settings), period_s=period_s)
        return mock

    async def command(self, command: Command | None, device_id: str = "it") -> None:
        self._commands[device_id] = command
        self.fleet.command(device_id, command)
        await self.settle()

    async def advance(self, seconds: float, renew: bool = True) -> None:
        end_s = self.now_s + seconds
        while self.now_s < end_s:
            self.now_s = min(end_s, *self._waiting.values())
            if renew:
                for device_id, command in self._commands.items():
                    self.fleet.command(device_id, command)
            await self.settle()

    async def settle(self) -> None:
        async with asyncio.timeout(10):
            while sum(not e.is_set() and due_s > self.now_s for e, due_s in self._waiting.items()) < self._links:
                if self._task.done():
                    await self._task
                await asyncio.sleep(0)

    async def stop(self) -> None:
        if self._task:
            self.fleet.stop()
            await self._task

    async def close(self) -> None:
        await self.stop()
        for mock in self._mocks:
            await mock.stop()


def device(
    device_id: str,
    profile: str,
    mock: Mock,
    unit: int | None = None,
    rated_kw: float | None = None,
    **options,
) -> Device:
    address = Address(Endpoint("127.0.0.1", mock.port), unit)
    return Device(device_id, load_profile(profile, Path()), address, rated_kw, options)


def heater() -> Registers:
    """A my-PV drawing 1500 W at 55.0 °C, with a power timeout of 30 s."""
    return words({1000: [1500, 550, 600, 2, 30]})
