"""A report as JSON. docs/aggregators/reserves.md is its reference."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from controller.domain.commitments import Direction, Status
from controller.markets.reserves.performance import HalfHour, mean_spm, worst_spm
from controller.wire.outbound import Document, Number

Result = Literal["passed", "failed", "gap", "running", "rejected"]
"""`gap` has not passed either, and the meter missed some of it."""
QUARTERS_PER_HOUR = 4
MONEY = ("capacity_income", "energy_income", "penalties")


class Figures(Document):
    """The energies and amounts of mFRR that can be added up."""

    requested_kwh: Number
    ordered_kwh: Number
    delivered_kwh: Number
    gap_s: Number
    bridged_s: Number = 0.0
    capacity_income: Number | None
    energy_income: Number | None
    penalties: Number | None
    estimated: tuple[str, ...]
    """Those of the three amounts that rest on an offer's expected price."""
    unpriced: tuple[str, ...]
    """Those that lack a price, for all (they are then None) or for a part."""


class QuarterRow(Figures):
    """mFRR in one quarter-hour and direction."""

    start: datetime
    direction: Direction
    offered_kw: Number | None
    awarded_kw: Number
    result: Result | None
    rms_error_kw: Number | None
    full_after_s: Number | None
    """The slowest of the orders whose start lies in it."""
    orders: tuple[str, ...]
    devices_kwh: dict[str, Number]
    members_kwh: dict[str, Number]

    @property
    def is_idle(self) -> bool:
        return not (self.offered_kw or self.awarded_kw or self.requested_kwh or self.result)


class Total(Figures):
    """mFRR summed over quarter-hours."""

    offered_kw_h: Number | None
    awarded_kw_h: Number
    quarters_ordered: int
    quarters_passed: int
    net_income: Number | None

    @classmethod
    def of(cls, rows: Sequence[QuarterRow]) -> "Total":
        rows = [row for row in rows if not row.is_idle or row.offered_kw is not None]
        estimated = tuple(key for key in MONEY if any(key in row.estimated for row in rows))
        unpriced = tuple(key for key in MONEY if any(key in row.unpriced for row in rows))
        money = {key: sum(getattr(row, key) or 0.0 for row in rows) for key in MONEY}
        net = money["capacity_income"] + money["energy_income"] - money["penalties"]
        offers_kw = [row.offered_kw for row in rows if row.offered_kw is not None]
        summed = ("requested_kwh", "ordered_kwh", "delivered_kwh", "gap_s", "bridged_s")
        return cls(
            **{key: sum(getattr(row, key) for row in rows) for key in summed},
            **{key: priced(amount, key in unpriced) for key, amount in money.items()},
            estimated=estimated,
            unpriced=unpriced,
            offered_kw_h=sum(offers_kw) / QUARTERS_PER_HOUR if offers_kw else None,
            awarded_kw_h=sum(row.awarded_kw for row in rows) / QUARTERS_PER_HOUR,
            quarters_ordered=sum(row.result not in (None, "running") for row in rows),
            quarters_passed=sum(row.result == "passed" for row in rows),
            net_income=priced(net, bool(unpriced)),
        )


class OrderRow(Document):
    """One order: what was asked for, what was granted and what was delivered."""

    id: str
    revision: int
    direction: Direction
    start: datetime
    end: datetime
    status: Status
    reason: str | None
    requested_kw: Number
    power_kw: Number
    result: Result
    ordered_kwh: Number = 0.0
    late_kwh: Number = 0.0
    delivered_kwh: Number = 0.0
    gap_s: Number = 0.0
    bridged_s: Number = 0.0
    rms_error_kw: Number | None = None
    full_after_s: Number | None = None
    devices_kwh: dict[str, Number]
    members_kwh: dict[str, Number]


class Part(Document):
    """The energy that one device or member delivered."""

    up_kwh: Number
    down_kwh: Number
    share: Number | None
    """Of all that was delivered."""


class ProductFigures(Document):
    """The income of a frequency product, and the time that its log lacks."""

    gap_s: Number
    income: Number | None
    is_estimate: bool
    """Some of the income rests on an offer's expected price."""
    is_unpriced: bool
    """Some of it lacks a price, or all of it if it is None."""


class HalfHourRow(ProductFigures):
    """One frequency product in one half-hour. `lot` is the product's name, such as `fcr-d-up`."""

    start: datetime
    lot: str
    awarded_kw: Number
    spm: Number | None
    availability_factor: Number | None


class ProductTotal(ProductFigures):
    """Frequency products summed over half-hours."""

    awarded_kw_h: Number
    mean_spm: Number | None
    worst_spm: Number | None
    half_hours: int
    """Those that have been scored."""
    half_hours_paid_in_full: int

    @classmethod
    def of(cls, rows: Sequence[HalfHour]) -> "ProductTotal":
        is_unpriced = any(row.is_unpriced for row in rows)
        return cls(
            gap_s=sum(row.gap_s for row in rows),
            income=priced(sum(row.income for row in rows), is_unpriced),
            is_estimate=any(row.is_estimate for row in rows),
            is_unpriced=is_unpriced,
            awarded_kw_h=sum(row.awarded_kw for row in rows) / 2,  # half an hour each
            mean_spm=mean_spm(rows),
            worst_spm=worst_spm(rows),
            half_hours=sum(row.factor is not None for row in rows),
            half_hours_paid_in_full=sum(row.factor == 1 for row in rows),
        )

    @classmethod
    def by_product(cls, rows: Sequence[HalfHour]) -> dict[str, "ProductTotal"]:
        products = sorted({row.product for row in rows})
        return {product: cls.of([row for row in rows if row.product == product]) for product in products}


class FrequencyPart(Document):
    """The frequency products of a report. `lots` holds each product's total, by its name."""

    total: ProductTotal
    lots: dict[str, ProductTotal]
    half_hours: list[HalfHourRow]


class ReportDocument(Document):
    """What a site offered, was awarded, was ordered, delivered and earned in a period."""

    site: str
    start: datetime
    end: datetime
    timezone: str
    currency: str
    total: Total
    up: Total
    down: Total
    devices: dict[str, Part]
    members: dict[str, Part]
    rest: Part
    """Delivered by no device: the load's own departure from the baseline."""
    orders: list[OrderRow]
    quarters: list[QuarterRow]
    frequency: FrequencyPart
    """Everything above is mFRR alone."""
    net_income: Number | None
    """Of mFRR and the frequency products together."""
    notes: list[str]


def priced(amount: float, is_unpriced: bool) -> float | None:
    """None for an amount of which nothing has a price, since that is not the same as zero."""
    return None if is_unpriced and amount == 0 else amount
