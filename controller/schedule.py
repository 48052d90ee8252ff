"""Calendar jobs. APScheduler reads the system clock itself, so a simulated clock asks its triggers."""

import asyncio
from collections.abc import Callable
from datetime import UTC

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.cron import CronTrigger

from controller.clock import SLOT_S, Clock, to_datetime


async def every_quarter_hour(clock: Clock, job: Callable[[], None]) -> None:
    """Runs until cancelled. In UTC, so a change to or from summer time skips and repeats nothing."""
    trigger = CronTrigger(minute="*/15", timezone=UTC)
    if not clock.is_real:
        while True:
            fire_s = trigger.get_next_fire_time(None, to_datetime(clock.now() + 1e-3)).timestamp()
            await clock.sleep(fire_s - clock.now())
            job()

    async def on_the_loop() -> None:  # a plain function would be run in another thread
        job()

    scheduler = AsyncIOScheduler(timezone=UTC)
    scheduler.add_job(on_the_loop, trigger, coalesce=True, misfire_grace_time=SLOT_S)
    scheduler.start()
    try:
        await asyncio.Event().wait()
    finally:
        scheduler.shutdown(wait=False)
