"""Orders (energy to deliver) and awards (capacity to hold)."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Literal, NamedTuple

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S

MFRR = "mfrr"
Kind = Literal["order", "award"]
Status = Literal["accepted", "partial", "rejected"]


class Direction(Enum):
    """As TSOs use the words: UP is less consumption or more injection."""

    UP = "up"
    DOWN = "down"

    @property
    def sign(self) -> float:
        """How it moves consumption."""
        return -1.0 if self is Direction.UP else 1.0

    @property
    def opposite(self) -> "Direction":
        return Direction.DOWN if self is Direction.UP else Direction.UP


@dataclass(frozen=True, slots=True)
class ReserveRequest:
    """One revision of an order or award, as the BSP sent it."""

    kind: Kind
    id: str
    revision: int
    direction: Direction
    power_kw: float
    start_s: float
    end_s: float
    ramp_s: float = 0.0
    price: float | None = None
    """Per MWh for an order, per MW and hour for an award."""
    product: str = MFRR
    is_symmetric: bool = False
    """An award that named no direction. `direction` then means nothing."""
    min_share: float = field(default=0.0, compare=False)
    """Less than this share of the power is not granted in part, but rejected."""

    @property
    def first_s(self) -> float:
        """When the first ramp begins."""
        return self.start_s - self.ramp_s / 2

    @property
    def last_s(self) -> float:
        """When the last ramp ends."""
        return self.end_s + self.ramp_s / 2

    @property
    def corners_s(self) -> tuple[float, float, float, float]:
        return self.first_s, self.first_s + self.ramp_s, self.last_s - self.ramp_s, self.last_s

    def share_at(self, at_s: float) -> float:
        """The share of full power that is due: a trapezoid, which passes 0.5 at the start and the end."""
        if self.ramp_s == 0:
            return float(self.start_s <= at_s < self.end_s)
        risen, fallen = ((at_s - edge_s) / self.ramp_s + 0.5 for edge_s in (self.start_s, self.end_s))
        return min(max(risen, 0.0), 1.0) - min(max(fallen, 0.0), 1.0)

    def full_hours(self, edges_s: Array) -> Array:
        """The area under the trapezoid between neighbouring edges, in hours at full power."""
        edges_s = edges_s.clip(self.first_s, self.last_s)
        area_s = self._risen_s(edges_s - self.start_s) - self._risen_s(edges_s - self.end_s)
        return np.diff(area_s) / HOUR_S

    def _risen_s(self, since_s: Array) -> Array:
        """The area under one edge that passes half power at zero."""
        if self.ramp_s == 0:
            return np.maximum(since_s, 0.0)
        on_ramp_s = (since_s + self.ramp_s / 2).clip(0.0, self.ramp_s)
        area_s: Array = on_ramp_s**2 / (2 * self.ramp_s) + np.maximum(since_s - self.ramp_s / 2, 0.0)
        return area_s


@dataclass(frozen=True, slots=True)
class Commitment:
    """A request, and the site's answer to it."""

    request: ReserveRequest
    received_s: float
    status: Status
    power_kw: float
    """What was promised: the power asked for, less when partial, zero when rejected or cancelled."""
    reason: str | None = None

    @property
    def as_granted(self) -> ReserveRequest:
        """The request at the power that was promised."""
        return replace(self.request, power_kw=self.power_kw)

    @property
    def signed_kw(self) -> float:
        """The promised change of consumption."""
        return self.request.direction.sign * self.power_kw

    @property
    def matters_until_s(self) -> float:
        """The end of its last ramp, or its arrival if it promises nothing after that."""
        return self.received_s if self.power_kw == 0 else max(self.request.last_s, self.received_s)


class RevisionSpan(NamedTuple):
    """The time during which one revision of an order asked for power."""

    revision: Commitment
    from_s: float
    to_s: float


@dataclass(frozen=True, slots=True)
class Order:
    """An order through its revisions. Each holds from its arrival until the next one's."""

    revisions: tuple[Commitment, ...]

    @property
    def latest(self) -> Commitment:
        return self.revisions[-1]

    def spans(self) -> list[RevisionSpan]:
        """When each revision asked for power, leaving out those that never did."""
        replaced_s = [revision.received_s for revision in self.revisions[1:]] + [np.inf]
        spans = [
            RevisionSpan(c, max(c.request.first_s, c.received_s), min(c.request.last_s, until_s))
            for c, until_s in zip(self.revisions, replaced_s, strict=True)
        ]
        return [span for span in spans if span.revision.power_kw > 0 and span.from_s < span.to_s]

    def price_at(self, revision: Commitment) -> float | None:
        """The latest price that had been named up to a revision."""
        prices = [c.request.price for c in self.revisions[: self.revisions.index(revision) + 1]]
        return next((price for price in reversed(prices) if price is not None), None)

    def signed_kw(self, at_s: float) -> float:
        spans = self.spans()
        return sum(c.signed_kw * c.request.share_at(at_s) for c, from_s, to_s in spans if from_s <= at_s < to_s)

    def signed_kwh(self, edges_s: Array) -> Array:
        """The change of consumption that it asked for between neighbouring edges."""
        energy = np.zeros(len(edges_s) - 1)
        for revision, from_s, to_s in self.spans():
            energy += revision.signed_kw * revision.request.full_hours(edges_s.clip(from_s, to_s))
        return energy


def ordered_kw(orders: Sequence[Commitment], edges_s: Array) -> Array:
    """The mean change of consumption that `orders` ask for between neighbouring edges."""
    energy = np.zeros(len(edges_s) - 1)
    for order in orders:
        energy += order.signed_kw * order.request.full_hours(edges_s)
    return energy / (np.diff(edges_s) / HOUR_S)


def shortest_s(orders: Sequence[Commitment], edges_s: Array) -> Array:
    """Between neighbouring edges, the length of the shortest of `orders` that reaches there, ramps included."""
    lengths_s = np.full(len(edges_s) - 1, np.inf)
    for request in (order.request for order in orders):
        lengths_s = np.minimum(lengths_s, np.where(touched(request, edges_s), request.last_s - request.first_s, np.inf))
    return lengths_s


def touched(request: ReserveRequest, edges_s: Array) -> Array:
    """1 between the neighbouring edges that `request` reaches into, and 0 elsewhere."""
    return ((edges_s[:-1] < request.last_s) & (edges_s[1:] > request.first_s)).astype(np.float64)
