"""How requests reach the simulated units: Modbus TCP, RTU over TCP, and RTU on a pseudo-terminal."""

import asyncio
import os
import re
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerRTU

from drivers.modbus.address import Framing
from simulators.devices.modbus.registers.register_map import Function
from simulators.devices.modbus.unit import Unit, refusal

_MBAP = struct.Struct(">HHHB")
_LONGEST_FRAME = 256
_GAP_S = 0.2  # ends an unfinished RTU frame; a real bus needs 3.5 characters, but its sender has a UART
_PSEUDO_TERMINAL = re.compile(r"/dev/(pts/|ttys)\d+")


class Line:
    """An endpoint or a bus, with the units on it."""

    def __init__(self, units: Mapping[int, Unit], framing: Framing, catch_up: Callable[[], None]) -> None:
        self.units, self.framing, self.catch_up = units, framing, catch_up
        self.peers: set[Peer] = set()
        self.is_direct = framing == "tcp" and len({unit.device_id for unit in units.values()}) == 1
        """Whether connections end at the device itself, and not at a gateway."""

    def hang_up(self) -> None:
        for peer in list(self.peers):
            peer.hang_up()


class Peer(asyncio.Protocol):
    """One client: a connection or, given `send`, the master of a serial bus."""

    def __init__(self, line: Line, send: Callable[[bytes], None] | None = None) -> None:
        self._line, self._send = line, send
        self._transport: asyncio.Transport | None = None
        self._buffer = b""
        self._received_s = 0.0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._send = self._transport.write
        line = self._line
        line.peers.add(self)
        if line.is_direct and any(len(line.peers) > unit.registers.max_connections for unit in line.units.values()):
            self.hang_up()

    def connection_lost(self, exc: Exception | None) -> None:
        self.silence()

    def eof_received(self) -> None:
        self.silence()

    def silence(self) -> None:
        """Nothing more is answered, not even what is under way."""
        self._line.peers.discard(self)
        self._send, self._buffer = None, b""

    def hang_up(self) -> None:
        """A serial bus has no connection to end."""
        if self._transport:
            self.silence()
            self._transport.abort()

    def data_received(self, data: bytes) -> None:
        if self._line.framing == "tcp":
            self._buffer += data
            self._take_tcp()
        else:
            starts_a_frame = time.monotonic() - self._received_s > _GAP_S
            self._buffer = data if starts_a_frame else self._buffer + data
            self._received_s = time.monotonic()
            self._take_rtu()

    def _take_tcp(self) -> None:
        while len(self._buffer) >= _MBAP.size:
            transaction, protocol, length, number = _MBAP.unpack_from(self._buffer)
            if protocol or not 2 <= length <= _LONGEST_FRAME:
                self.hang_up()
                return
            end = _MBAP.size - 1 + length
            if len(self._buffer) < end:
                return
            request, self._buffer = self._buffer[_MBAP.size : end], self._buffer[end:]
            self._serve(number, request, partial(_tcp_frame, transaction, number))

    def _take_rtu(self) -> None:
        while len(self._buffer) >= (size := _rtu_size(self._buffer)):
            frame, self._buffer = self._buffer[:size], self._buffer[size:]
            if frame == _rtu_frame(frame[0], frame[1:-2]):
                self._serve(frame[0], frame[1:-2], partial(_rtu_frame, frame[0]))
            else:
                self._buffer = b""

    def _serve(self, number: int, request: bytes, frame: Callable[[bytes], bytes]) -> None:
        self._line.catch_up()
        unit = self._line.units.get(number)
        if self._send is None:  # a fault that has just come due has ended this connection
            return
        if unit is None:
            if self._line.framing == "tcp":
                self._reply(frame(refusal(request[0], ExcCodes.GATEWAY_NO_RESPONSE)))
        elif unit.faults.hangs_up:
            self.hang_up()
        elif unit.faults.is_silent:
            return
        elif unit.faults.delay_s:  # in real time, as the client's timeout is
            asyncio.get_running_loop().call_later(unit.faults.delay_s, self._reply, frame(unit.answer(request)))
        else:
            self._reply(frame(unit.answer(request)))

    def _reply(self, frame: bytes) -> None:
        if self._send:
            self._send(frame)


def _tcp_frame(transaction: int, number: int, content: bytes) -> bytes:
    return _MBAP.pack(transaction, 0, len(content) + 1, number) + content


def _rtu_frame(number: int, content: bytes) -> bytes:
    body = bytes((number,)) + content
    return body + FramerRTU.compute_CRC(body).to_bytes(2, "big")


def _rtu_size(head: bytes) -> int:
    """The length of the request that starts with `head`, as far as can be told yet."""
    function = head[1] if len(head) > 1 else 0
    if function in (Function.WRITE_COILS, Function.WRITE_MANY):
        byte_count = head[6] if len(head) > 6 else 0
        return 9 + byte_count
    if function == Function.IDENTIFY:
        return 7
    return 8 if function <= Function.WRITE_ONE else max(len(head), 4)


def why_no_terminal(path: Path) -> str | None:
    """Why no link to a pseudo-terminal may be made at `path`, and what to do; or None."""
    advice = 'name a new path, such as "rtu:///tmp/gridkeel-bus?baud=9600&unit=1"'
    if Path(os.path.realpath(path.parent), path.name).is_relative_to("/dev"):
        return f"{path} is under /dev, where the real ports are; to simulate the bus, {advice}"
    if os.path.lexists(path) and not _is_stale_link(path):
        return f"{path} exists, and is not a link that a stopped simulator left; stop what uses it, or {advice}"
    return None


def _is_stale_link(path: Path) -> bool:
    """Its terminal is gone, or is younger than the link, which means that the number was given out again."""
    if not (path.is_symlink() and _PSEUDO_TERMINAL.fullmatch(str(path.readlink()))):
        return False
    return not path.exists() or path.stat().st_ctime_ns > path.lstat().st_mtime_ns


@contextmanager
def terminal(line: Line, path: Path) -> Iterator[None]:
    """Serve a bus on a pseudo-terminal, to which `path` links meanwhile. Raises OSError."""
    import tty  # not on every platform

    loop = asyncio.get_running_loop()
    with ExitStack() as stack:
        if _is_stale_link(path):
            path.unlink()
        ours, theirs = os.openpty()
        stack.callback(os.close, ours)
        stack.callback(os.close, theirs)  # held open, so that a client may come and go
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        path.symlink_to(target := os.ttyname(theirs))
        stack.callback(_remove_link, path, target)

        def send(frame: bytes) -> None:
            with suppress(BlockingIOError):  # nobody is listening
                os.write(ours, frame)

        def receive() -> None:
            with suppress(BlockingIOError):
                peer.data_received(os.read(ours, 4096))

        peer = Peer(line, send)
        stack.callback(peer.silence)
        loop.add_reader(ours, receive)
        stack.callback(loop.remove_reader, ours)
        yield


def _remove_link(path: Path, target: str) -> None:
    with suppress(OSError):
        if str(path.readlink()) == target:
            path.unlink()
