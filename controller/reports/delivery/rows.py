"""The ledger and the measured orders, as a report's rows."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from zoneinfo import ZoneInfo

from controller.domain.clock import SLOT_S, slot_of, to_datetime
from controller.domain.commitments import Commitment, Direction
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.delivery import Quarter
from controller.markets.reserves.ledger import Ledger
from controller.markets.reserves.performance import HalfHour
from controller.reports.delivery.activations import Activation
from controller.reports.delivery.documents import (
    MONEY,
    FrequencyPart,
    HalfHourRow,
    OrderRow,
    ProductTotal,
    QuarterRow,
    Result,
    priced,
)


def unmeasured_row(order: Commitment, zone: ZoneInfo) -> OrderRow:
    """The request and its answer. That is the whole row of a rejected order, and `order_row` adds to it for others."""
    request = order.request
    return OrderRow(
        id=request.id,
        revision=request.revision,
        direction=request.direction,
        start=to_datetime(request.start_s).astimezone(zone),
        end=to_datetime(request.end_s).astimezone(zone),
        status=order.status,
        reason=order.reason,
        requested_kw=request.power_kw,
        power_kw=order.power_kw,
        result="rejected",
        devices_kwh={},
        members_kwh={},
    )


def order_row(activation: Activation, contract: Contract, zone: ZoneInfo) -> OrderRow:
    delivery = activation.delivery
    is_seen = any(quarter.rms_error_kw is not None for quarter in delivery.quarters)
    measured = {
        "revision": delivery.revision,
        "result": _result(activation.is_running, delivery.passed, delivery.gap_s),
        "ordered_kwh": delivery.ordered_kwh,
        "late_kwh": delivery.late_kwh,
        "delivered_kwh": delivery.delivered_kwh,
        "gap_s": delivery.gap_s,
        "bridged_s": delivery.bridged_s,
        "rms_error_kw": delivery.rms_error_kw if is_seen else None,
        "full_after_s": delivery.full_after_s,
        "devices_kwh": delivery.device_kwh,
        "members_kwh": _by_member(delivery.device_kwh, contract),
    }
    return OrderRow.model_validate(dict(unmeasured_row(delivery.order, zone)) | measured)


def quarter_rows(
    books: Ledger, activations: Sequence[Activation], contract: Contract, zone: ZoneInfo, until_s: float
) -> Iterator[QuarterRow]:
    """One for each quarter-hour and direction."""
    measured: dict[tuple[int, Direction], list[tuple[Activation, Quarter]]] = defaultdict(list)
    for activation in activations:
        ordered = activation.delivery.order.request.direction
        for quarter in activation.delivery.quarters:
            if quarter.ordered_kwh:  # negative before a revision reversed the order's direction
                direction = ordered if quarter.ordered_kwh > 0 else ordered.opposite
                measured[quarter.start_s, direction].append((activation, quarter))
    for index, start_s in enumerate(books.edges_s[:-1].astype(int).tolist()):
        start = to_datetime(start_s).astimezone(zone)
        for direction, account in books.sides.items():
            inside = measured.get((start_s, direction), [])
            devices_kwh: dict[str, float] = defaultdict(float)
            for _, quarter in inside:
                for name, kwh in quarter.device_kwh.items():
                    devices_kwh[name] += kwh if quarter.ordered_kwh > 0 else -kwh
            starting = [a.delivery for a, _ in inside if slot_of(a.delivery.order.request.start_s) == start_s]
            is_running = start_s + SLOT_S > until_s and any(a.is_running for a, _ in inside)
            result = _result(is_running, account.passed[index], account.gap_s[index])
            money = dict(zip(MONEY, (account.capacity, account.energy, account.penalty), strict=True))
            yield QuarterRow(
                start=start,
                direction=direction,
                offered_kw=None if math.isnan(account.offered_kw[index]) else account.offered_kw[index],
                awarded_kw=account.awarded_kw[index],
                requested_kwh=account.requested_kwh[index],
                ordered_kwh=account.ordered_kwh[index],
                delivered_kwh=account.delivered_kwh[index],
                gap_s=account.gap_s[index],
                bridged_s=max((quarter.bridged_s for _, quarter in inside), default=0.0),
                result=result if account.is_ordered[index] else None,
                rms_error_kw=max((q.rms_error_kw for _, q in inside if q.rms_error_kw is not None), default=None),
                full_after_s=max((d.full_after_s for d in starting if d.full_after_s is not None), default=None),
                **{key: priced(m.amount[index], m.is_unpriced[index]) for key, m in money.items()},
                estimated=tuple(key for key, m in money.items() if m.is_estimate[index]),
                unpriced=tuple(key for key, m in money.items() if m.is_unpriced[index]),
                orders=tuple(a.delivery.order.request.id for a, _ in inside),
                devices_kwh=devices_kwh,
                members_kwh=_by_member(devices_kwh, contract),
            )


def frequency_part(half_hours: Sequence[HalfHour], zone: ZoneInfo) -> FrequencyPart:
    rows = [
        HalfHourRow(
            start=to_datetime(half.start_s).astimezone(zone),
            lot=half.product,
            awarded_kw=half.awarded_kw,
            gap_s=half.gap_s,
            spm=half.spm,
            availability_factor=half.factor,
            income=priced(half.income, half.is_unpriced),
            is_estimate=half.is_estimate,
            is_unpriced=half.is_unpriced,
        )
        for half in half_hours
    ]
    return FrequencyPart(total=ProductTotal.of(half_hours), lots=ProductTotal.by_product(half_hours), half_hours=rows)


def _result(is_running: bool, passed: bool, gap_s: float) -> Result:
    if is_running:
        return "running"
    if passed:
        return "passed"
    return "gap" if gap_s else "failed"


def _by_member(devices_kwh: Mapping[str, float], contract: Contract) -> dict[str, float]:
    members_kwh: dict[str, float] = defaultdict(float)
    for name, kwh in devices_kwh.items():
        if name in contract.owners:
            members_kwh[contract.owners[name]] += kwh
    return members_kwh
