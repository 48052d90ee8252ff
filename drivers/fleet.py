"""Every device of a site, as the controller sees them: commands in, readings out."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

import structlog

from drivers.modbus.bus import bus_problem, by_bus, connection_for
from drivers.modbus.driver import Device
from drivers.modbus.link import Link
from drivers.signals import Command, Notebook, Reading, Timer

__all__ = ["Device", "Fleet", "bus_problem", "by_bus", "connection_for"]

log = structlog.get_logger()

RELEASE_TIMEOUT_S = 3.0
_LONGEST_RELEASE_S = 30.0


class Fleet:
    def __init__(
        self,
        devices: Sequence[Device],
        timer: Timer,
        period_s: float,
        *,
        notebook: Notebook | None = None,
        dry_run: bool = False,
    ) -> None:
        readings: dict[str, Reading] = {}
        errors: dict[str, str] = {}
        self.readings: Mapping[str, Reading] = readings
        """The latest good reading of each device, however old."""
        self.errors: Mapping[str, str] = errors
        """In words, for each device whose last poll or write failed."""
        self.polled = asyncio.Event()
        """Set once every device has had its first attempt. By then `simulated` is known too."""
        self._links: list[Link] = []
        self._link_of: dict[str, Link] = {}
        for members in by_bus(devices):
            self._links.append(link := Link(members, timer, period_s, readings, errors, notebook, dry_run))
            self._link_of.update((device.id, link) for device in members)
        self._unpolled = len(self._links)
        self._stopping = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def simulated(self) -> bool:
        """Whether every endpoint is on loopback or a pseudo-terminal, and has said that it is our simulator."""
        return bool(self._links) and all(link.is_simulator for link in self._links)

    def command(self, device_id: str, command: Command | None) -> None:
        """Set or renew a device's command, without blocking. None releases the device."""
        self._link_of[device_id].command(device_id, command)

    def hurry(self, device_id: str, period_s: float | None, on_reading: Callable[[], None] | None = None) -> None:
        """Poll a device more often, and call `on_reading` with each new reading in place. None ends both."""
        self._link_of[device_id].hurry(device_id, period_s, on_reading)

    def stop(self) -> None:
        self._stopping.set()
        for link in self._links:
            link.stop()

    def abandon(self) -> None:
        """Stop without releasing anything, because another controller has the devices."""
        for task in self._tasks:
            task.cancel()
        self.stop()

    async def run(self) -> None:
        """Serve the devices until `stop`. They are released however this ends, also on cancellation."""
        tasks = self._tasks = [
            asyncio.create_task(link.run(self._count_first_round), name=f"link {link.name}") for link in self._links
        ]
        for task in tasks:
            # A link that ends unasked has hit a bug. Going on would leave its devices unwatched.
            task.add_done_callback(lambda _: self._stopping.set())
        if not tasks:
            self.polled.set()
        try:
            await self._stopping.wait()
        finally:
            self.stop()
            await self._finish(tasks)

    def _count_first_round(self) -> None:
        self._unpolled -= 1
        if not self._unpolled:
            self.polled.set()

    async def _finish(self, tasks: Sequence[asyncio.Task[None]]) -> None:
        try:
            if tasks:
                slowness_s = max(link.slowness_s for link in self._links)
                await asyncio.wait(tasks, timeout=min(RELEASE_TIMEOUT_S + slowness_s, _LONGEST_RELEASE_S))
        finally:
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for link in self._links:
            for device_id in link.held():
                log.warning("device_not_released", device=device_id, error=self.errors.get(device_id))
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
