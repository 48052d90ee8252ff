"""What checking and probing find out about devices, in a form that is the same for every protocol."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from drivers.signals import Reading


@dataclass(frozen=True, slots=True)
class Clash:
    """Why a device's address cannot work beside the others'."""

    device_id: str
    problem: str
    option: str | None = None
    """The option to change, where the address itself is not at fault."""
    prevents_reading: bool = False
    """Whether the devices cannot even be probed."""


@dataclass(frozen=True, slots=True)
class RawPoint:
    """One value as the device sent it, before the driver checked or corrected it."""

    name: str
    field: str | None
    """Of the reading, where the point gives one."""
    value: float | str | None
    columns: Mapping[str, str]
    """Where it is and how it was encoded, by the headings of a table for people."""
    details: Mapping[str, object]
    """The same for JSON."""


@dataclass(slots=True)
class Finding:
    """What one device gave when it was probed. It has a reading or an error."""

    reading: Reading | None = None
    error: str | None = None
    points: list[RawPoint] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    doubted: set[str] = field(default_factory=set)
    """The reading's fields whose points held something implausible."""
    is_estimate: bool = False
    """Whether the reading has a power that was not measured."""

    def raw_number(self, reading_field: str) -> float | None:
        """What the device sent for a field, even if the driver has discarded it."""
        numbers = {point.field: point.value for point in self.points if isinstance(point.value, float)}
        return numbers.get(reading_field)
