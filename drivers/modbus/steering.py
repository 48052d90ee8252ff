"""Runs a profile's control steps: take, command, keep-alive and release."""

import math
from collections.abc import Sequence
from contextlib import suppress

import structlog

from drivers.failures import CommandError, DeviceError
from drivers.kinds import KINDS
from drivers.modbus.codec import Read, Words
from drivers.modbus.layout import Layout
from drivers.modbus.logic import Logic
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.occupant import Occupant
from drivers.modbus.readback import CHECK_S, ReadBack
from drivers.modbus.refusal import RefusedError
from drivers.modbus.schema import SAVED, SHORTEST_FEED_S, Control, ProfileFile, is_met
from drivers.modbus.writer import Request, Writer
from drivers.signals import Command

log = structlog.get_logger()

_FEEDS_PER_TIMEOUT = 3
_LONGEST_FEED_S = 30.0


class Steering:
    """One device's control state. What release needs is in its memory; the rest ends with the connection."""

    def __init__(self, device_id: str, file: ProfileFile, logic: Logic, writer: Writer, memory: DeviceMemory) -> None:
        self._device_id = device_id
        self._file = file
        self._current_step_a = file.current_step_a
        self._logic = logic
        self._writer = writer
        self._memory = memory
        self._read_back = ReadBack(device_id, file)
        self._occupant = Occupant(device_id, file, logic.options, writer, memory)
        self.notice = self._occupant.notice
        self.is_overridden = self._occupant.is_in_charge
        self.is_obeying = self._read_back.is_obeying
        self._control: Control | None = None
        self._in_force: Command | None = None
        """None until the device has been taken and commanded."""
        self._written: dict[str, Words] = {}
        self._sent: dict[str, tuple[Request, float]] = {}
        self._timeout_s = file.watchdog_s
        self._due_s = self._check_due_s = math.inf
        self._may_change_s = -math.inf

    @property
    def due_s(self) -> float:
        """When there is something to do even if the command stays the same."""
        return self._due_s if self._memory.overridden_until_s is None else self._memory.overridden_until_s

    async def prepare(self, layout: Layout, read: Read) -> None:
        """Choose the first way of control that this device implements, or the one by which it is held."""
        self._writer.layout, held = layout, self._memory.control
        allowed = [control for control in self._file.control if is_met(control.when, self._logic.options)]
        for control in allowed if held is None else [self._file.control[held]]:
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
        writer, was_held = self._writer, self._memory.is_held
        if not was_held:
            # An inverter that was asleep when it was found had no scale factors to give.
            await self.prepare(writer.layout, writer.connection.read)
        if (control := self._control) is None:
            if self._logic.is_at_rest(command):
                return
            raise CommandError("the device implements none of the control registers that its profile knows")
        waits_s = math.inf
        if self._in_force not in (None, command) and now_s < self._may_change_s:
            command, waits_s = self._in_force or command, self._may_change_s
        is_active = not self._logic.is_at_rest(command)
        if is_active:
            await self._check(control, now_s)
        is_taking, is_new = self._in_force is None, command != self._in_force
        is_feeding = is_active and self._feed_due_s(control) <= now_s
        if was_held and (is_new or is_feeding):
            await writer.read_settings(control, writer.connection.read)
        inputs = KINDS[self._file.kind].inputs_of(command, self._logic.rated_kw, self._current_step_a)
        governed_s = self._logic.govern(command, now_s)
        requests = writer.encode(control.command, {**inputs, **self._logic.inputs(command, writer.settings)})
        if is_taking:
            await self._take(control, requests, now_s)
        if await self._write_changes(control, requests, now_s):
            self._may_change_s = now_s + self._file.modbus.command_pause_s
        self._in_force = command
        if is_feeding := is_active and self._feed_due_s(control) <= now_s:
            await self._feed(control, now_s)
        if is_taking or is_feeding:
            await self._read_timeout(control)
        checked_s = self._check_due_s if control.read_back and not writer.is_dry else math.inf
        self._due_s = min(waits_s, governed_s, min(self._feed_due_s(control), checked_s) if is_active else math.inf)

    async def release(self, now_s: float) -> None:
        self.disarm()
        memory = self._memory
        if await self._is_left_alone(now_s) or not memory.is_held:
            return
        self._logic.govern(None, now_s)
        refusal = None
        if control := self._control:
            with suppress(RefusedError):
                await self._writer.read_settings(control, self._writer.connection.read)
            requests = self._writer.encode(control.release, {})
            requests = [r for r in requests if any(memory.ours.get(w.step.point) != [w.value] for w in r)]
            self._occupant.announce(requests, control, now_s)
            await memory.keep()
            for request in requests:
                try:
                    await self._writer.send(request, now_s)
                except RefusedError as error:  # the other steps still leave the device safer
                    refusal = error
        if refusal:
            raise refusal
        memory.control, memory.saved, memory.ours = None, {}, {}
        await memory.keep()
        log.info("device_released", device=self._device_id)

    async def _is_left_alone(self, now_s: float) -> bool:
        if self._memory.overridden_until_s is not None:
            self.disarm()
        await self._occupant.review(now_s)
        return self.is_overridden(now_s)

    async def _check(self, control: Control, now_s: float) -> None:
        """Also before each keep-alive, which would hide a reboot and leave the watchdog unarmed."""
        is_due = min(self._check_due_s, self._feed_due_s(control)) <= now_s
        if is_due and self._in_force and control.read_back and not self._writer.is_dry:
            self._check_due_s = now_s + max(CHECK_S, self._file.modbus.poll_s)
            shown = await self._writer.shown(name for name in control.read_back if name in self._written)
            if self._read_back.must_reassert(shown, now_s):
                self.disarm()

    async def _take(self, control: Control, commanded: Sequence[Request], now_s: float) -> None:
        memory, requests = self._memory, self._writer.encode(control.take, {})
        await self._writer.afford([*requests, *commanded], control, now_s)
        # While the device is held, its registers show our values and not its owner's.
        if not memory.is_held:
            saved = await self._owners_settings(control)
            memory.control, memory.saved = self._file.control.index(control), saved
            if not await memory.keep() and saved:
                memory.control, memory.saved = None, {}
                raise DeviceError("not taken, because its settings could not be saved; check the journal's disk")
            self._written.update({name: words for name, words in saved.items() if name not in control.keep_alive})
            log.info("device_taken", device=self._device_id)
            await self._occupant.look(now_s)
        self._occupant.announce(requests, control, now_s)
        for request in requests:
            await self._send(request, now_s)
        self._check_due_s = now_s + CHECK_S

    async def _owners_settings(self, control: Control) -> dict[str, Words]:
        saved = {}
        for step in control.release:
            if step.input == SAVED and is_met(step.when, self._logic.options):
                if words := await self._writer.present(step):
                    saved[step.point] = words
                elif self._file.points[step.point].flash and not step.optional:
                    raise CommandError(f"not taken, because {step.point} has no value that could be restored")
        return saved

    async def _write_changes(self, control: Control, requests: Sequence[Request], now_s: float) -> bool:
        changed = [r for r in requests if any(self._written.get(w.step.point) != w.words for w in r)]
        for write in (write for request in requests if request not in changed for write in request):
            self._read_back.expect(write, now_s)
        if not changed:
            return False
        changed = [request for request in requests if request in changed or request[0].step.always]
        await self._writer.afford(changed, control, now_s)
        self._occupant.announce(changed, control, now_s)
        await self._memory.keep()
        for request in changed:
            await self._send(request, now_s)
        await self._occupant.look(now_s)
        return True

    async def _send(self, request: Request, now_s: float) -> None:
        is_accepted = await self._writer.send(request, now_s)
        for write in request:
            self._written[write.step.point], self._sent[write.step.point] = write.words, (request, now_s)
            if is_accepted:
                self._read_back.expect(write, now_s)

    async def _feed(self, control: Control, now_s: float) -> None:
        for name in control.keep_alive:
            if name in self._sent and self._sent[name][1] < now_s:
                await self._send(self._sent[name][0], now_s)

    def _feed_due_s(self, control: Control) -> float:
        fed_s = [self._sent[name][1] for name in control.keep_alive if name in self._sent]
        timeout_s = self._timeout_s or self._file.watchdog_s or math.inf
        pause_s = min(timeout_s / _FEEDS_PER_TIMEOUT, control.repeat_s or _LONGEST_FEED_S)
        return min(fed_s, default=math.inf) + max(pause_s, SHORTEST_FEED_S)

    async def _read_timeout(self, control: Control) -> None:
        """A countdown shows the watchdog's timeout just after a write."""
        if control.timeout_point is None or self._writer.is_dry:
            return
        value = (await self._writer.shown([control.timeout_point])).get(control.timeout_point)
        timeout_s = value if isinstance(value, float) and value > 0 else None
        if timeout_s is None and self._timeout_s is not None:
            log.warning("watchdog_missing", device=self._device_id, risk="a command may outlive the gateway")
        self._timeout_s = timeout_s
