"""What the planner and the control loop need of every kind of device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, TypeVar

from controller.assets.ev.state import Car
from controller.assets.thermal.state import Cycles
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from controller.site.charger import Stay
from drivers.signals import Command, Reading

Values = TypeVar("Values", float, Array)


class State(NamedTuple):
    """A device as it is known at one instant."""

    at_s: float
    power_kw: float = 0.0
    level: float = 0.0
    """SOC, temperature, kWh charged during this stay, or the power that a PV plant has available."""
    setpoint_c: float | None = None
    stay: Stay | None = None
    """The car at a charger."""
    car: Car = Car()
    cycles: Cycles = Cycles()
    most_charge_kw: float | None = None
    most_discharge_kw: float | None = None
    """What a battery itself allows at present."""
    is_power_assumed: bool = False
    """Its power is not reported, and is taken to be zero for control alone. That proves nothing."""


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
    """The value of the asset's own series: PV output, hot-water draw or outdoor temperature."""
    reserve: FrequencyReserve | None = None


class Envelope(NamedTuple):
    """The power that a device can take over a span. `need` lies inside `safe`."""

    safe: tuple[float, float]
    need: tuple[float, float]
    """What is left after comfort, departures and frequency reserves. Only a connection limit overrides it."""
    min_on_kw: float = 0.0
    """Nothing between zero and this can be set."""
    unplanned_kw: float = -math.inf
    """It takes at least this whatever the plan says, unless a promise needs the power."""


@dataclass(frozen=True, slots=True)
class Bounds:
    """The hard limits on a device's power in each slot of a horizon."""

    low_kw: Array
    high_kw: Array
    min_on_kw: Array | None = None


@dataclass(frozen=True, slots=True)
class Block:
    """A device's part of the MIP."""

    power: Expr
    level: Expr | None = None
    spare_kwh: Callable[[Direction], Expr] | None = None
    """The energy that it could have given to calls by the end of each slot. None is no limit."""


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What a device's planning model may know of the rest of the site."""

    outlook: Outlook
    surplus_kw: Array
    """PV beyond the uncontrolled load."""


class Asset(ABC):
    """A controllable device. It holds no state, so every method is a pure function."""

    level_name: ClassVar[Literal["soc", "temperature_c"] | None] = None
    need_name: ClassVar[str] = "comfort"
    """What a setpoint records when `Envelope.need` decided it."""
    merit: ClassVar[dict[Direction, int]]
    """Devices with a lower number are moved first."""
    reaction_s: float
    """From a command to the power it asks for."""
    is_fast = False
    """Fast, continuous devices trim what the others miss."""
    comes_and_goes = False
    """Whether it is there only when somebody brings it."""
    reports_power = True
    """If not, its power is only an estimate, and no energy bid counts on it."""
    needs_trimming = False
    """Without a fast device beside it, it cannot land on an order's power."""
    dwell_s = 0.0
    """How long it is left alone after a switch."""
    resolution_kw = 0.0
    """A miss as small as this comes of rounding the command."""
    phase_shares: tuple[float, ...] = (1 / 3, 1 / 3, 1 / 3)
    wear_per_kwh = 0.0
    round_trip = 1.0
    """How much of the energy that is put in comes out again."""
    firm_share = 1.0
    """How much of its spare energy the control loop can be sure to get at."""
    disturbance_series: str | None = None
    """The name of its series in the outlook."""

    def __init__(self, id: str) -> None:
        self.id = id

    # Planning

    @abstractmethod
    def initial(self, at_s: float) -> State:
        """The state that the site file gives, for commands that measure nothing."""

    @abstractmethod
    def bounds(self, state: State, outlook: Outlook) -> Bounds: ...

    @abstractmethod
    def formulate(self, model: Model, state: State, bounds: Bounds, around: Surroundings) -> Block: ...

    def next_level(self, level: Values, power_kw: Values, hours: Values, disturbance: Values) -> Values:
        """Its physics, stated apart from `formulate` so that plans can be checked against it."""
        return level

    def level_limits(self, state: State, outlook: Outlook) -> tuple[Array | float, Array | float]:
        """What no plan may pass, whatever it would gain."""
        return -float("inf"), float("inf")

    def shortfalls(self, state: State, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        return []

    # Control

    @abstractmethod
    def observe(self, reading: Reading, span: Span, before: State | None, asked_kw: float | None) -> State | None:
        """The state that a reading shows, or None when it lacks something that is needed."""

    @abstractmethod
    def envelope(self, state: State, span: Span, planned_kw: float) -> Envelope: ...

    @abstractmethod
    def command(self, power_kw: float, state: State, span: Span) -> Command: ...

    @abstractmethod
    def rule_kw(self, state: State, span: Span) -> float:
        """What it does when there is no plan."""

    def must_follow(self, state: State, asked_kw: float) -> bool:
        """Whether it is a fault if its measured power stays far from `asked_kw`."""
        return True

    def unswitched(self, asked_kw: float, envelope: Envelope) -> tuple[float, float]:
        """The powers that would not count as a switch from `asked_kw`."""
        return (envelope.min_on_kw, float("inf")) if asked_kw > 0 else (0.0, 0.0)

    def drawn_kj(self, before: State, after: State) -> float | None:
        """The heat that left as hot water between two states, for a device that can tell."""
        return None

    def calls_for_a_plan(self, before: State, after: State) -> bool:
        """Whether something happened that the plan in force cannot have known."""
        return False

    # Bidding

    def unsure_kwh(self, direction: Direction) -> float:
        """The part of its spare energy that no bid counts on."""
        return 0.0

    def at_worst(self, state: State, direction: Direction, until_s: float) -> State:
        """The state that would make it hardest to move the meter in `direction` until an instant."""
        return state

    def is_sure(self, state: State, until_s: float) -> bool:
        """Whether a bid may count on moving it until an instant."""
        return self.reports_power

    # Looking ahead without the solver

    def events_s(self, state: State, start_s: float, end_s: float) -> list[float]:
        """The instants at which `expect` changes its mind."""
        return []

    def expect(self, state: State, span: Span) -> State:
        """The state at the start of a coming span, where that depends on more than its own power."""
        return state

    def advance(self, state: State, power_kw: float, span: Span) -> State:
        level = self.next_level(state.level, power_kw, span.hours, span.disturbance)
        return state._replace(power_kw=power_kw, level=float(level))


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value
