"""A mixed-integer program under construction. It knows no solver."""

from copy import copy
from dataclasses import dataclass
from enum import Enum

import numpy as np

from controller.domain.algebra import Constraint, Expr, Numbers
from controller.domain.arrays import Array, Index, Mask


class Penalty(Enum):
    """What a broken promise costs, in multiples of the horizon's highest price.

    Nothing but physics is a hard constraint, so a plan always exists. The steps between these
    weights rank the promises in the same order as the control loop does.
    """

    CONNECTION = 5000.0  # per kWh beyond a connection limit
    COMFORT = 1000.0  # per kWh missing at a departure, or from a comfort band in one slot
    FREQUENCY = 400.0  # per kW of a frequency product not held for an hour
    ORDER = 200.0  # per kWh not delivered
    BID = 80.0  # per kWh of a final energy bid that could not be called
    HOLD = 40.0  # per kW of an award not held for an hour
    AGAINST = 20.0  # per kWh by which a member moves against an order's direction
    SOC_BAND = 10.0  # per kWh outside the band for an hour


@dataclass(frozen=True, slots=True)
class Dwell:
    """A device's minimum on and off times, in slots. What is left of a past switch belongs in its bounds."""

    was_on: bool
    on_slots: int
    off_slots: int


@dataclass(frozen=True, slots=True)
class OffOrBetween:
    """In each slot, `power` is zero or lies in `low..high`."""

    power: Expr
    low: Array
    high: Array
    dwell: Dwell | None
    gap: tuple[Array, Array] | None = None
    """Nor does it lie strictly between these two."""


@dataclass(frozen=True, slots=True)
class Either:
    """In each slot, at most one of two flows runs."""

    first: Expr
    second: Expr
    first_max: Array
    second_max: Array
    is_open: Mask
    """The slots in which the solver has not yet enforced that."""
    keeps_second: bool = False
    """Whether a rounding always stops the first flow. Otherwise it stops the smaller one."""


class Model:
    """Variables, constraints and three objectives, which are added when it is solved.

    `money` is in the site's currency. `preferences` and `penalties` are in multiples of a price.
    Choices that need binaries are only recorded: the solver adds binaries where a relaxed solution
    shows that they matter.
    """

    def __init__(self) -> None:
        self.size = 0
        self.lows: list[Array] = []
        self.highs: list[Array] = []
        self.integers: list[Index] = []
        self.constraints: list[Constraint] = []
        self.money: list[Expr] = []
        self.preferences: list[Expr] = []
        self.penalties: list[Expr] = []
        self.steps: list[OffOrBetween] = []
        self.eithers: list[Either] = []
        self.selections: list[Expr] = []

    def copy(self) -> "Model":
        """A copy that can be added to without changing this model."""
        twin = Model()
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def variables(self, count: int, low: Numbers = 0.0, high: Numbers = np.inf) -> Expr:
        self.lows.append(np.full(count, low, dtype=np.float64))
        self.highs.append(np.full(count, high, dtype=np.float64))
        rows = np.arange(count)
        self.size += count
        return Expr(rows, rows + self.size - count, np.ones(count), np.zeros(count))

    def binaries(self, count: int) -> Expr:
        variables = self.variables(count, 0.0, 1.0)
        self.integers.append(variables.cols)
        return variables

    def repeated(self, labels: Index, high: float = np.inf) -> Expr:
        """One variable for each label from 0 up, standing in every entry that has that label."""
        return self.variables(int(labels.max()) + 1, 0.0, high).repeated(labels)

    def require(self, constraint: Constraint) -> None:
        self.constraints.append(constraint)

    def excess(self, expr: Expr, maximum: Numbers = np.inf) -> Expr:
        """max(`expr`, 0), once it is given a cost."""
        excess = self.variables(len(expr), 0.0, maximum)
        self.require(excess >= expr)
        return excess

    def running_sum(self, expr: Expr) -> Expr:
        total = self.variables(len(expr), -np.inf)
        self.require(total.equals(total.previous(0.0) + expr))
        return total

    def pay(self, amount: Expr) -> None:
        """Adds a cost in money."""
        self.money.append(amount)

    def discourage(self, amount: Expr) -> None:
        """Adds a preference, which steers the plan and is never billed."""
        self.preferences.append(amount)

    def penalise(self, amount: Expr, penalty: Penalty) -> None:
        """Adds the cost of a broken promise."""
        self.penalties.append(amount * penalty.value)

    def off_or_between(
        self, power: Expr, low: Array, high: Array, dwell: Dwell | None = None, gap: tuple[Array, Array] | None = None
    ) -> None:
        self.steps.append(OffOrBetween(power, low, high, dwell, gap))

    def either(
        self, first: Expr, second: Expr, first_max: Array, second_max: Array, *, keeps_second: bool = False
    ) -> None:
        is_open = np.ones(len(first), dtype=bool)
        self.eithers.append(Either(first, second, first_max, second_max, is_open, keeps_second))

    def one_of(self, count: int) -> Expr:
        """Variables of which one is 1 and the others 0, such as the possible starts of a run, in order of time."""
        selection = self.variables(count, high=1.0)
        self.require(selection.total().equals(1.0))
        self.selections.append(selection)
        return selection
