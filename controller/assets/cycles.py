"""What a tank or a room remembers of its past. It is saved with the device's state, and survives a restart."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Cycles:
    switched_s: float | None = None
    """When it last went on or off."""
