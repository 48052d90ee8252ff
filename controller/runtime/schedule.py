"""Calendar jobs. APScheduler reads the system clock itself, so a simulated clock asks its triggers."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

from controller.domain.clock import Clock, to_datetime


class _QuarterHours(CronTrigger):  # type: ignore[misc]
    """Skips those that were missed. After a step from 1970, APScheduler would list two million of them."""

    def __init__(self) -> None:
        super().__init__(minute="*/15", timezone=UTC)

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        after = max(now, previous_fire_time or now) + timedelta(milliseconds=1)
        fire_time: datetime = super().get_next_fire_time(None, after)
        return fire_time


async def every_quarter_hour(clock: Clock, job: Callable[[], None], was_set: asyncio.Event) -> None:
    """Runs until cancelled. In UTC, so a change to or from summer time skips and repeats nothing.

    Once the clock `was_set`, the next quarter-hour is found anew.
    """
    trigger = _QuarterHours()
    if not clock.is_real:
        while True:
            was_set.clear()
            fire_s = trigger.get_next_fire_time(None, to_datetime(clock.now())).timestamp()
            await clock.wait(was_set, fire_s - clock.now())
            if not was_set.is_set():
                job()

    async def on_the_loop() -> None:  # a plain function would be run in another thread
        job()

    scheduler = AsyncIOScheduler(timezone=UTC)
    scheduled = scheduler.add_job(on_the_loop, trigger, misfire_grace_time=None)  # one late job stands for all
    scheduler.start()
    try:
        while await was_set.wait():
            was_set.clear()
            scheduled.reschedule(trigger)
    finally:
        scheduler.shutdown(wait=False)
