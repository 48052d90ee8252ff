"""An event loop whose time leaps to the next timer whenever no socket has anything to say.

`VirtualClock` stands still during a request or a solve. Here timeouts, retries and keep-alives run in simulated
time as well, so a watchdog does run out while a solver hangs. All that talks must be on this one loop.
"""

import asyncio
import selectors
from collections.abc import Callable
from typing import Any

from controller.domain.clock import Clock

_TURN_S = 1e-5  # so that a task which never waits cannot stop time
_LONG_LEAP_S, _IN_FLIGHT_S = 0.2, 1e-3  # on a busy machine, even loopback takes a moment to deliver


class _Selector(selectors.DefaultSelector):
    passed_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(None if timeout is None else _IN_FLIGHT_S if timeout > _LONG_LEAP_S else 0)
        self.passed_s += _TURN_S if ready or not timeout else timeout
        return ready


class LeapingLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._leaper = _Selector()
        super().__init__(self._leaper)

    def time(self) -> float:
        return self._leaper.passed_s

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """At once: time would leap away from a thread."""
        future = self.create_future()
        try:
            future.set_result(func(*args))
        except Exception as error:  # noqa: BLE001 - the future carries it
            future.set_exception(error)
        return future


class LoopClock(Clock):
    """The running loop's time, with a wall clock that can be set wrong."""

    is_real = False

    def __init__(self, origin_s: float) -> None:
        self._origin_s, self._loop = origin_s, asyncio.get_running_loop()
        self.errors_s: dict[str, float] = {}
        """By their cause."""

    def now(self) -> float:
        return self._origin_s + self._loop.time() + self.errors_s.get("unset", self.errors_s.get("step", 0.0))

    def monotonic(self) -> float:
        return self._loop.time()
