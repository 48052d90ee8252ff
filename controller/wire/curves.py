"""The messages of a local flexibility market, on the `bid/` topics. Unknown fields are ignored."""

from datetime import datetime
from typing import Annotated, Literal, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from controller.domain.clock import SLOT_S
from controller.domain.commitments import Direction
from controller.wire.inbound import Instant, Malformed, StrictMessage, read_object
from controller.wire.outbound import Document, Number
from drivers.common.tomlfile import explain, key_error

_LONGEST_ID = 120  # leaves room for the orders' numbers


class _Message(StrictMessage):
    id: Annotated[str, Field(min_length=1, max_length=_LONGEST_ID)]


class BidRequest(_Message):
    """A buyer's request for a bid curve over a time window."""

    start: Instant
    end: Instant
    tolerance_kwh: Annotated[float, Field(ge=0, le=1e9)] = 1.0
    valid_s: Annotated[float, Field(ge=10, le=3600)] = 300.0

    @model_validator(mode="after")
    def _is_whole_quarters(self) -> Self:
        for key, at_s in (("start", self.start), ("end", self.end)):
            if at_s % SLOT_S:
                raise key_error(key, "should be on a quarter-hour")
        if self.end <= self.start:
            raise key_error("end", "should be after start")
        return self


class BidAcceptance(_Message):
    """A buyer's choice of one point on an offered bid curve, by its energy or its price."""

    direction: Literal["up", "down"]
    energy_kwh: Annotated[float, Field(gt=0, le=1e9)] | None = None
    price_per_kwh: Annotated[float, Field(ge=0, le=1e9)] | None = None

    @model_validator(mode="after")
    def _names_a_point(self) -> Self:
        if self.energy_kwh is None and self.price_per_kwh is None:
            raise key_error("energy_kwh", "is missing; give a point's energy, or price_per_kwh")
        return self


class PointDocument(Document):
    """A point of a bid curve: the energy that the site would move at a price."""

    direction: Direction
    price_per_kwh: Number
    energy_kwh: Number
    cost: Number
    member_gains: dict[str, Number] | None = None


class CurveBaselineEntry(Document):
    """The power in one quarter-hour from which a bid curve's energy is counted."""

    start: datetime
    baseline_kw: Number


class CurveDocument(Document):
    """A bid curve: the energy that the site would move in a time window, at each price."""

    start: datetime
    end: datetime
    tolerance_kwh: float
    currency: str
    curve: list[PointDocument]
    accuracy_kwh: Number
    baseline: list[CurveBaselineEntry]
    seconds: Number
    warnings: list[str]


class Offered(CurveDocument):
    """The answer to a bid request: a bid curve that can be accepted until it expires."""

    id: str
    status: Literal["offered"] = "offered"
    expires: datetime


class Rejected(Document):
    """The answer to a bid request or acceptance that is refused, with the reason."""

    id: str | None
    status: Literal["rejected"] = "rejected"
    reason: str

    def to_json(self) -> bytes:
        """A message whose id could not be read is answered with a null one."""
        return self.model_dump_json().encode()


class SoldOrder(Document):
    """One of the orders through which an accepted bid is delivered."""

    id: str
    direction: Direction
    power_kw: float
    start: datetime
    end: datetime
    price_per_mwh: Number


class Accepted(Document):
    """The answer to an acceptance: what was sold, and the orders that deliver it."""

    id: str
    status: Literal["accepted"] = "accepted"
    direction: Direction
    price_per_kwh: Number
    energy_kwh: Number
    orders: list[SoldOrder]


class Sold(Document):
    """What the journal keeps of a sale beside its orders."""

    acceptance: BidAcceptance
    answer: Accepted
    frozen_s: list[int]
    until_s: float


M = TypeVar("M", bound=_Message)


def parse(kind: type[M], payload: bytes) -> M | Malformed:
    """A message of this kind from its JSON, or why it cannot be read."""
    if isinstance(data := read_object(payload), Malformed):
        return data
    try:
        return kind.model_validate(data)
    except ValidationError as error:
        name = data.get("id")
        return Malformed("; ".join(explain(error, data)), name[:_LONGEST_ID] if isinstance(name, str) else None)
