"""Puts a report together from a record."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.clock import DAY_S, SLOT_S, to_datetime
from controller.domain.commitments import Commitment, Direction
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.ledger import ledger
from controller.markets.reserves.performance import Scores, half_hours
from controller.markets.reserves.revisions import as_granted
from controller.reports.delivery.activations import Activation, DeliveryRecord, extent_s, measure
from controller.reports.delivery.documents import OrderRow, Part, QuarterRow, ReportDocument, Total, priced
from controller.reports.delivery.rows import frequency_part, order_row, quarter_rows, unmeasured_row
from controller.site.products import ProductTable

_REACH_S = 2 * DAY_S  # an order that crosses the period's edge may overlap others out there
_UNSAVED_S = 15.0  # a running daemon's latest samples are not on disk yet, and are no gap
_FREQUENCY_METHOD = (
    "SPM is the mean score of a half-hour's awarded seconds, and sets the availability factor that multiplies its "
    "income. A second that was not logged is a gap, and scores 0."
)


@dataclass(frozen=True, slots=True)
class Report:
    """A period's report: its document, and each measured order for the plots."""

    document: ReportDocument
    activations: Sequence[tuple[OrderRow, Activation]]


def in_force(contracts: Mapping[float, Contract], at_s: float) -> Contract:
    """The contract at `at_s`. The earliest one also stands for the time before it."""
    return contracts[max((from_s for from_s in contracts if from_s <= at_s), default=min(contracts))]


def build_report(
    site_id: str,
    record: DeliveryRecord,
    contracts: Mapping[float, Contract],
    period_s: tuple[int, int],
    now_s: float,
    *,
    only: Collection[str] | None = None,
    notes: Sequence[str] = (),
    scores: Scores | None = None,
    products: Mapping[str, ProductTable] | None = None,
) -> Report:
    """`period_s` begins and ends on quarter-hours. With `only`, just the orders and awards with those ids count.

    Frequency products are scored only where there are `scores`, which a drill's telemetry lacks.
    """
    from_s, to_s = period_s
    seen_s = record.seen_until_s()
    until_s = seen_s if now_s - seen_s < _UNSAVED_S else now_s
    latest = in_force(contracts, to_s - 1)
    zone = ZoneInfo(latest.timezone)
    everything = record.commitments(from_s - _REACH_S, to_s + _REACH_S)
    commitments = [c for c in everything if only is None or c.request.id in only]

    orders = sorted((order for order in as_granted(everything, "order") if order.spans()), key=extent_s)
    firsts_s, lasts_s = np.array([extent_s(order) for order in orders]).reshape(-1, 2).T
    measured = []
    for order, first_s, last_s in zip(orders, firsts_s.tolist(), lasts_s.tolist(), strict=True):
        if first_s < to_s and last_s > from_s and (only is None or order.latest.request.id in only):
            length_s = last_s - first_s
            contract = in_force(contracts, first_s)
            near = np.flatnonzero((firsts_s < last_s + length_s) & (lasts_s > first_s - length_s))
            if activation := measure(order, [orders[index] for index in near], record, contract, until_s):
                measured.append((order_row(activation, contract, zone), activation))

    offers = record.offers(from_s, to_s)
    activations = [activation for _, activation in measured]
    deliveries = [activation.delivery for activation in activations]
    # A new contract counts from the next quarter-hour on.
    changes_s = {math.ceil(s / SLOT_S) * SLOT_S for s in sorted(contracts)[1:] if from_s < s < to_s}
    quarters: list[QuarterRow] = []
    used = []
    for start_s, end_s in pairwise(sorted({from_s, *changes_s, to_s})):
        contract = in_force(contracts, start_s)
        used.append(contract)
        edges_s = np.arange(start_s, end_s + 1, SLOT_S, dtype=np.float64)
        books = ledger(edges_s, commitments, deliveries, offers, contract, until_s)
        quarters += quarter_rows(books, activations, contract, zone, until_s)

    rejected = [unmeasured_row(c, zone) for c in commitments if _is_refused_within(c, from_s, to_s)]
    devices, members, rest = _parts(quarters)
    up, down = (Total.of([row for row in quarters if row.direction is direction]) for direction in Direction)
    awards = [] if scores is None else commitments
    frequency = frequency_part(half_hours(period_s, zone, awards, scores or {}, offers, products or {}, until_s), zone)
    total = Total.of(quarters)
    net_income = (total.net_income or 0.0) + (frequency.total.income or 0.0)
    all_notes = [*notes, *dict.fromkeys(map(_method, used))]
    if frequency.lots:
        all_notes.append(_FREQUENCY_METHOD)
    all_notes += [f"{notice}." for notice in record.notices()]
    if len({contract.currency for contract in used}) > 1:
        all_notes.append("The site's currency changed in this period, and amounts are added as they stand.")
    if until_s < to_s and only is None:
        until = to_datetime(until_s).astimezone(zone)
        all_notes.append(f"Nothing is counted as ordered or earned after {until:%Y-%m-%d %H:%M:%S}.")
    if any(d.quarters[0].start_s < from_s or d.quarters[-1].start_s + SLOT_S > to_s for d in deliveries):
        all_notes.append("An order that crosses the period's edge is listed whole. Totals hold only the part inside.")
    document = ReportDocument(
        site=site_id,
        start=to_datetime(from_s).astimezone(zone),
        end=to_datetime(to_s).astimezone(zone),
        timezone=latest.timezone,
        currency=latest.currency,
        total=total,
        up=up,
        down=down,
        devices=devices,
        members=members,
        rest=rest,
        orders=sorted([*(row for row, _ in measured), *rejected], key=lambda row: row.start.timestamp()),
        quarters=quarters,
        frequency=frequency,
        net_income=priced(net_income, bool(total.unpriced) or frequency.total.is_unpriced),
        notes=all_notes,
    )
    return Report(document, measured)


def _is_refused_within(c: Commitment, from_s: float, to_s: float) -> bool:
    is_call = c.request.kind == "order" and c.request.power_kw > 0
    return is_call and c.status == "rejected" and c.request.first_s < to_s and c.request.last_s > from_s


def _parts(quarters: Sequence[QuarterRow]) -> tuple[dict[str, Part], dict[str, Part], Part]:
    """What each device, each member and the rest of the load delivered."""
    whole_kwh = sum(row.delivered_kwh for row in quarters)
    devices: dict[str, dict[Direction, float]] = defaultdict(lambda: dict.fromkeys(Direction, 0.0))
    members: dict[str, dict[Direction, float]] = defaultdict(lambda: dict.fromkeys(Direction, 0.0))
    rest = dict.fromkeys(Direction, 0.0)
    for row in quarters:
        rest[row.direction] += row.delivered_kwh - sum(row.devices_kwh.values())
        for totals, parts_kwh in ((devices, row.devices_kwh), (members, row.members_kwh)):
            for name, kwh in parts_kwh.items():
                totals[name][row.direction] += kwh

    def part(kwh: Mapping[Direction, float]) -> Part:
        share = sum(kwh.values()) / whole_kwh if whole_kwh > 0 else None
        return Part(up_kwh=kwh[Direction.UP], down_kwh=kwh[Direction.DOWN], share=share)

    return {n: part(kwh) for n, kwh in devices.items()}, {n: part(kwh) for n, kwh in members.items()}, part(rest)


def _method(contract: Contract) -> str:
    meter = f"the meters of {', '.join(contract.metered)}" if contract.metered else "the grid meter"
    return (
        f"Delivery is the {contract.baseline} baseline against {meter}, and passes within "
        f"{100 * contract.tolerance:g} %. In a quarter-hour, a ramp is allowed the error of its order's full power. "
        "A quarter-hour also fails if a call on an award was refused or cut by more than that. "
        "Time that the meter did not see is a gap, and delivers nothing."
    )
