"""What passes between the controller and a device, in the controller's units and signs."""

import asyncio
from dataclasses import dataclass
from typing import Literal, Protocol


@dataclass(frozen=True, slots=True)
class Reading:
    """One poll of one device. None means unknown, which is never the same as zero."""

    at_s: float
    """When it was taken, on the monotonic clock."""
    power_kw: float | None = None
    """Positive when consumed: import, charging, heating. A producing PV plant is negative."""
    soc: float | None = None
    temperature_c: float | None = None
    frequency_hz: float | None = None
    import_kwh: float | None = None
    """A lifetime counter of energy consumed."""
    export_kwh: float | None = None
    plugged: bool | None = None
    setpoint_c: float | None = None
    """The thermostat setting in force."""
    running: bool | None = None
    """Whether an air conditioner or a relay is switched on."""
    mode: Literal["heat", "cool", "other"] | None = None
    """What an air conditioner is set to do. `other` is a mode that is never commanded, such as drying."""
    currents_a: tuple[float, float, float] | None = None
    """A meter's L1, L2 and L3, positive when imported. One that cannot tell the direction gives them as import."""
    most_charge_kw: float | None = None
    most_discharge_kw: float | None = None
    """What a battery says that it can take and give right now. Both are positive."""
    is_obeying: bool = True
    """False once its setpoint has been read back wrong more often than it may be written again."""
    is_overridden: bool = False
    """An occupant has changed its settings, so nothing is written to it for a while."""
    period_s: float = 0.0
    """Until the next reading, where the device may not be polled as often as the site."""


@dataclass(frozen=True, slots=True)
class Command:
    """What a device is asked to do. Each kind of device uses its own fields.

    | Kind | Fields |
    |---|---|
    | battery, water heater | `power_kw`, positive when consumed |
    | relay | `power_kw`; above zero is on |
    | PV | `limit_kw`, the most it may produce; infinity for no curtailment |
    | EV charger | `current_a` per phase; 0 pauses. `phases`, 1 or 3, where it is to switch them. |
    | air conditioner | `setpoint_c` and `mode` |
    """

    power_kw: float | None = None
    limit_kw: float | None = None
    current_a: float | None = None
    setpoint_c: float | None = None
    mode: Literal["heat", "cool"] | None = None
    phases: int | None = None


class Timer(Protocol):
    """The part of the injected clock that transports use. Network timeouts stay in real time."""

    def monotonic(self) -> float:
        """Seconds that never step backwards."""

    async def wait(self, event: asyncio.Event, timeout_s: float) -> None:
        """Return once `event` is set or `timeout_s` has passed. Does not clear the event."""


class DeviceStateStore(Protocol):
    """Where a driver keeps what must outlive a crash, such as the settings that it found."""

    def recall(self, device_id: str) -> str | None:
        """The device's last note, if there is one."""

    def report_unreadable(self, device_id: str, reason: str) -> None:
        """Report that the device's last note cannot be understood."""

    async def note(self, device_id: str, text: str) -> bool:
        """Replace the device's note. Returns whether it was saved, once it would survive a power cut."""
