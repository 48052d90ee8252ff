import asyncio
from datetime import UTC, datetime

from controller.runtime.schedule import every_quarter_hour
from simulators.clock import VirtualClock


async def test_hour_that_helsinki_lives_twice_has_eight_quarters():
    start_s = datetime(2026, 10, 24, 23, 59, tzinfo=UTC).timestamp()
    clock, fired = VirtualClock(start_s, 1e9), []
    tasks = [
        asyncio.create_task(job)
        for job in (every_quarter_hour(clock, lambda: fired.append(clock.now()), asyncio.Event()), clock.run())
    ]
    await clock.sleep(7200)
    for task in tasks:
        task.cancel()
    assert fired == [start_s + 60 + 900 * quarter for quarter in range(8)]
