"""One device: its latest command, and how to poll and steer it. The link decides when."""

import math
from dataclasses import replace

import structlog

from drivers.expiry import ExpiringCommand
from drivers.failures import CommandError, DeviceError, UnreachableError
from drivers.modbus.codec import Read
from drivers.modbus.connection import Connection
from drivers.modbus.device import ModbusDevice, unit_of
from drivers.modbus.layout import Layout
from drivers.modbus.logic import LOGIC
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.sampler import Sampler
from drivers.modbus.steering import Steering
from drivers.modbus.sunspec import Discovery
from drivers.modbus.writer import Writer
from drivers.plausibility import Plausibility
from drivers.signals import Command, DeviceStateStore, Reading, Timer

log = structlog.get_logger()

_FIRST_WRITE_PAUSE_S = 1.0
_LONGEST_WRITE_PAUSE_S = 30.0


class Driver:
    """Polls one Modbus device and keeps it under its latest command, over a connection that it may share."""

    def __init__(
        self,
        device: ModbusDevice,
        connection: Connection,
        timer: Timer,
        lifetime_s: float,
        state_store: DeviceStateStore | None = None,
        dry_run: bool = False,
    ) -> None:
        self.id = device.id
        self.unit = unit_of(device)
        self.is_ready = False
        """Whether it has given a good reading since it was last lost. Only then is it commanded."""
        self.write_error: str | None = None
        self._file = device.profile.file
        self._options = device.profile.with_defaults(device.options)
        self._memory = memory = DeviceMemory(device.id, self._file, timer, state_store, dry_run)
        self._logic = LOGIC[self._file.logic](self._options, device.rated_kw, memory.history)
        writer = Writer(device.id, self._file, self._logic, connection, memory, dry_run)
        self._steering = Steering(device.id, self._file, self._logic, writer, memory)
        self._plausibility = Plausibility(device.id, self._file.kind, device.rated_kw)
        self._discovery = Discovery(self.unit) if self._file.uses_sunspec else None
        self._sampler: Sampler | None = None
        self._timer = timer
        self._wanted = ExpiringCommand(device.id, timer, lifetime_s)
        self._attempt_s = math.inf
        """When to write a new command, or to try a failed one again."""
        self._write_pause_s = 0.0
        if memory.is_held:
            log.warning("device_left_held", device=self.id, remedy="it is released or taken again once it answers")
            self._logic.advance(None, timer.monotonic())
            self._wanted.inherit()

    @property
    def is_held(self) -> bool:
        """Whether it needs a release. One that an occupant has taken over does not."""
        return self._memory.is_held and not self._steering.is_overridden(self._timer.monotonic())

    @property
    def write_due_s(self) -> float:
        if not self.is_ready:
            return math.inf
        return min(self._attempt_s, self._wanted.expires_s, self._steering.due_s)

    def command(self, command: Command | None) -> bool:
        """Set or renew the command, and say whether it differs from the last."""
        if not self._file.control or not self._wanted.set(command):
            return False
        self._attempt_s = -math.inf
        return True

    def mark_lost(self) -> None:
        """The device may have restarted, even with other firmware: find it and take it again."""
        self.is_ready = False
        self._sampler = None
        self._steering.disarm()
        # After a failed write, the next attempt already has its time.
        if (self._wanted.command is not None or self.is_held) and not (self.write_error or self._wanted.is_inherited):
            self._attempt_s = -math.inf

    async def poll(self, read: Read) -> Reading:
        sampler = self._sampler or await self._prepare(read)
        at_s = self._timer.monotonic()
        values = await sampler.read(read)
        reading = self._plausibility.sift(sampler.reading(at_s, values))
        await self._steering.check_poll(values, at_s)
        is_obeying = self._steering.is_obeying(at_s)
        is_overridden = self._steering.is_overridden(at_s)
        period_s = self._file.modbus.poll_s
        if period_s or is_overridden or not is_obeying:
            reading = replace(reading, is_obeying=is_obeying, is_overridden=is_overridden, period_s=period_s)
        # A write that failed between this poll's requests may have lost the device again.
        self.is_ready = self._sampler is not None
        return reading

    async def write(self, now_s: float) -> None:
        """Bring the device in line with its command. A failure ends up in `write_error`."""
        self._wanted.expire(now_s)
        self._attempt_s = math.inf
        try:
            self.write_error = await self._follow(self._wanted.command, now_s)
            self._write_pause_s = 0.0
        except DeviceError as error:
            self.write_error = str(error)
            self._write_pause_s = min(2 * self._write_pause_s or _FIRST_WRITE_PAUSE_S, _LONGEST_WRITE_PAUSE_S)
            self._attempt_s = min(self._attempt_s, self._timer.monotonic() + self._write_pause_s)
            self._steering.disarm()
            if isinstance(error, UnreachableError):
                self.mark_lost()

    async def release(self, read: Read) -> None:
        """Hand the device back, even if it gives no good readings."""
        if self._sampler is None:
            await self._prepare(read)
        await self._steering.release(self._timer.monotonic())

    async def _follow(self, command: Command | None, now_s: float) -> str | None:
        """Apply the command or release the device. Returns the reason if the device cannot take the command."""
        problem = None
        if command is not None:
            try:
                await self._steering.apply(command, now_s)
                return None
            except CommandError as error:
                problem = str(error)
                self._attempt_s = min(self._attempt_s, self._timer.monotonic() + _LONGEST_WRITE_PAUSE_S)
        # After a bad command too: nobody wants the one before it any more.
        await self._steering.release(now_s)
        return problem

    async def _prepare(self, read: Read) -> Sampler:
        models = await self._discovery.walk(read) if self._discovery else {}
        layout = Layout(self._file, self._options, self.unit, models)
        sampler = Sampler(self._file, layout, self._logic)
        await sampler.prepare(read)
        await self._steering.prepare(layout, read)
        self._sampler = sampler
        return sampler
