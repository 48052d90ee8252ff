"""The task behind one endpoint: one request at a time, and writes before polls."""

import asyncio
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from drivers.expiry import command_lifetime_s
from drivers.failures import DeviceError, UnreachableError
from drivers.modbus.bus import connection_for
from drivers.modbus.codec import RegisterRange
from drivers.modbus.device import ModbusDevice
from drivers.modbus.driver import Driver
from drivers.modbus.schedule import PollSchedule
from drivers.signals import Command
from drivers.transport import TransportContext

_SIMULATOR = b"Gridkeel simulator"
# A peer that lost power never closes its end. But one timeout proves nothing, and some ignore their first requests.
_SILENCES_BEFORE_RECONNECT = 2
_SILENCES_AT_FIRST = 4
# A unit that was live has this long to answer even if its neighbours wait, unless several have just fallen silent.
_FAIR_WAIT_S = 1.0
_REQUESTS_TO_RELEASE = 8
# A timer may come back a rounding error early, and waiting again for that little would spin.
_EARLY_S = 1e-6


class _StoppingError(Exception):
    """Ends a poll between two of its requests, to leave the time for releasing."""


class Link:
    """The transport for the devices on one Modbus connection."""

    previews_writes = True

    def __init__(self, devices: Sequence[ModbusDevice], context: TransportContext) -> None:
        self._connection = connection = connection_for(devices)
        connection.should_stop_waiting = self._should_stop_waiting
        self.name = str(connection.endpoint)
        self.device_ids: Sequence[str] = [device.id for device in devices]
        self.is_simulator = False
        self._context = context
        self._timer = context.timer
        lifetime_s = command_lifetime_s(context.period_s)
        self._schedules: dict[str, PollSchedule] = {}
        for device in devices:
            driver = Driver(device, connection, context.timer, lifetime_s, context.state_store, context.dry_run)
            self._schedules[device.id] = PollSchedule(driver, context.period_s, device.profile.file.modbus.poll_s)
        self._listeners: dict[str, Callable[[], None] | None] = {}
        self._wake = asyncio.Event()
        self._is_stopping = self._is_releasing = False
        self._write_due_s = math.inf
        self._may_reconnect_early_s = -math.inf
        self._newly_silent = 0
        """How many units have stopped answering since this round of polls began."""
        self._has_asked_identity = False
        self._may_ask_identity = True

    @property
    def extra_release_s(self) -> float:
        """How much longer than usual it may take to release the devices, given their pace."""
        pace, held = self._connection.pace, len(self.held())
        pauses_s = held * _REQUESTS_TO_RELEASE * pace.pause_s
        return pace.connect_delay_s + max(pace.timeout_s - 1, 0) + pauses_s if held else 0.0

    def command(self, device_id: str, command: Command | None) -> None:
        if self._schedules[device_id].driver.command(command):
            self._wake.set()

    def poll_faster(self, device_id: str, period_s: float | None, on_reading: Callable[[], None] | None) -> None:
        self._schedules[device_id].poll_faster(period_s, self._now_s())
        self._listeners[device_id] = on_reading
        self._wake.set()

    def stop(self) -> None:
        self._is_stopping = True
        self._wake.set()

    async def run(self, on_first_round: Callable[[], None]) -> None:
        try:
            await self._poll_round()
            on_first_round()
            while not self._is_stopping:
                due_s = min(self._write_due_s, *(schedule.due_s for schedule in self._schedules.values()))
                if due_s > self._now_s():
                    await self._timer.wait(self._wake, max(due_s - self._timer.monotonic(), 0.0))
                await self._write_round()
                await self._poll_round()
        finally:
            try:
                task = asyncio.current_task()
                if task is None or not task.cancelling():
                    await self._release_all()
            finally:
                self._connection.close()

    def held(self) -> list[str]:
        return [device_id for device_id, schedule in self._schedules.items() if schedule.driver.is_held]

    def _now_s(self) -> float:
        return self._timer.monotonic() + _EARLY_S

    def _should_stop_waiting(self, unit: int, waited_s: float) -> bool:
        """Whether a live neighbour needs the bus more than a unit that is slow to answer."""
        if self._is_releasing:
            return False
        now_s = self._now_s()
        is_dead = self._connection.is_silent(unit)
        others = [each for each in self._schedules.values() if each.is_live and each.driver.unit != unit]
        if is_dead and (self._is_stopping or any(schedule.driver.write_due_s <= now_s for schedule in others)):
            return True
        is_doubtful = is_dead or waited_s >= _FAIR_WAIT_S or self._newly_silent > 1
        return is_doubtful and any(now_s - schedule.due_s >= self._context.period_s for schedule in others)

    async def _write_round(self) -> None:
        if self._is_stopping or not (self._wake.is_set() or self._write_due_s <= self._now_s()):
            return
        self._wake.clear()
        for schedule in self._schedules.values():
            if schedule.driver.write_due_s > self._now_s() or self._is_stopping:
                continue
            if self._connection.is_open:
                await schedule.driver.write(self._now_s())
                if not schedule.driver.is_ready:
                    self._newly_silent += 1
                self._report(schedule)
            else:
                self._reconnect_early()
        self._write_due_s = min(schedule.driver.write_due_s for schedule in self._schedules.values())

    def _reconnect_early(self) -> None:
        """The peer hung up while we were idle. Poll early, but not for ever if it always does so."""
        now_s = self._now_s()
        for schedule in self._schedules.values():
            if schedule.driver.is_ready and now_s >= self._may_reconnect_early_s:
                schedule.due_s = -math.inf
            schedule.driver.mark_lost()
        self._may_reconnect_early_s = now_s + self._context.period_s

    async def _read_after_writes(self, span: RegisterRange) -> Sequence[int]:
        # Wait first, so that a command which comes meanwhile is not passed over.
        await self._connection.wait_for_quiet(span.unit)
        await self._write_round()
        if self._is_stopping:
            raise _StoppingError
        return await self._connection.read(span)

    async def _poll_round(self) -> None:
        self._newly_silent = 0
        now_s = self._now_s()
        due = [schedule for schedule in self._schedules.values() if schedule.due_s <= now_s]
        # Live units go first, so that they are sampled on the tick.
        queue = deque(sorted(due, key=lambda schedule: (schedule.error is not None, not schedule.is_live)))
        while queue and not self._is_stopping:
            if not self._connection.is_open:
                try:
                    await self._connect()
                except UnreachableError as error:
                    for schedule in self._schedules.values():
                        self._fail(schedule, error)
                    return
            polled = queue.popleft()
            await self._poll(polled)
            if polled.error is not None:  # it may have taken so long that those before it are due again
                now_s = self._now_s()
                live = [each for each in self._schedules.values() if each.is_live and each not in queue]
                queue.extendleft(each for each in live if each.due_s <= now_s)
        if due and not self._is_stopping:
            await self._identify()

    async def _connect(self) -> None:
        for schedule in self._schedules.values():
            schedule.driver.mark_lost()
        await self._connection.open()
        self.is_simulator = self._has_asked_identity = False

    async def _poll(self, schedule: PollSchedule) -> None:
        driver, connection = schedule.driver, self._connection
        schedule.begin(self._now_s())
        try:
            reading = await driver.poll(self._read_after_writes)
        except _StoppingError:
            return
        except DeviceError as error:
            if schedule.error is None and isinstance(error, UnreachableError):
                self._newly_silent += 1
            self._fail(schedule, error)
            maximum = _SILENCES_BEFORE_RECONNECT if connection.has_answered else _SILENCES_AT_FIRST
            if connection.unanswered >= maximum and all(each.error is not None for each in self._schedules.values()):
                connection.close()
            return
        if schedule.slow_period_s:
            reading = replace(reading, period_s=schedule.slow_period_s)
        self._context.readings[driver.id] = reading
        schedule.succeed()
        self._may_ask_identity |= self._has_asked_identity
        self._write_due_s = min(self._write_due_s, driver.write_due_s)
        self._report(schedule)
        if on_reading := self._listeners.get(driver.id):
            on_reading()

    def _fail(self, schedule: PollSchedule, error: DeviceError) -> None:
        has_neighbour = any(other.error is None for other in self._schedules.values() if other is not schedule)
        schedule.fail(str(error), self._now_s(), is_shared=self._connection.is_open and has_neighbour)
        self._report(schedule)

    def _report(self, schedule: PollSchedule) -> None:
        self._context.report(schedule.driver.id, schedule.error or schedule.driver.write_error)

    async def _identify(self) -> None:
        """Ask a peer on this machine whether it is our simulator, once for each connection."""
        if self._has_asked_identity or not self._may_ask_identity or not self._connection.is_local:
            return
        if driver := next((schedule.driver for schedule in self._schedules.values() if schedule.driver.is_ready), None):
            await self._write_round()
            # The question may make the peer hang up. It is asked again only if this connection outlives it.
            self._has_asked_identity = True
            self._may_ask_identity = False
            self.is_simulator = await self._connection.vendor_name(driver.unit) == _SIMULATOR
            self._may_ask_identity = self.is_simulator

    async def _release_all(self) -> None:
        """Live units go first, because the time for this is short."""
        self._is_releasing = True
        held = [schedule for schedule in self._schedules.values() if schedule.driver.is_held]
        for schedule in sorted(held, key=lambda schedule: not schedule.driver.is_ready):
            try:
                if not self._connection.is_open:
                    await self._connect()
                await schedule.driver.release(self._connection.read)
            except DeviceError as error:
                schedule.driver.write_error = str(error)
                self._report(schedule)
