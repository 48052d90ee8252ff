"""The one source of time. Inside the controller an instant is POSIX seconds, so always UTC."""

import asyncio
import time
from contextlib import suppress
from datetime import UTC, datetime

SLOT_S = 900
HOUR_S = 3600
DAY_S = 86400


class Clock:
    """Real time. Simulations inject a subclass."""

    is_real = True

    def now(self) -> float:
        return time.time()

    def monotonic(self) -> float:
        return time.monotonic()

    async def wait(self, event: asyncio.Event, timeout_s: float) -> None:
        """Return once `event` is set or `timeout_s` has passed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                await event.wait()

    async def sleep(self, seconds: float) -> None:
        await self.wait(asyncio.Event(), seconds)


def slot_of(at_s: float) -> int:
    """The start of the quarter-hour that holds `at_s`."""
    return int(at_s // SLOT_S) * SLOT_S


def to_datetime(at_s: float) -> datetime:
    return datetime.fromtimestamp(at_s, UTC)


def to_text(at_s: float) -> str:
    """RFC 3339, to the second."""
    return to_datetime(at_s).isoformat(timespec="seconds")
