"""What the controller may know of a device, whichever transport reaches it."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class DeviceTraits:
    """How quickly and how finely a device can be steered and read."""

    reaction_s: float
    """From a command to the power that it asks for."""
    refresh_s: float
    """The shortest time between two readings."""
    current_step_a: float
    """The finest step in which a charger's current can be set."""
    watchdog_s: float | None
    """How long a command outlives the gateway. None where it stays in force for good."""
    reports_frequency: bool
    frequency_step_hz: float | None
    frequency_refresh_s: float | None
    """The resolution of its frequency, and how often that has a new value. None where it is not known."""
