"""Keeps work that can wait out of an order's way on the event loop."""

import asyncio
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_MANY_DEVICES = 20


async def yield_to_orders() -> None:
    """Pauses for long enough that an order can reach a register, which takes several turns of the event loop."""
    await asyncio.sleep(0.002)


async def offload_if_large(work: Callable[[], T], devices: int) -> T:
    """Runs work that grows with the site. A community's would stop the loop, but a thread would only slow a home's."""
    return await asyncio.to_thread(work) if devices > _MANY_DEVICES else work()
