"""Runs a profile's control steps: take, command, keep-alive and release."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import fields

import structlog

from drivers.codec import Codec, Register, Value, Words
from drivers.connection import Connection, Read
from drivers.failures import CommandError, RefusedError
from drivers.layout import Layout
from drivers.logic import Logic
from drivers.schema import SAVED, Control, ProfileFile, Step
from drivers.signals import Command

log = structlog.get_logger()

_FEEDS_PER_TIMEOUT = 3
_FEED_BOUNDS_S = (0.5, 30.0)
_COMMAND_FIELDS = [field.name for field in fields(Command)]
_SCALE_FACTOR = Codec("int16", 1, not_available=frozenset([0x8000]))

_Write = tuple[Step, Words]


class Steering:
    """One device's control state. What release needs outlives the connection; the rest does not."""

    _layout: Layout

    def __init__(self, device_id: str, file: ProfileFile, logic: Logic, connection: Connection) -> None:
        self.is_held = False
        """Whether the device may be acting on something that we wrote."""
        self.keep_alive_due_s = math.inf
        self._device_id = device_id
        self._file = file
        self._logic = logic
        self._connection = connection
        self._control: Control | None = None
        self._settings: dict[str, Value] = {}
        self._saved: dict[str, Words] = {}
        self._is_armed = False
        self._written: dict[str, Words] = {}
        self._written_s: dict[str, float] = {}
        self._timeout_s = file.watchdog_s

    async def prepare(self, layout: Layout, read: Read) -> None:
        """Choose the first way of control that this device implements, or the one by which it is held."""
        self._layout = layout
        for control in [self._control] if self.is_held and self._control else self._file.control:
            needed = [step.point for step in control.steps if not step.optional]
            if all(layout.registers[name] for name in needed):
                self._settings = await layout.reader(self._setting_registers(control)).read(read)
                if self.is_held or all(self._exponent(name) is not None for name in needed):
                    self._control = control
                    return
        self._control = None

    def disarm(self) -> None:
        """Assume nothing about the device's registers, so that the next command takes control afresh."""
        self._is_armed = False
        self._written.clear()
        self._written_s.clear()
        self.keep_alive_due_s = math.inf

    async def apply(self, command: Command, now_s: float) -> None:
        """Write whatever is needed now to have `command` in force. Often that is nothing."""
        if not self.is_held:
            # An inverter that was asleep when it was found had no scale factors to give.
            await self.prepare(self._layout, self._connection.read)
        control, is_at_rest = self._control, self._logic.is_at_rest(command)
        if control is None:
            if is_at_rest:
                return
            raise CommandError("the device implements none of the control registers that its profile knows")
        writes = self._encode_command(control, command)
        is_taking = not self._is_armed
        if is_taking:
            await self._take(control, now_s)
        await self._write_changes(writes, now_s)
        is_feeding = not is_at_rest and self._feed_due_s(control) <= now_s
        if is_feeding:
            await self._feed(control, now_s)
        if is_taking or is_feeding:
            await self._review(control)
            await self._write_changes(self._encode_command(control, command), now_s)
        self.keep_alive_due_s = math.inf if is_at_rest else self._feed_due_s(control)

    async def release(self) -> None:
        self.disarm()
        if not self.is_held:
            return
        refusal = None
        for step, words in self._encode(self._control.release if self._control else [], {}):
            try:
                await self._write(step, words)
            except RefusedError as error:  # the other steps still leave the device safer
                refusal = error
        if refusal:
            raise refusal
        self.is_held = False
        log.info("device_released", device=self._device_id)

    async def _take(self, control: Control, now_s: float) -> None:
        writes = self._encode(control.take, {})
        # While the device is held, its registers show our values and not its owner's.
        if not self.is_held:
            self._saved = await self._save(control)
            self._written.update(self._saved)
            self.is_held = True
            log.info("device_taken", device=self._device_id)
        for step, words in writes:
            await self._write_and_note(step, words, now_s)
        self._is_armed = True

    async def _save(self, control: Control) -> dict[str, Words]:
        saved = {}
        for name, register in self._layout.named(s.point for s in control.release if s.input == SAVED):
            words = tuple(await self._connection.read(register.span))
            if register.codec.decode(words) is not None:
                saved[name] = words
        return saved

    async def _write_changes(self, writes: Sequence[_Write], now_s: float) -> None:
        if any(self._written.get(step.point) != words for step, words in writes):
            for step, words in writes:
                if step.always or self._written.get(step.point) != words:
                    await self._write_and_note(step, words, now_s)

    async def _feed(self, control: Control, now_s: float) -> None:
        steps = {step.point: step for step in control.take + control.command}
        for name in control.keep_alive:
            if name in self._written:
                await self._write_and_note(steps[name], self._written[name], now_s)

    def _feed_due_s(self, control: Control) -> float:
        timeout_s = self._timeout_s or self._file.watchdog_s
        fed_s = [self._written_s.get(name, -math.inf) for name in control.keep_alive if name in self._written]
        if not timeout_s or not fed_s:
            return math.inf
        shortest_s, longest_s = _FEED_BOUNDS_S
        return min(fed_s) + min(max(timeout_s / _FEEDS_PER_TIMEOUT, shortest_s), longest_s)

    async def _review(self, control: Control) -> None:
        """Read the scale factors and the watchdog's timeout. A countdown shows that just after a write."""
        timer = [control.timeout_point] if control.timeout_point else []
        reader = self._layout.reader(self._setting_registers(control) + self._layout.named(timer))
        try:
            values = await reader.read(self._connection.read)
        except RefusedError:
            values = {}
        self._settings.update(values)
        if not timer:
            return
        value = values.get(timer[0])
        timeout_s = value if isinstance(value, float) and value > 0 else None
        if timeout_s is None and self._timeout_s is not None:
            log.warning("watchdog_missing", device=self._device_id, risk="a command may outlive the gateway")
        self._timeout_s = timeout_s

    def _setting_registers(self, control: Control) -> list[tuple[str, Register]]:
        written = self._layout.named(step.point for step in control.steps)
        factors = [(f"{name} factor", Register(r.scale_factor, _SCALE_FACTOR)) for name, r in written if r.scale_factor]
        return factors + self._layout.named(self._logic.needs_settings)

    def _exponent(self, name: str) -> int | None:
        """None where the point cannot be written: it is absent, or so is its scale factor."""
        if not self._layout.registers[name]:
            return None
        factor = self._settings.get(f"{name} factor", 0.0)
        return int(factor) if isinstance(factor, float) and abs(factor) <= 10 else None

    def _encode_command(self, control: Control, command: Command) -> list[_Write]:
        inputs = {name: getattr(command, name) for name in _COMMAND_FIELDS}
        return self._encode(control.command, {**inputs, **self._logic.inputs(command, self._settings)})

    def _encode(self, steps: Sequence[Step], inputs: Mapping[str, Value]) -> list[_Write]:
        """All of the writes or none, so that a bad value cannot leave half a command in force."""
        inputs = {"watchdog_s": self._file.watchdog_s, **inputs}
        writes = []
        for step in steps:
            if step.input == SAVED:
                if step.point in self._saved:
                    writes.append((step, self._saved[step.point]))
            elif not (step.optional and self._exponent(step.point) is None):
                writes.append((step, self._words(step, inputs[step.input] if step.input else step.value)))
        return writes

    def _words(self, step: Step, value: Value) -> Words:
        number = self._file.points[step.point].codes.get(value) if isinstance(value, str) else value
        if number is None:
            raise CommandError(f"the command has no {step.input} that this device takes")
        if (exponent := self._exponent(step.point)) is None:
            raise CommandError(f"the device reports no scale factor for {step.point}")
        try:
            return self._layout.registers[step.point][0].codec.encode(number, exponent)
        except ValueError as error:
            raise CommandError(f"{step.input or step.point} was not written: {error}") from None

    async def _write_and_note(self, step: Step, words: Words, now_s: float) -> None:
        await self._write(step, words)
        self._written[step.point], self._written_s[step.point] = words, now_s

    async def _write(self, step: Step, words: Words) -> None:
        span = self._layout.registers[step.point][0].span
        try:
            if self._file.points[step.point].flash and tuple(await self._connection.read(span)) == words:
                return
            await self._connection.write(span, words, self._file.modbus.write_function)
        except RefusedError:
            if not step.optional:
                raise
