"""The JSON documents that Gridkeel publishes and prints. docs/reference/mqtt.md is their reference."""

from datetime import datetime
from typing import Annotated, Literal

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict

from controller.domain.commitments import Direction, Status
from controller.site.reserves import BaselineMethod, OfferMethod

Number = Annotated[float, AfterValidator(lambda value: round(value, 6) + 0.0)]  # adding 0.0 turns -0.0 into 0.0


class Document(BaseModel):
    """The base of every JSON document that is published. Unknown values are left out."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def to_json(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class Response(Document):
    """The answer to an order or award, with the power that was granted."""

    id: str | None
    revision: int | None
    status: Status
    power_kw: float
    reason: str | None = None

    def to_json(self) -> bytes:
        """A message whose id could not be read is answered with a null one."""
        return self.model_dump_json(exclude={"reason"} if self.reason is None else None).encode()


class Reply(Document):
    """The base of the answers that accept or reject a message as a whole."""

    status: Literal["accepted", "rejected"]
    reason: str | None = None


class SeriesResponse(Reply):
    """The answer to a series or a setpoint."""


class QuarterReport(Document):
    """The ordered and the delivered energy in one quarter-hour of an order."""

    start: datetime
    baseline_kw: Number | None = None
    ordered_kwh: Number
    delivered_kwh: Number
    gap_s: Number
    bridged_s: Number = 0.0
    passed: bool


class DeliveryReport(Document):
    """What was delivered for an order, and whether it passed. Energies are positive in the order's direction."""

    id: str
    revision: int
    product: str = "mfrr"
    direction: Direction
    start: datetime
    end: datetime
    requested_kw: Number
    power_kw: Number
    ordered_kwh: Number
    late_kwh: Number
    delivered_kwh: Number
    rms_error_kw: Number
    gap_s: Number
    bridged_s: Number = 0.0
    """Time for which the meter's energy counters stand in for its power."""
    passed: bool
    quarters: list[QuarterReport]
    devices_kwh: dict[str, Number]


class DevicePlan(Document):
    """A device's planned power and state in one slot, with the reason for it."""

    power_kw: float
    soc: float | None = None
    temperature_c: float | None = None
    reason: str


class MemberPlan(Document):
    """A member's planned net power in one slot."""

    net_kw: float


class PlanSlot(Document):
    """One quarter-hour of a plan."""

    start: datetime
    grid_kw: float
    baseline_kw: float
    buy_per_kwh: float
    sell_per_kwh: float
    devices: dict[str, DevicePlan]
    members: dict[str, MemberPlan] | None = None


class ShortfallEntry(Document):
    """Something that the plan cannot achieve, such as a car's full charge."""

    device: str
    kind: str
    amount: Number
    unit: str


class PlanDocument(Document):
    """The plan: each device's power in each quarter-hour, its cost, and its shortfalls."""

    status: Literal["optimal", "feasible", "rules"]
    cost: Number
    peak_kw: Number | None = None
    peak_cost: Number | None = None
    carbon_kg: Number | None = None
    currency: str
    seconds: Number
    shortfalls: list[ShortfallEntry]
    warnings: list[str]
    slots: list[PlanSlot]


class BaselineEntry(Document):
    """The baseline of one quarter-hour, and whether it can still change."""

    start: datetime
    end: datetime
    baseline_kw: float
    frozen: bool
    stand_in: bool | None = None


class BaselineDocument(Document):
    """The power that the site would draw without an order, for each quarter-hour."""

    method: BaselineMethod = "schedule"
    slots: list[BaselineEntry]


class OfferEntry(Document):
    """The energy bids and capacity bids of one quarter-hour."""

    start: datetime
    end: datetime
    baseline_kw: float
    up_kw: float
    down_kw: float
    up_price_per_mwh: float | None = None
    down_price_per_mwh: float | None = None
    """These four are the energy bids. Up clears at this marginal price or above, and down at this or below."""
    up_capacity_kw: float | None = None
    down_capacity_kw: float | None = None
    up_capacity_price_per_mw_h: float | None = None
    down_capacity_price_per_mw_h: float | None = None
    """These four are the capacity bids, with what is awarded already."""
    products_kw: dict[str, float] | None = None
    open: bool | None = None


class OfferDocument(Document):
    """The reserve that the site offers for sale, for each quarter-hour."""

    product: str = "mfrr"
    method: OfferMethod
    binding: bool
    confidence: float | None = None
    activation_hours_per_day: float
    currency: str
    expected_income: Number | None = None
    holding_cost: Number | None = None
    seconds: Number | None = None
    warnings: list[str]
    slots: list[OfferEntry]


class AvailableEntry(Document):
    """An order or award, and how much of its power the site can still give."""

    id: str
    revision: int
    product: str
    direction: Direction | None
    power_kw: Number
    available_kw: Number


class AvailabilityDocument(Document):
    """The devices that are silent, and what the site can still give of its orders and awards."""

    silent: list[str]
    orders: list[AvailableEntry]
    awards: list[AvailableEntry]
    reserve_up_kw: Number
    reserve_down_kw: Number
    time: datetime


class DeviceTelemetry(Document):
    """A device's latest readings and setpoint."""

    kind: str
    ok: bool
    power_kw: Number | None = None
    soc: Number | None = None
    temperature_c: Number | None = None
    plugged: bool | None = None
    charged_kwh: Number | None = None
    summary: str | None = None
    """Its state in a few words, for a kind that the other fields do not describe."""
    learned: str | None = None
    """What has been learned of it, in words for the owner."""
    setpoint_kw: Number | None = None
    limit: str | None = None
    overridden: bool | None = None


class ProductTelemetry(Document):
    """The present state of a frequency product that the site holds."""

    capacity_kw: Number
    activated_kw: Number
    endurance_minutes: Number
    mode: Literal["normal", "recovery", "alert"]


class Telemetry(Document):
    """The live readings of the site and its devices."""

    time: datetime
    grid_kw: Number | None = None
    frequency_hz: Number | None = None
    baseline_kw: Number | None = None
    ordered_kw: Number
    """Positive is up, as is `delivered_kw`."""
    delivered_kw: Number | None = None
    reserve_up_kw: Number
    reserve_down_kw: Number
    products: dict[str, ProductTelemetry] | None = None
    devices: dict[str, DeviceTelemetry]


class InstanceDocument(Document):
    """Which daemon has connected last."""

    id: str
    host: str
    started: AwareDatetime
    running_s: float = 0.0
    """How long it has run. Unlike `started`, that is right on a machine whose clock is not set."""
    connections: int


class StatusDocument(Document):
    """The daemon's state, with any problems in words."""

    state: Literal["starting", "ready", "degraded", "offline"]
    problems: list[str] | None = None
    notices: list[str] | None = None
    simulated: bool | None = None
