"""What a charger remembers of its car. It is saved with the device's state, and survives a restart."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Car:
    counter_kwh: float | None = None
    ignored_s: float = 0.0
    """How long it has been offered current without taking any."""
