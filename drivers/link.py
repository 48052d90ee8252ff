"""The task behind one endpoint: one request at a time, and writes before polls."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import structlog

from drivers.address import Endpoint
from drivers.bus import connection_for
from drivers.codec import Span
from drivers.driver import Device, Driver
from drivers.failures import DeviceError, UnreachableError
from drivers.signals import Command, Notebook, Reading, Timer

log = structlog.get_logger()

_SIMULATOR = b"Gridkeel simulator"
_COMMAND_LIFETIME_S = 30.0
_COMMAND_LIFETIME_PERIODS = 5
# Each retry of a dead unit holds up its live neighbours for a timeout. Alone, it holds up nobody.
_LONGEST_PAUSE_SHARED_S = 30.0
_LONGEST_PAUSE_ALONE_S = 5.0
# A peer that lost power never closes its end. But one timeout proves nothing: some are deaf at first.
_SILENCES_BEFORE_RECONNECT = 2
# A timer may come back a rounding error early, and waiting again for that little would spin.
_EARLY_S = 1e-6


@dataclass(slots=True)
class _Member:
    """A device's place in the polling round."""

    driver: Driver
    poll_due_s: float = -math.inf
    pause_s: float = 0.0
    poll_error: str | None = None


class Link:
    def __init__(
        self,
        devices: Sequence[Device],
        timer: Timer,
        period_s: float,
        readings: dict[str, Reading],
        errors: dict[str, str],
        notebook: Notebook | None,
        dry_run: bool,
    ) -> None:
        self.is_simulator = False
        self._connection = connection_for(devices)
        self.name = str(self._connection.endpoint)
        self._timer = timer
        self._period_s = period_s
        self._readings = readings
        self._errors = errors
        lifetime_s = max(_COMMAND_LIFETIME_S, _COMMAND_LIFETIME_PERIODS * period_s)
        self._members = {
            d.id: _Member(Driver(d, self._connection, timer, lifetime_s, notebook, dry_run)) for d in devices
        }
        self._wake = asyncio.Event()
        self._is_stopping = False
        self._write_due_s = math.inf
        self._may_hurry_s = -math.inf
        self._has_asked_identity = False
        endpoint = self._connection.endpoint
        self._may_ask_identity = isinstance(endpoint, Endpoint) and endpoint.is_loopback

    def command(self, device_id: str, command: Command | None) -> None:
        if self._members[device_id].driver.command(command):
            self._wake.set()

    def stop(self) -> None:
        self._is_stopping = True
        self._wake.set()

    async def run(self, on_first_round: Callable[[], None]) -> None:
        try:
            await self._poll_round()
            on_first_round()
            while not self._is_stopping:
                due_s = min(self._write_due_s, *(member.poll_due_s for member in self._members.values()))
                if due_s > self._now_s():
                    await self._timer.wait(self._wake, max(due_s - self._timer.monotonic(), 0.0))
                await self._write_round()
                await self._poll_round()
        finally:
            try:
                if not ((task := asyncio.current_task()) and task.cancelling()):
                    await self._release_all()
            finally:
                self._connection.close()

    def held(self) -> list[str]:
        """The devices that may still be acting on a command."""
        return [device_id for device_id, member in self._members.items() if member.driver.is_held]

    def _now_s(self) -> float:
        return self._timer.monotonic() + _EARLY_S

    def _next_tick_s(self, after_s: float = 0.0) -> float:
        return (math.floor((self._now_s() + after_s) / self._period_s) + 1) * self._period_s

    async def _write_round(self) -> None:
        if self._is_stopping or not (self._wake.is_set() or self._write_due_s <= self._now_s()):
            return
        self._wake.clear()
        for member in self._members.values():
            if member.driver.write_due_s > self._now_s() or self._is_stopping:
                continue
            if self._connection.is_open:
                await member.driver.write(self._now_s())
                self._report(member)
            else:
                self._hurry_reconnect()
        self._write_due_s = min(member.driver.write_due_s for member in self._members.values())

    def _hurry_reconnect(self) -> None:
        """The peer hung up while we were idle. Poll early, but not for ever if it always does so."""
        now_s = self._now_s()
        for member in self._members.values():
            if member.driver.is_ready and now_s >= self._may_hurry_s:
                member.poll_due_s = -math.inf
            member.driver.lose()
        self._may_hurry_s = now_s + self._period_s

    async def _read_after_writes(self, span: Span) -> Sequence[int]:
        await self._write_round()
        return await self._connection.read(span)

    async def _poll_round(self) -> None:
        now_s = self._now_s()
        due = [member for member in self._members.values() if member.poll_due_s <= now_s]
        # Live units go first, so that they are sampled on the tick.
        due.sort(key=lambda member: member.poll_error is not None)
        for member in due:
            if self._is_stopping:
                return
            if not self._connection.is_open:
                try:
                    await self._connect()
                except UnreachableError as error:
                    for each in self._members.values():
                        self._fail(each, error)
                    return
            await self._poll(member)
        if due and not self._is_stopping:
            await self._identify()

    async def _connect(self) -> None:
        for member in self._members.values():
            member.driver.lose()
        await self._connection.open()
        self.is_simulator = self._has_asked_identity = False

    async def _poll(self, member: _Member) -> None:
        driver = member.driver
        # Set first, so that a poll which runs over the next tick is followed at once and not a period later.
        member.poll_due_s = self._next_tick_s()
        try:
            self._readings[driver.id] = await driver.poll(self._read_after_writes)
        except DeviceError as error:
            self._fail(member, error)
            if self._connection.unanswered >= _SILENCES_BEFORE_RECONNECT and not self._has_live_unit():
                self._connection.close()
            return
        member.poll_error, member.pause_s = None, 0.0
        self._may_ask_identity |= self._has_asked_identity
        self._write_due_s = min(self._write_due_s, driver.write_due_s)
        self._report(member)

    def _has_live_unit(self) -> bool:
        return any(member.poll_error is None for member in self._members.values())

    def _fail(self, member: _Member, error: DeviceError) -> None:
        member.driver.lose()
        member.poll_error = str(error)
        member.poll_due_s = self._next_tick_s(member.pause_s)
        is_shared = self._connection.is_open and self._has_live_unit()
        longest_s = _LONGEST_PAUSE_SHARED_S if is_shared else _LONGEST_PAUSE_ALONE_S
        member.pause_s = min(2 * member.pause_s + self._period_s, max(longest_s - self._period_s, 0.0))
        self._report(member)

    def _report(self, member: _Member) -> None:
        device_id, error = member.driver.id, member.poll_error or member.driver.write_error
        if error is None:
            if self._errors.pop(device_id, None):
                log.info("device_recovered", device=device_id)
            return
        # The words may hold a value that changes on every tick, so only the first are logged.
        if device_id not in self._errors:
            log.warning("device_failed", device=device_id, error=error)
        self._errors[device_id] = error

    async def _identify(self) -> None:
        if self._has_asked_identity or not self._may_ask_identity or not self._connection.is_open:
            return
        if driver := next((m.driver for m in self._members.values() if m.driver.is_ready), None):
            await self._write_round()
            # The question may make the peer hang up. It is asked again only if this connection outlives it.
            self._has_asked_identity, self._may_ask_identity = True, False
            self.is_simulator = await self._connection.vendor_name(driver.unit) == _SIMULATOR
            self._may_ask_identity = self.is_simulator

    async def _release_all(self) -> None:
        """Live units go first, because the time for this is short."""
        held = [member for member in self._members.values() if member.driver.is_held]
        for member in sorted(held, key=lambda member: not member.driver.is_ready):
            try:
                if not self._connection.is_open:
                    await self._connect()
                await member.driver.release(self._connection.read)
            except DeviceError as error:
                member.driver.write_error = str(error)
                self._report(member)
