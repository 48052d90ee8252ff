"""Every device of a site, as the controller sees them: commands in, readings out."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

import structlog

from drivers.registry import transports_for
from drivers.signals import Command, DeviceStateStore, Reading, Timer
from drivers.transport import Device, TransportContext

log = structlog.get_logger()

RELEASE_TIMEOUT_S = 3.0
_LONGEST_RELEASE_S = 30.0


class Fleet:
    """Runs the transports of a site's devices, and routes each command to the one that serves its device."""

    def __init__(
        self,
        devices: Sequence[Device],
        timer: Timer,
        period_s: float,
        *,
        state_store: DeviceStateStore | None = None,
        dry_run: bool = False,
    ) -> None:
        context = TransportContext(timer, period_s, state_store, dry_run)
        self.readings: Mapping[str, Reading] = context.readings
        """The latest good reading of each device, however old."""
        self.errors: Mapping[str, str] = context.errors
        """In words, for each device whose last poll or write failed."""
        self.polled = asyncio.Event()
        """Set once every device has had its first attempt. By then `simulated` is known too."""
        self._transports = transports_for(devices, context)
        self._transport_of = {device_id: each for each in self._transports for device_id in each.device_ids}
        self._is_dry = dry_run
        self._withheld: dict[str, Command | None] = {}
        self._unpolled = len(self._transports)
        self._stopping = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def simulated(self) -> bool:
        """Whether every transport's peer is on this machine, and has said that it is our simulator."""
        return bool(self._transports) and all(transport.is_simulator for transport in self._transports)

    def command(self, device_id: str, command: Command | None) -> None:
        """Set or renew a device's command, without blocking. None releases the device."""
        transport = self._transport_of[device_id]
        if self._is_dry and not transport.previews_writes:
            self._log_withheld(device_id, command)
        else:
            transport.command(device_id, command)

    def _log_withheld(self, device_id: str, command: Command | None) -> None:
        if command != self._withheld.get(device_id):
            log.info("dry_run_command", device=device_id, command=str(command))
        self._withheld[device_id] = command

    def poll_faster(self, device_id: str, period_s: float | None, on_reading: Callable[[], None] | None = None) -> None:
        """Poll a device more often, and call `on_reading` with each new reading in place. None ends both."""
        self._transport_of[device_id].poll_faster(device_id, period_s, on_reading)

    def stop(self) -> None:
        """Make `run` release the devices and return."""
        self._stopping.set()
        for transport in self._transports:
            transport.stop()

    def abandon(self) -> None:
        """Stop without releasing anything, because another controller has the devices."""
        for task in self._tasks:
            task.cancel()
        self.stop()

    async def run(self) -> None:
        """Serve the devices until `stop`. They are released however this ends, also on cancellation."""
        tasks = self._tasks = [
            asyncio.create_task(transport.run(self._count_first_round), name=f"link {transport.name}")
            for transport in self._transports
        ]
        for task in tasks:
            # A transport that ends unasked has hit a bug. Going on would leave its devices unwatched.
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
                extra_s = max(transport.extra_release_s for transport in self._transports)
                await asyncio.wait(tasks, timeout=min(RELEASE_TIMEOUT_S + extra_s, _LONGEST_RELEASE_S))
        finally:
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for transport in self._transports:
            for device_id in transport.held():
                log.warning("device_not_released", device=device_id, error=self.errors.get(device_id))
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome
