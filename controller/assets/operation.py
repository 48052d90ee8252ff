"""The small types in which the control loop, the planner and an asset talk about the asset's power."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.series.outlook import Outlook

Values = TypeVar("Values", float, Array)
Power = TypeVar("Power", Array, Expr)


class State(Protocol):
    """A device as it is known at one instant. Each kind has a named tuple of its own, which begins with these two."""

    @property
    def at_s(self) -> float: ...

    @property
    def power_kw(self) -> float: ...

    def _asdict(self) -> dict[str, object]: ...


class DeviceReport(NamedTuple):
    """What a device shows in telemetry, beside its power."""

    soc: float | None = None
    temperature_c: float | None = None
    plugged: bool | None = None
    charged_kwh: float | None = None
    summary: str | None = None
    """Its state in a few words, for a kind that the other fields do not describe."""
    learned: str | None = None
    """What has been learned of it, in words for the owner."""


class FrequencyReserve(NamedTuple):
    """What a battery keeps free for frequency products."""

    up_kw: float = 0.0
    down_kw: float = 0.0
    up_kwh: float = 0.0
    down_kwh: float = 0.0

    def power_kw(self, direction: Direction) -> float:
        return self.up_kw if direction is Direction.UP else self.down_kw

    def energy_kwh(self, direction: Direction) -> float:
        return self.up_kwh if direction is Direction.UP else self.down_kwh


class Span(NamedTuple):
    """A stretch of time over which a power would be held."""

    start_s: float
    hours: float
    disturbance: float
    """The input that nobody controls: PV output, hot-water draw or outdoor temperature."""
    reserve: FrequencyReserve | None = None
    is_clipped: bool = False
    """Of a PV plant: its inverter is at its limit, so it may have more sun than it shows."""


class Envelope(NamedTuple):
    """The power that a device can take over a span. `need` lies inside `safe`."""

    safe: tuple[float, float]
    need: tuple[float, float]
    """What is left after comfort, departures and frequency reserves. Only a connection limit overrides it."""
    min_on_kw: float = 0.0
    """Nothing between zero and this can be set."""
    unplanned_kw: float = -math.inf
    """It takes at least this whatever the plan says, unless a promise needs the power."""
    phase_shares: tuple[float, ...] | None = None
    """The share of its power on each phase, where that is not always the asset's `phase_shares`."""


@dataclass(frozen=True, slots=True)
class Bounds:
    """The hard limits on a device's power in each slot of a horizon."""

    low_kw: Array
    high_kw: Array
    min_on_kw: Array | None = None
    """Of a stepped device: nothing between zero and this can be set."""
    is_firm: Mask | None = None
    """Of a device that comes and goes: the slots in which a promise may count on it."""
    is_expected: Mask | None = None
    """And those in which it is only expected, and has yet to come."""

    def room_kw(self, power_kw: Power, direction: Direction) -> Power:
        """How far the device could move from `power_kw`. Every plan, offer and bid takes a device's room from here."""
        room_kw = power_kw - self.low_kw if direction is Direction.UP else self.high_kw - power_kw
        return room_kw if self.is_firm is None else room_kw * self.is_firm


@dataclass(frozen=True, slots=True)
class Block:
    """A device's part of the MIP."""

    power: Expr
    level: Expr | None = None
    spare_kwh: Callable[[Direction], Expr] | None = None
    """The energy that it could have given to calls by the end of each slot. None is no limit."""
    flows: tuple[Expr, Expr] | None = None
    """Of a battery: its charging and its discharging power."""


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What a device's planning model may know of the rest of the site."""

    outlook: Outlook
    surplus_kw: Array
    """PV beyond the uncontrolled load."""
    lateness: Array
    """The days from the horizon's start to each slot, for choosing among plans that cost the same."""
    awaits_order: Mask
    """The slots up to the end of the last order."""
    phase_room_kw: Array | float = math.inf
    """What the fuses leave on each phase, beside that load."""


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
