"""An event loop whose time skips to the next timer whenever no socket is ready.

`VirtualClock` stands still during a request or a solve. Here timeouts, retries and keep-alives run in simulated
time as well, so a watchdog does run out while a solver hangs. All that talks must be on this one loop.
"""

import asyncio
import selectors
from collections.abc import Callable
from typing import Any

from controller.domain.clock import Clock

_TURN_S = 1e-5  # so that a task which never waits cannot stop time
_LONG_SKIP_S = 0.2
_IN_FLIGHT_S = 1e-3  # the real wait before a long skip: on a busy machine, even loopback takes a moment to deliver


class _Selector(selectors.DefaultSelector):
    passed_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        real_s = _IN_FLIGHT_S if timeout and timeout > _LONG_SKIP_S else 0
        ready = super().select(None if timeout is None else real_s)
        self.passed_s += _TURN_S if ready or not timeout else timeout
        return ready


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """Runs timers in simulated time, and sockets for real."""

    def __init__(self) -> None:
        self._skipping_selector = _Selector()
        super().__init__(self._skipping_selector)

    def time(self) -> float:
        return self._skipping_selector.passed_s

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:  # type: ignore[override]
        """Run it at once, because time would not wait for a thread."""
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
        """The wall clock's error by its cause. "unset" overrides "step"."""

    def now(self) -> float:
        return self._origin_s + self._loop.time() + self.errors_s.get("unset", self.errors_s.get("step", 0.0))

    def monotonic(self) -> float:
        return self._loop.time()
