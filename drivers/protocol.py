"""What a protocol's folder must supply. drivers/registry.py lists the protocols."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Generic

from drivers.findings import Clash, Finding
from drivers.signals import Timer
from drivers.transport import A, Device, P, Transport, TransportContext


class DeviceProtocol(ABC, Generic[P, A]):
    """One way of talking to devices. Its methods are given only devices of this protocol.

    Every command that reads a site file imports it, and so does the solver's process. So it imports its network
    library only in the methods that need one.
    """

    @abstractmethod
    def parse_address(self, url: str) -> A:
        """Raises ValueError with advice for the user."""

    @abstractmethod
    def build_profile(self, path: Path, data: Mapping[str, Any], is_shipped: bool) -> P:
        """From the tables of a profile file. Raises InputError."""

    @abstractmethod
    def transports(self, devices: Sequence[Device[P, A]], context: TransportContext) -> Iterable[Transport]:
        """Transports that serve each device once between them. None connects before it runs."""

    @abstractmethod
    async def probe(
        self, devices: Sequence[Device[P, A]], wanted: Collection[str], timer: Timer, meter_kw: Mapping[str, float]
    ) -> dict[str, Finding]:
        """Read the `wanted` ones once, and write nothing. `meter_kw` is each meter's maximum power, where known."""

    def clashes(self, devices: Sequence[Device[P, A]]) -> Iterable[Clash]:
        """Where these devices would get in each other's way."""
        return ()

    def enclosure_of(self, device: Device[P, A]) -> Hashable:
        """Equal for devices in one enclosure, such as the PV and the battery of a hybrid inverter."""
        return str(device.address)
