"""Modbus units written without pymodbus, behind a pseudo-terminal or a socket, whose replies a test can spoil."""

import asyncio
import os
import struct
import tty
from contextlib import suppress
from pathlib import Path

from drivers.modbus.address import Address
from drivers.registry import load_profile
from drivers.transport import Device


def with_crc(frame: bytes) -> bytes:
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + crc.to_bytes(2, "little")


def answer(registers, pdu: bytes) -> bytes:
    """Serves holding registers, and says that it is the simulator."""
    function = pdu[0]
    if function == 43:
        return bytes.fromhex("2b 0e 01 83 00 00 01 00 12") + b"Gridkeel simulator"
    if function not in (3, 6, 16):
        return bytes([function | 0x80, 1])
    address, count = struct.unpack(">HH", pdu[1:5])
    span = range(address, address + (1 if function == 6 else count))
    if any(each not in registers for each in span):
        return bytes([function | 0x80, 2])
    if function == 3:
        return bytes([3, 2 * count]) + struct.pack(f">{count}H", *(registers[each] for each in span))
    registers.update(zip(span, [count] if function == 6 else struct.unpack(f">{count}H", pdu[6:]), strict=True))
    return pdu[:5]


class Bus:
    """`scheme` is rtu, rtu+tcp or tcp. A unit that is not in `units` says nothing."""

    def __init__(self, scheme: str, folder: Path, units) -> None:
        self.scheme, self.units, self.path = scheme, units, folder / "ttyUSB0"
        self.frames: list[bytes] = []
        self.requests: list[tuple[int, int]] = []
        """Unit and function."""
        self.spoil = lambda reply: reply
        self.on_request = lambda unit: None
        self.connections, self.max_sockets = 0, 0
        self._port, self._sockets, self._ends, self._server = 0, [], [], None

    def address(self, unit: int = 1, **settings) -> Address:
        place = self.path if self.scheme == "rtu" else f"127.0.0.1:{self._port}"
        query = "&".join(f"{key}={value}" for key, value in {"unit": unit, **settings}.items())
        return Address.parse(f"{self.scheme}://{place}?{query}")

    def heater(self, device_id: str = "it", unit: int = 1, **settings) -> Device:
        return Device(device_id, load_profile("mypv-elwa2", Path()), self.address(unit, **settings), None, {})

    async def plug(self) -> None:
        loop = asyncio.get_running_loop()
        if self.scheme == "rtu":
            self._ends = master, slave = os.openpty()
            tty.setraw(slave)
            self.path.symlink_to(os.ttyname(slave))
            loop.add_reader(master, lambda: self.take(os.read(master, 512)))
        else:
            self._server = await loop.create_server(lambda: _Socket(self), "127.0.0.1", self._port)
            self._port = self._server.sockets[0].getsockname()[1]

    def unplug(self) -> None:
        if self._ends:
            asyncio.get_running_loop().remove_reader(self._ends[0])
            self.path.unlink()
        for end in self._ends:
            os.close(end)
        if self._server:
            self._server.close()
        for transport in self._sockets:
            transport.abort()
        self._ends = []

    def send(self, data: bytes) -> None:
        with suppress(IndexError):  # nobody is connected
            os.write(self._ends[0], data) if self._ends else self._sockets[-1].write(data)

    def take(self, frame: bytes) -> None:
        unit, pdu = (frame[6], frame[7:]) if self.scheme == "tcp" else (frame[0], frame[1:-2])
        self.frames.append(frame)
        self.requests.append((unit, pdu[0]))
        self.on_request(unit)
        if unit in self.units:
            reply = bytes([unit]) + answer(self.units[unit], pdu)
            header = frame[:4] + len(reply).to_bytes(2)
            self.send(self.spoil(header + reply if self.scheme == "tcp" else with_crc(reply)))


class _Socket(asyncio.Protocol):
    def __init__(self, bus: Bus) -> None:
        self.bus, self.data_received = bus, bus.take

    def connection_made(self, transport) -> None:
        self.transport = transport
        self.bus._sockets.append(transport)
        self.bus.connections += 1
        self.bus.max_sockets = max(self.bus.max_sockets, len(self.bus._sockets))

    def connection_lost(self, error) -> None:
        self.bus._sockets.remove(self.transport)
