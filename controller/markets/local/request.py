"""What a bid curve is asked for, and what it is. Both are sent between processes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.planning.problem import Problem

MIN_KWH = 1e-3
"""A step that adds less is left out."""


@dataclass(frozen=True, eq=False)
class CurveRequest:
    """The site, and the time window in which a local market buys flexibility."""

    problem: Problem
    """Its `limit_s` is for the whole curve. The meter leaves its baseline in no frozen slot."""
    start_s: float
    end_s: float
    tolerance_kwh: float
    """For each hour outside the window."""

    @property
    def in_window(self) -> Mask:
        starts_s = self.problem.outlook.edges_s[:-1]
        return (starts_s >= self.start_s) & (starts_s < self.end_s)


@dataclass(frozen=True, eq=False)
class CurvePoint:
    """From `price` up to the next point's, the site offers `energy_kwh` in all."""

    direction: Direction
    price: float
    energy_kwh: float
    cost: float
    """What it adds to bills, wear and discomfort, before the buyer pays."""
    moved_kw: Array
    """The settlement power less the baseline, in and outside the window."""
    gains: Mapping[str, float]
    """What each member is better off by at `price`. Empty for a single home."""


@dataclass(frozen=True, eq=False)
class Curve:
    """The energy that a site would move in the window at each price, and the baseline that it moves from."""

    baseline_kw: Array
    device_kw: Mapping[str, Array]
    points: Sequence[CurvePoint]
    """Up and then down, each by rising price."""
    accuracy_kwh: float = 0.0
    """The most that may lie unfound between two points."""
    warnings: Sequence[str] = ()

    def side(self, direction: Direction) -> list[CurvePoint]:
        return [point for point in self.points if point.direction is direction]

    def at(self, direction: Direction, price: float) -> CurvePoint | None:
        """What is offered at `price`, if anything."""
        return next((point for point in reversed(self.side(direction)) if point.price <= price), None)
