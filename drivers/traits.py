"""What the controller may know of a device, whichever transport reaches it."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class DeviceTraits:
    """What a device reports, how quickly and finely it can be steered, and what it does when the gateway dies."""

    reads: tuple[str, ...]
    """The fields of a reading that it measures."""
    refresh_s: float
    """The shortest time between two readings."""
    frequency_step_hz: float | None
    frequency_refresh_s: float | None
    """The resolution of its frequency, and how often that has a new value. None where it is not known."""
    is_steerable: bool
    is_on_off: bool
    """Whether it can only be switched, and has no power between off and its rating."""
    reaction_s: float
    """From a command to the power that it asks for."""
    current_step_a: float
    """The finest step in which a charger's current can be set."""
    watchdog_s: float | None
    """How long a command outlives the gateway. None where it stays in force for good."""
    watchdog_is_optional: bool
    """Whether some devices of this model lack the watchdog, or refuse to arm it."""
    when_abandoned: str | None
    """What it does once commands stop, in words. None where it takes none."""
    switches_phases: bool = False
    """Whether a charger can be told to use one phase or three."""

    @property
    def reports_frequency(self) -> bool:
        return "frequency_hz" in self.reads

    @property
    def estimates_power(self) -> bool:
        """Whether its power is its rating times its state, or not given at all."""
        return "power_kw" not in self.reads
