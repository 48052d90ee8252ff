"""The interface that every kind of asset implements. The rest of the controller knows a device only through it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, Literal

from typing_extensions import TypeVar

from controller.assets.capabilities import Generation, HeatStore, Storage
from controller.assets.explanation import PlanContext
from controller.assets.operation import Block, Bounds, DeviceReport, Envelope, Span, State, Surroundings, Values
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook
from drivers.signals import Command, Reading
from drivers.traits import DeviceTraits

S = TypeVar("S", bound=State, default=Any)

_FAST_S = 5.0


class Asset(ABC, Generic[S]):
    """A controllable device, whose state has the type `S`. It holds no state, so every method is a pure function."""

    state_type: ClassVar[Any]
    """The named tuple `S`. Its fields are saved in the journal by name, and all but `at_s` need defaults."""
    storage: Storage | None = None
    generation: Generation | None = None
    heat_store: HeatStore | None = None

    level_name: ClassVar[Literal["soc", "temperature_c"] | None] = None
    """The field of its state that plans follow from slot to slot, if there is one."""
    need_name: ClassVar[str] = "comfort"
    """What a setpoint records when `Envelope.need` decided it."""
    merit: ClassVar[dict[Direction, int]]
    """Devices with a lower number are moved first."""
    reaction_s: float
    """From a command to the power it asks for."""
    is_fast = False
    """Fast, continuous devices trim what the others miss."""
    follows_orders = True
    """If not, only plans move it, and no offer, bid or answer counts on it."""
    comes_and_goes = False
    """Whether it is there only when somebody brings it."""
    reports_power = True
    """If not, its power is only an estimate, and no energy bid counts on it."""
    needs_trimming = False
    """Without a fast device beside it, it cannot land on an order's power."""
    start_kw: float | None = None
    """Of a stepped device that can be turned up smoothly once it runs, and may run at any time: its lowest power."""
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
    """The name in the outlook of the input that nobody controls, such as the outdoor temperature."""

    def __init__(self, id: str) -> None:
        self.id = id

    def fit(self, traits: DeviceTraits) -> None:
        """Takes on the limits of the hardware that it is."""
        self.reaction_s = max(self.reaction_s, traits.reaction_s)
        self.is_fast &= self.reaction_s <= _FAST_S

    # State

    @abstractmethod
    def initial(self, at_s: float) -> S:
        """The state that the site file gives, for commands that measure nothing."""

    @abstractmethod
    def observe(self, reading: Reading, span: Span, before: S | None, asked_kw: float | None) -> S | None:
        """The state that a reading shows, or None when it lacks something that is needed."""

    def state_in(self, states: Mapping[str, State], at_s: float) -> S:
        """Its own among `states`, or a blank one if it has never been seen."""
        state: S = states.get(self.id) or self.state_type(at_s)  # type: ignore[assignment]
        return state

    def level(self, state: S) -> float:
        """The field that `level_name` names."""
        return getattr(state, self.level_name) if self.level_name else 0.0

    def stored_kwh(self, state: S) -> float:
        """The electricity that its state stands for, from any fixed zero."""
        return self.level(state) * self.kwh_per_level

    @property
    def kwh_per_level(self) -> float:
        return 0.0

    def phase_shares_in(self, state: S) -> tuple[float, ...]:
        """The share of its power that each of L1, L2 and L3 must be able to carry."""
        return self.phase_shares

    def is_measured(self, state: S) -> bool:
        """False while its power is only assumed, for the sake of control. That proves nothing."""
        return True

    def history(self, state: S) -> object:
        """The part of its state that could not be measured again after a restart. It is saved when it changes."""
        return None

    # Planning

    @abstractmethod
    def bounds(self, state: S, outlook: Outlook) -> Bounds:
        """The hard limits on its power."""

    @abstractmethod
    def formulate(self, model: Model, state: S, bounds: Bounds, around: Surroundings) -> Block:
        """Adds its variables, constraints and costs to the site's MIP."""

    def planned_phase_shares(self, state: S) -> tuple[float, ...]:
        """As `phase_shares_in`, for every slot of a plan."""
        return self.phase_shares

    def next_level(self, level: Values, power_kw: Values, hours: Values, disturbance: Values) -> Values:
        """Its physics, stated apart from `formulate` so that plans can be checked against it."""
        return level

    def level_limits(self, state: S, outlook: Outlook) -> tuple[Array | float, Array | float]:
        """What no plan may pass, whatever it would gain."""
        return -math.inf, math.inf

    def shortfalls(self, state: S, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        """What the owner wanted and this trajectory does not give."""
        return []

    def calls_for_a_plan(self, before: S, after: S) -> bool:
        """Whether something happened that the plan in force cannot have known."""
        return False

    # Control

    @abstractmethod
    def envelope(self, state: S, span: Span, planned_kw: float) -> Envelope:
        """The power that it can take right now."""

    @abstractmethod
    def command(self, power_kw: float, state: S, span: Span) -> Command | None:
        """What to tell the device so that it takes this power. None leaves it to its own settings."""

    @abstractmethod
    def rule_kw(self, state: S, span: Span) -> float:
        """What it does when there is no plan."""

    def must_follow(self, state: S, asked_kw: float) -> bool:
        """Whether it is a fault if its measured power stays far from `asked_kw`."""
        return True

    def can_move(self, state: S) -> bool:
        """Whether a new setpoint would change its power at present."""
        return True

    def unswitched(self, asked_kw: float, envelope: Envelope) -> tuple[float, float]:
        """The powers that would not count as a switch from `asked_kw`."""
        return (envelope.min_on_kw, math.inf) if asked_kw > 0 else (0.0, 0.0)

    def drawn_kj(self, before: S, after: S) -> float | None:
        """The heat that left as hot water between two states, for a device that can tell."""
        return None

    # Bidding

    def unsure_kwh(self, direction: Direction) -> float:
        """The part of its spare energy that no bid counts on."""
        return 0.0

    def at_worst(self, state: S, direction: Direction, until_s: float) -> S:
        """The state that would make it hardest to move the meter in `direction` until an instant."""
        return state

    def if_in_doubt(self, state: S, direction: Direction) -> S:
        """While a reading is doubted: the state to promise on, whether that reading is right or wrong."""
        return state

    def without_arrivals(self, state: S, until_s: float) -> S | None:
        """The state in which nothing that is expected or guessed until an instant comes true. None if nothing is."""
        return None

    def is_sure(self, state: S, until_s: float) -> bool:
        """Whether a bid may count on moving it until an instant."""
        return self.reports_power

    def busy_until_s(self, state: S, at_s: float) -> float:
        """When the work that is under way at an instant must be done. An offer's horizon runs on until then."""
        return at_s

    def steady_kw(self, state: S, outlook: Outlook) -> Array | None:
        """For the `expected` offer: the even power of a load that may be shed whole. None for any other."""
        return None

    # Looking ahead without the solver

    @abstractmethod
    def advance(self, state: S, power_kw: float, span: Span) -> S:
        """The state after a power has been held for a span."""

    def expect(self, state: S, span: Span) -> S:
        """The state at the start of a coming span, where that depends on more than its own power."""
        return state

    def events_s(self, state: S, start_s: float, end_s: float) -> list[float]:
        """The instants at which `expect` or `envelope` would change abruptly."""
        return []

    @property
    def is_smooth(self) -> bool:
        """Whether one step of a quarter-hour ends where shorter steps would."""
        return self.is_fast

    def held_envelope(self, state: S, span: Span, planned_kw: float) -> Envelope:
        """The envelope for a power that is held for the whole span, with no tick in between."""
        return self.envelope(state, span, planned_kw)

    def mean_kw(self, state: S, span: Span, asked_kw: float) -> float:
        """What it takes on average, where it would stop by itself within the span."""
        return asked_kw

    # Reporting

    @abstractmethod
    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        """For each slot of a plan, "what it does: why"."""

    def requested_slots(self, state: S, track: Trajectory, outlook: Outlook) -> dict[int, str]:
        """The slots in which it does what the owner asked for, each with a reason that replaces any other."""
        return {}

    def planned_levels(self, state: S, track: Trajectory, outlook: Outlook) -> dict[str, Array]:
        """What a published plan shows beside its power. NaN is left out."""
        return {self.level_name: track.level} if self.level_name and track.level is not None else {}

    def report(self, state: S) -> DeviceReport:
        return DeviceReport()

    def problem(self, state: S) -> str | None:
        """What is wrong with it, in words for the owner. It makes the site `degraded`."""
        return None

    def notice(self, state: S) -> str | None:
        """What is worth knowing, and no fault."""
        return None
