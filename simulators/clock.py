"""Simulated time for tasks that talk over real sockets."""

import asyncio
import time
from dataclasses import dataclass
from typing import Any

from controller.domain.clock import Clock

_CATCH_UP_S = 1.0  # real seconds of delay that may be made up by running faster
_LONGEST_STEP_S = 0.1  # real seconds
_SHORTEST_SLEEP_S = 0.002  # real seconds


@dataclass(slots=True)
class _Waiter:
    due_s: float
    event: asyncio.Event
    elapsed: asyncio.Future[None]


class VirtualClock(Clock):
    """A clock that moves only while every task that uses it is waiting in it, and at most at `speed`.

    So a slow machine makes a simulation slower, never different: no reading goes stale and no
    watchdog runs out while a request or a solve is under way.
    """

    is_real = False

    def __init__(self, start_s: float, speed: float) -> None:
        self._start_s, self._speed = start_s, speed
        self._passed_s = 0.0
        self._tasks: dict[asyncio.Task[object], _Waiter | None] = {}
        """Every task that has used this clock, with None while it is busy."""
        self._changed = asyncio.Event()

    def now(self) -> float:
        return self._start_s + self._passed_s

    def monotonic(self) -> float:
        return self._passed_s

    async def wait(self, event: asyncio.Event, timeout_s: float) -> None:
        task, loop = asyncio.current_task(), asyncio.get_running_loop()
        assert task is not None
        if task not in self._tasks:
            task.add_done_callback(self._leave)
        waiter = self._tasks[task] = _Waiter(self._passed_s + max(timeout_s, 1e-6), event, loop.create_future())
        self._changed.set()
        is_set = loop.create_task(event.wait())
        try:
            either: list[asyncio.Future[Any]] = [is_set, waiter.elapsed]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        finally:
            is_set.cancel()
            self._tasks[task] = None

    def _leave(self, task: asyncio.Task[object]) -> None:
        del self._tasks[task]
        self._changed.set()

    async def run(self) -> None:
        """Moves time on, until cancelled."""
        paced_s = time.monotonic()
        while True:
            self._changed.clear()
            waiters = [w for w in self._tasks.values() if w and not w.elapsed.done() and not w.event.is_set()]
            due_s = min((waiter.due_s for waiter in waiters), default=float("inf"))
            if len(waiters) < len(self._tasks) or due_s == float("inf"):
                await self._changed.wait()
                continue
            step_s = min(due_s - self._passed_s, self._speed * _LONGEST_STEP_S)
            early_s = paced_s + step_s / self._speed - time.monotonic()
            if early_s > _SHORTEST_SLEEP_S:
                await asyncio.sleep(early_s)
                continue
            paced_s = max(paced_s + step_s / self._speed, time.monotonic() - _CATCH_UP_S)
            self._passed_s = min(self._passed_s + step_s, due_s) if step_s < due_s - self._passed_s else due_s
            for waiter in waiters:
                if waiter.due_s <= self._passed_s + 1e-7:
                    waiter.elapsed.set_result(None)
            await asyncio.sleep(0)
