"""One request at a time on a wire: when to send it, and how long to wait for its reply."""

import asyncio
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import astuple, dataclass

from drivers.common.endpoint import Endpoint
from drivers.failures import UnreachableError
from drivers.modbus.address import Framing, SerialPort
from drivers.modbus.framing import Reply, RtuFraming, TcpFraming
from drivers.modbus.pdu import EXCEPTION, Request
from drivers.modbus.wire import SocketWire, Wire

_GATEWAY_EXCEPTIONS = (b"\x0a", b"\x0b")  # no path to the unit, and no answer from it
# The speed behind a transparent gateway is unknown, so take the commonest.
_GATEWAY_BUS = SerialPort("", 9600, "E")
_GAP_CHARACTERS = 3.5
_SHORTEST_GAP_S = 0.00175
_MIN_CONNECT_TIMEOUT_S = 1.0
_MIN_PATIENCE_S = 0.2
_RECONSIDER_S = 0.02
_SLOWEST_DECAY = 0.95  # with each reply


@dataclass(frozen=True, slots=True)
class Pace:
    """The timing that a unit needs. See `[modbus]` in a profile."""

    timeout_s: float = 1.0
    pause_s: float = 0.0
    connect_delay_s: float = 0.0

    @classmethod
    def slowest(cls, paces: Iterable["Pace"]) -> "Pace":
        return cls(*map(max, zip(*map(astuple, paces), strict=True)))


@dataclass(slots=True)
class _Unit:
    pace: Pace
    asked_s: float = -math.inf
    slowest_s: float = 0.0
    """Its slowest recent reply, late ones included."""
    is_silent: bool = False


class Exchange:
    """Sends requests and waits for their replies, one at a time.

    It never retries or reconnects by itself, because the link must know when a device may have restarted.
    Its times are real, also under a simulated clock.
    """

    def __init__(self, endpoint: Endpoint | SerialPort, framing: Framing, paces: Mapping[int, Pace]) -> None:
        self.endpoint = endpoint
        self.pace = Pace.slowest(paces.values())
        """For the connection as a whole, and for units that have none of their own."""
        self.unanswered = 0
        """Requests in a row that met silence."""
        self.has_answered = False
        """Whether any unit has answered since the connection was opened."""
        self.should_stop_waiting: Callable[[int, float], bool] = lambda unit, waited_s: False
        """Whether to stop waiting for a unit before its timeout. Asked once it is well past its usual time."""
        self._framing = RtuFraming() if framing == "rtu" else TcpFraming()
        self._character_s = self._gap_s = 0.0
        if framing == "rtu":
            self._character_s = (endpoint if isinstance(endpoint, SerialPort) else _GATEWAY_BUS).character_s
            self._gap_s = max(_GAP_CHARACTERS * self._character_s, _SHORTEST_GAP_S)
        self._units = {unit: _Unit(pace) for unit, pace in paces.items()}
        self._wire: Wire | None = None
        self._why_closed = f"not connected to {endpoint}"
        self._lock = asyncio.Lock()
        self._heard_s = -math.inf
        self._pause_s = 0.0
        self._has_stray_bytes = False
        self._is_awaited: Callable[[Reply], bool] = lambda reply: False
        self._reply: bytes | None = None
        self._woken: asyncio.Future[None] | None = None

    @property
    def is_open(self) -> bool:
        return self._wire is not None

    @property
    def is_local(self) -> bool:
        """Whether it is open to a program on this machine: over loopback, or a pseudo-terminal."""
        return self._wire is not None and self._wire.is_local

    def is_silent(self, unit: int) -> bool:
        """Whether its last request went unanswered."""
        return self._unit(unit).is_silent

    async def open(self) -> None:
        self.close()
        self.unanswered = 0
        self.has_answered = False
        self._framing.restart()
        if isinstance(self.endpoint, SerialPort):
            from drivers.modbus.serial_wire import SerialWire  # most sites have no serial port

            self._wire = SerialWire(self.endpoint, self._receive, self._disconnect)
        else:
            self._wire = wire = SocketWire(self.endpoint, self._receive, self._disconnect)
            try:
                await wire.connect(max(self.pace.timeout_s, _MIN_CONNECT_TIMEOUT_S))
            except BaseException:
                self.close()
                raise
        if self.pace.connect_delay_s:
            await asyncio.sleep(self.pace.connect_delay_s)

    def close(self) -> None:
        self._disconnect(f"not connected to {self.endpoint}")

    async def wait_for_quiet(self, unit: int) -> None:
        """Wait until the line has been quiet for long enough, though not for ever on a noisy line."""
        pace = self._unit(unit).pace
        if quiet_s := max(self._gap_s, self._pause_s, pace.pause_s):
            now = asyncio.get_running_loop().time
            end_s = now() + quiet_s + pace.timeout_s
            while (left_s := min(self._heard_s + quiet_s, end_s) - now()) > 0:
                await asyncio.sleep(left_s)

    async def ask(self, request: Request) -> bytes:
        """The reply's PDU, which may be a refusal. Raises UnreachableError."""
        async with self._lock:
            for marker in self._framing.markers(request, asyncio.get_running_loop().time()):
                await self._exchange(marker, is_marker=True)
            if self._framing.is_confusable(request):
                raise self._no_answer(request.unit)
            return await self._exchange(request)

    async def _exchange(self, request: Request, is_marker: bool = False) -> bytes:
        await self.wait_for_quiet(request.unit)
        if self._wire is None:
            raise UnreachableError(self._why_closed)
        unit = self._unit(request.unit)
        unit.asked_s = asyncio.get_running_loop().time()
        frame = self._framing.frame(request, unit.asked_s)
        self._reply = None
        self._has_stray_bytes = False
        self._pause_s = unit.pace.pause_s
        # A marker is done once any reply of its shape arrives, even one to an earlier marker.
        self._is_awaited = lambda r: r.is_answer or (is_marker and r.unit == request.unit and request.may_get(r.pdu))
        self._wire.send(frame)
        reply = await self._wait(request, len(frame) + request.reply_size + self._framing.overhead)
        if reply is None and not self.is_open:
            raise UnreachableError(self._why_closed)
        self.unanswered = self.unanswered + 1 if reply is None else 0
        self.has_answered |= reply is not None
        unit.is_silent = reply is None or bool(reply[0] & EXCEPTION and reply[1:] in _GATEWAY_EXCEPTIONS)
        if reply is None or unit.is_silent:
            raise self._no_answer(request.unit)
        return reply

    async def _wait(self, request: Request, characters: int) -> bytes | None:
        loop = asyncio.get_running_loop()
        unit = self._unit(request.unit)
        start_s = unit.asked_s + characters * self._character_s
        end_s = start_s + unit.pace.timeout_s
        check_s = start_s + max(_MIN_PATIENCE_S, 2 * unit.slowest_s)
        while self._reply is None and self.is_open:
            self._woken = loop.create_future()
            alarm = loop.call_at(min(check_s, end_s), self._wake)
            try:
                await self._woken
            finally:
                alarm.cancel()
            now_s = loop.time()
            if self._reply is None and (now_s >= end_s or self.should_stop_waiting(request.unit, now_s - start_s)):
                break
            check_s = now_s + _RECONSIDER_S
        return self._reply

    def _receive(self, data: bytes) -> None:
        self._heard_s = asyncio.get_running_loop().time()
        self._has_stray_bytes = True
        try:
            for reply in self._framing.replies(data):
                self._has_stray_bytes = False
                if (unit := self._units.get(reply.unit)) is not None:
                    taken_s = min(self._heard_s - unit.asked_s, unit.pace.timeout_s)
                    unit.slowest_s = max(taken_s, _SLOWEST_DECAY * unit.slowest_s)
                if self._reply is None and self._is_awaited(reply):
                    self._reply = reply.pdu
                    self._wake()
        except UnreachableError as error:
            self._disconnect(f"{self.endpoint} {error}")

    def _disconnect(self, why: str) -> None:
        self._why_closed = why
        wire, self._wire = self._wire, None
        if wire is not None:
            wire.close()
        self._wake()

    def _wake(self) -> None:
        if self._woken is not None and not self._woken.done():
            self._woken.set_result(None)

    def _unit(self, number: int) -> _Unit:
        return self._units.get(number) or self._units.setdefault(number, _Unit(self.pace))

    def _no_answer(self, unit: int) -> UnreachableError:
        where = f"unit {unit} at {self.endpoint}"
        if isinstance(self._framing, TcpFraming):
            return UnreachableError(f"no answer from {where}; check the unit id and wiring")
        if isinstance(self.endpoint, SerialPort):
            settings = f"that the device is set to {self.endpoint.settings}"
        else:
            settings = "the gateway's baud and parity, and that it is transparent (otherwise use tcp://)"
        if self._has_stray_bytes:
            causes = "the termination, that no two units share an id"
            return UnreachableError(f"garbled answer from {where}; check {causes}, and {settings}")
        return UnreachableError(f"no answer from {where}; check the unit id, the A and B wires, and {settings}")
