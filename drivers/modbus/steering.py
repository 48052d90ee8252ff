"""Runs a profile's control steps: take, command, keep-alive and release."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import chain

import structlog

from drivers.failures import CommandError, DeviceError
from drivers.kinds import KINDS
from drivers.modbus.codec import Read, Words
from drivers.modbus.layout import Layout
from drivers.modbus.logic import Logic
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.overrides import OverrideDetector
from drivers.modbus.readback import CHECK_S, ReadBack
from drivers.modbus.refusal import RefusedError
from drivers.modbus.schema import SAVED, SHORTEST_FEED_S, Control, ProfileFile, is_met
from drivers.modbus.writer import WriteGroup, Writer
from drivers.signals import Command

log = structlog.get_logger()

_FEEDS_PER_TIMEOUT = 3
_LONGEST_FEED_S = 30.0


class Steering:
    """Keeps one device under its command.

    What a release needs is in the device's memory. The rest of this state ends with the connection.
    """

    def __init__(self, device_id: str, file: ProfileFile, logic: Logic, writer: Writer, memory: DeviceMemory) -> None:
        self._device_id = device_id
        self._file = file
        self._current_step_a = file.current_step_a
        self._logic = logic
        self._writer = writer
        self._memory = memory
        self._read_back = ReadBack(device_id, file)
        self._overrides = OverrideDetector(device_id, file, logic.options, writer, memory)
        self.check_poll = self._overrides.check_poll
        self.is_overridden = self._overrides.is_overridden
        self.is_obeying = self._read_back.is_obeying
        self._control: Control | None = None
        self._in_force: Command | None = None
        """None until the device has been taken and commanded."""
        self._written: dict[str, Words] = {}
        self._sent: dict[str, tuple[WriteGroup, float]] = {}
        """Each point's last request and when it was sent, for keep-alives."""
        self._timeout_s = file.watchdog_s
        self._due_s = self._check_due_s = math.inf
        self._may_change_s = -math.inf

    @property
    def due_s(self) -> float:
        """When there is something to do even if the command stays the same."""
        return self._due_s if self._memory.overridden_until_s is None else self._memory.overridden_until_s

    async def prepare(self, layout: Layout, read: Read) -> None:
        """Choose the first control method that this device implements, or the one by which it is held."""
        self._writer.layout = layout
        held = self._memory.control
        if held is None:
            candidates = [control for control in self._file.control if is_met(control.when, self._logic.options)]
        else:
            candidates = [self._file.control[held]]
        for control in candidates:
            needed = [step.point for step in control.steps if not step.optional]
            if all(layout.registers[name] for name in needed):
                await self._writer.read_settings(control, read)
                if held is not None or all(self._writer.exponent(name) is not None for name in needed):
                    self._control = control
                    return
        self._control = None

    def disarm(self) -> None:
        """Assume nothing about the device's registers, so that the next command takes control afresh."""
        self._in_force = None
        self._written.clear()
        self._sent.clear()
        self._read_back.forget()
        self._due_s = math.inf

    async def apply(self, command: Command, now_s: float) -> None:
        """Write whatever is needed now to have `command` in force. Often that is nothing."""
        if await self._is_left_alone(now_s):
            return
        writer = self._writer
        was_held = self._memory.is_held
        if not was_held:
            # An inverter that was asleep when it was found had no scale factors to give.
            await self.prepare(writer.layout, writer.connection.read)
        if (control := self._control) is None:
            if self._logic.is_at_rest(command):
                return
            raise CommandError("the device implements none of the control registers that its profile knows")
        postponed_s = math.inf
        if self._in_force is not None and command != self._in_force and now_s < self._may_change_s:
            # It is too soon for another command, so the one in force stays until then.
            command = self._in_force
            postponed_s = self._may_change_s
        is_active = not self._logic.is_at_rest(command)
        if is_active:
            await self._check_read_back(control, now_s)
        is_taking = self._in_force is None
        is_feeding = is_active and self._keep_alive_due_s(control) <= now_s
        if was_held and (command != self._in_force or is_feeding):
            await writer.read_settings(control, writer.connection.read)
        inputs = KINDS[self._file.kind].inputs_of(command, self._logic.rated_kw, self._current_step_a)
        logic_due_s = self._logic.advance(command, now_s)
        requests = writer.encode(control.command, {**inputs, **self._logic.inputs(command, writer.settings)})
        if is_taking:
            await self._take(control, requests, now_s)
        if await self._write_changes(control, requests, now_s):
            self._may_change_s = now_s + self._file.modbus.command_pause_s
        self._in_force = command
        # The writes above may have fed the watchdog already.
        is_feeding = is_active and self._keep_alive_due_s(control) <= now_s
        if is_feeding:
            await self._send_keep_alives(control, now_s)
        if is_taking or is_feeding:
            await self._read_timeout(control)
        self._due_s = min(postponed_s, logic_due_s)
        if is_active:
            check_s = self._check_due_s if control.read_back and not writer.is_dry else math.inf
            self._due_s = min(self._due_s, self._keep_alive_due_s(control), check_s)

    async def release(self, now_s: float) -> None:
        """Hand the device back, unless it is not held or an occupant has it."""
        self.disarm()
        memory = self._memory
        if await self._is_left_alone(now_s) or not memory.is_held:
            return
        self._logic.advance(None, now_s)
        refusal = None
        if control := self._control:
            with suppress(RefusedError):
                await self._writer.read_settings(control, self._writer.connection.read)
            requests = self._writer.encode(control.release, {})
            # Leave out what the device is known to show already.
            requests = [r for r in requests if any(memory.ours.get(w.step.point) != [w.value] for w in r)]
            self._overrides.expect(requests, control, now_s)
            await memory.persist()
            for request in requests:
                try:
                    await self._writer.send(request, now_s)
                except RefusedError as error:  # the other steps still leave the device safer
                    refusal = error
        if refusal:
            raise refusal
        memory.control, memory.saved, memory.ours = None, {}, {}
        await memory.persist()
        log.info("device_released", device=self._device_id)

    async def _is_left_alone(self, now_s: float) -> bool:
        if self._memory.overridden_until_s is not None:
            self.disarm()
        await self._overrides.check_before_write(now_s)
        return self.is_overridden(now_s)

    async def _check_read_back(self, control: Control, now_s: float) -> None:
        """Read back when due, and before each keep-alive, which would hide a reboot and leave the watchdog unarmed."""
        is_due = min(self._check_due_s, self._keep_alive_due_s(control)) <= now_s
        if is_due and self._in_force and control.read_back and not self._writer.is_dry:
            self._check_due_s = now_s + max(CHECK_S, self._file.modbus.poll_s)
            shown = await self._writer.shown(name for name in control.read_back if name in self._written)
            if self._read_back.must_reassert(shown, now_s):
                self.disarm()

    async def _take(self, control: Control, commanded: Sequence[WriteGroup], now_s: float) -> None:
        memory = self._memory
        requests = self._writer.encode(control.take, {})
        await self._writer.check_flash_budget([*requests, *commanded], control, now_s)
        # While the device is held, its registers show our values and not its owner's.
        if not memory.is_held:
            saved = await self._owners_settings(control)
            memory.control = self._file.control.index(control)
            memory.saved = saved
            if not await memory.persist() and saved:
                memory.control, memory.saved = None, {}
                raise DeviceError("not taken, because its settings could not be saved; check the journal's disk")
            self._written.update({name: words for name, words in saved.items() if name not in control.keep_alive})
            log.info("device_taken", device=self._device_id)
            await self._overrides.check_device(now_s)
        self._overrides.expect(requests, control, now_s)
        for request in requests:
            await self._send(request, now_s)
        self._check_due_s = now_s + CHECK_S

    async def _owners_settings(self, control: Control) -> dict[str, Words]:
        saved = {}
        for step in control.release:
            if step.input == SAVED and is_met(step.when, self._logic.options):
                if words := await self._writer.current_words(step):
                    saved[step.point] = words
                elif self._file.points[step.point].flash and not step.optional:
                    raise CommandError(f"not taken, because {step.point} has no value that could be restored")
        return saved

    async def _write_changes(self, control: Control, requests: Sequence[WriteGroup], now_s: float) -> bool:
        changed = [r for r in requests if any(self._written.get(w.step.point) != w.words for w in r)]
        for write in chain.from_iterable(request for request in requests if request not in changed):
            self._read_back.expect(write, now_s)
        if not changed:
            return False
        changed = [request for request in requests if request in changed or request[0].step.always]
        await self._writer.check_flash_budget(changed, control, now_s)
        self._overrides.expect(changed, control, now_s)
        await self._memory.persist()
        for request in changed:
            await self._send(request, now_s)
        await self._overrides.check_device(now_s)
        return True

    async def _send(self, request: WriteGroup, now_s: float) -> None:
        is_accepted = await self._writer.send(request, now_s)
        for write in request:
            self._written[write.step.point] = write.words
            self._sent[write.step.point] = (request, now_s)
            if is_accepted:
                self._read_back.expect(write, now_s)

    async def _send_keep_alives(self, control: Control, now_s: float) -> None:
        for name in control.keep_alive:
            if name in self._sent and self._sent[name][1] < now_s:
                await self._send(self._sent[name][0], now_s)

    def _keep_alive_due_s(self, control: Control) -> float:
        fed_s = [self._sent[name][1] for name in control.keep_alive if name in self._sent]
        timeout_s = self._timeout_s or self._file.watchdog_s or math.inf
        pause_s = min(timeout_s / _FEEDS_PER_TIMEOUT, control.repeat_s or _LONGEST_FEED_S)
        return min(fed_s, default=math.inf) + max(pause_s, SHORTEST_FEED_S)

    async def _read_timeout(self, control: Control) -> None:
        """Call this just after a write, when even a register that counts down shows the watchdog's full timeout."""
        if control.timeout_point is None or self._writer.is_dry:
            return
        value = (await self._writer.shown([control.timeout_point])).get(control.timeout_point)
        timeout_s = value if isinstance(value, float) and value > 0 else None
        if timeout_s is None and self._timeout_s is not None:
            log.warning("watchdog_missing", device=self._device_id, risk="a command may outlive the gateway")
        self._timeout_s = timeout_s
