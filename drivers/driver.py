"""One device: its latest command, and how to poll and steer it. The link decides when."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import structlog

from drivers.address import Address
from drivers.blocks import BlockReader
from drivers.codec import Value
from drivers.connection import Connection, Read
from drivers.crosscheck import FLAG_FIELDS
from drivers.failures import CommandError, DeviceError, UnreachableError
from drivers.layout import Layout
from drivers.logic import LOGIC
from drivers.profile import Profile
from drivers.signals import Command, Notebook, Reading, Timer
from drivers.steering import Steering
from drivers.sunspec import Discovery

log = structlog.get_logger()

_LONGEST_WRITE_PAUSE_S = 30.0


@dataclass(frozen=True)
class Device:
    id: str
    profile: Profile
    address: Address
    rated_kw: float | None
    options: Mapping[str, object]


class Driver:
    def __init__(
        self,
        device: Device,
        connection: Connection,
        timer: Timer,
        lifetime_s: float,
        notebook: Notebook | None = None,
        dry_run: bool = False,
    ) -> None:
        self.id = device.id
        self.unit = device.profile.unit if device.address.unit is None else device.address.unit
        self.is_ready = False
        """Whether it has given a good reading since it was last lost. Only then is it commanded."""
        self.write_error: str | None = None
        self._file = device.profile.file
        self._options = device.profile.with_defaults(device.options)
        self._logic = LOGIC[self._file.logic](self._options, device.rated_kw)
        self._steering = Steering(device.id, self._file, self._logic, connection)
        self._discovery = Discovery(self.unit) if any(p.sunspec for p in self._file.points.values()) else None
        self._reader: BlockReader | None = None
        self._timer = timer
        self._lifetime_s = lifetime_s
        self._command: Command | None = None
        self._expires_s = math.inf
        self._attempt_s = math.inf
        self._write_pause_s = 0.0

    @property
    def is_held(self) -> bool:
        return self._steering.is_held

    @property
    def write_due_s(self) -> float:
        if not self.is_ready:
            return math.inf
        return min(self._attempt_s, self._expires_s, self._steering.keep_alive_due_s)

    def command(self, command: Command | None) -> bool:
        """Set or renew the command, and say whether it differs from the last."""
        if not self._file.control:
            return False
        self._expires_s = math.inf if command is None else self._timer.monotonic() + self._lifetime_s
        if command == self._command:
            return False
        self._command, self._attempt_s = command, -math.inf
        return True

    def lose(self) -> None:
        """The device may have restarted, even with other firmware: find it and take it again."""
        self.is_ready, self._reader = False, None
        self._steering.disarm()
        # After a failed write, the next attempt already has its time.
        if (self._command is not None or self.is_held) and not self.write_error:
            self._attempt_s = -math.inf

    async def poll(self, read: Read) -> Reading:
        reader = self._reader or await self._prepare(read)
        at_s = self._timer.monotonic()
        values = await reader.read(read)
        for fault in self._file.faults:
            if values.get(fault.point) in fault.values:
                raise DeviceError(fault.says)
        measured: dict[str, Any] = {
            field: self._flag(name, values[name]) if field in FLAG_FIELDS else values[name]
            for field, name in self._file.read.items()
        }
        reading = self._logic.reading(Reading(at_s, **measured))
        # A write that failed between this poll's requests may have lost the device again.
        self.is_ready = self._reader is not None
        return reading

    async def write(self, now_s: float) -> None:
        """Bring the device in line with its command. A failure ends up in `write_error`."""
        if now_s >= self._expires_s:
            log.warning("command_expired", device=self.id, after_s=self._lifetime_s)
            self.command(None)
        self._attempt_s = math.inf
        try:
            self.write_error = await self._follow(self._command, now_s)
            self._write_pause_s = 0.0
        except DeviceError as error:
            self.write_error = str(error)
            self._write_pause_s = min(2 * self._write_pause_s or 1.0, _LONGEST_WRITE_PAUSE_S)
            self._attempt_s = min(self._attempt_s, self._timer.monotonic() + self._write_pause_s)
            self._steering.disarm()
            if isinstance(error, UnreachableError):
                self.lose()

    async def release(self, read: Read) -> None:
        """Hand the device back, even if it gives no good readings."""
        if self._reader is None:
            await self._prepare(read)
        await self._steering.release()

    async def _follow(self, command: Command | None, now_s: float) -> str | None:
        """Returns the reason if the command is one that the device cannot take."""
        problem = None
        if command is not None:
            try:
                await self._steering.apply(command, now_s)
                return None
            except CommandError as error:
                problem = str(error)
                self._attempt_s = min(self._attempt_s, self._timer.monotonic() + _LONGEST_WRITE_PAUSE_S)
        # After a bad command too: nobody wants the one before it any more.
        await self._steering.release()
        return problem

    async def _prepare(self, read: Read) -> BlockReader:
        models = await self._discovery.walk(read) if self._discovery else {}
        layout = Layout(self._file, self._options, self.unit, models)
        for field, name in self._file.read.items():
            if not layout.registers[name]:
                wanted = ", ".join(self._file.points[name].sunspec)
                raise DeviceError(f"has no SunSpec point for {field} ({wanted}); check the unit id and profile")
        polled = [*self._file.read.values(), *(fault.point for fault in self._file.faults)]
        await layout.narrow(polled, read)
        await self._steering.prepare(layout, read)
        self._reader = layout.reader(layout.named(polled))
        return self._reader

    def _flag(self, name: str, state: Value) -> bool | None:
        point = self._file.points[name]
        return True if state in point.yes else False if state in point.no else None
