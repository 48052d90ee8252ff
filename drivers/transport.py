"""What the fleet needs of a protocol at run time, and what it hands to one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Generic, Protocol

import structlog
from typing_extensions import TypeVar

from drivers.profile import Profile
from drivers.signals import Command, DeviceStateStore, Reading, Timer

log = structlog.get_logger()


class DeviceAddress(Protocol):
    """Where a device is, in terms that only its protocol understands. `str` gives it as a site file spells it."""

    protocol: ClassVar[str]


P = TypeVar("P", bound=Profile, default=Profile, covariant=True)
A = TypeVar("A", bound=DeviceAddress, default=DeviceAddress, covariant=True)


@dataclass(frozen=True)
class Device(Generic[P, A]):
    """One device of a site, as the drivers need it. Its profile and its address belong to the same protocol."""

    id: str
    profile: P
    address: A
    rated_kw: float | None
    options: Mapping[str, object]
    """The site file's values for its profile's options."""


@dataclass(frozen=True)
class TransportContext:
    """What the transports of one fleet share: its settings, and where their results go."""

    timer: Timer
    period_s: float
    """How often each device should be read."""
    state_store: DeviceStateStore | None = None
    dry_run: bool = False
    """Nothing may be written to a device, not even to set it up or to release it."""
    readings: dict[str, Reading] = field(default_factory=dict)
    """A transport puts each good reading here, once it has passed `Plausibility`."""
    errors: dict[str, str] = field(default_factory=dict)

    def report(self, device_id: str, error: str | None) -> None:
        """Say why a device's last poll or write failed, or with None that it is well."""
        if error is None:
            if self.errors.pop(device_id, None):
                log.info("device_recovered", device=device_id)
            return
        # The text may hold a value that changes on every tick, so only the first is logged.
        if device_id not in self.errors:
            log.warning("device_failed", device=device_id, error=error)
        self.errors[device_id] = error


class Transport(Protocol):
    """One task that reads and steers some devices, such as those behind one connection. It never waits for another."""

    name: str
    device_ids: Sequence[str]
    is_simulator: bool
    """Whether its peer is on this machine, and has said that it is our simulator."""
    previews_writes: bool
    """Whether, in a dry run, it logs what it would write for a command. If not, it is given no command then."""

    @property
    def extra_release_s(self) -> float:
        """How much longer than usual it may take to release its devices."""

    async def run(self, on_first_round: Callable[[], None]) -> None:
        """Serve the devices until `stop`, then release them. If cancelled, it releases nothing.

        It calls `on_first_round` once, when every device has had its first attempt. A device's failure is reported
        to the context and never raised: a transport that ends by itself stops the whole fleet.
        """

    def command(self, device_id: str, command: Command | None) -> None:
        """Set or renew a command, without blocking. None releases the device, as does an `ExpiringCommand`'s end."""

    def poll_faster(self, device_id: str, period_s: float | None, on_reading: Callable[[], None] | None) -> None:
        """Read a device more often if it can be, and call `on_reading` with each reading in place. None ends both."""

    def stop(self) -> None:
        """Make `run` release the devices and return."""

    def held(self) -> list[str]:
        """The devices that may still be acting on a command."""
