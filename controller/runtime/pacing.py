"""Keeps work that can wait out of an order's way on the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_MANY_DEVICES = 20


async def breathe() -> None:
    """An order takes several turns of the event loop to reach a register, so one turn's pause is too short."""
    await asyncio.sleep(0.002)


async def at_ease(work: Callable[[], T], devices: int) -> T:
    """For work that grows with the site. A thread would only slow a home, but a community would stop the loop."""
    return await asyncio.to_thread(work) if devices > _MANY_DEVICES else work()
