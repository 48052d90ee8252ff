"""Fills the outgoing documents from the controller's own types."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Literal

from controller.control.frequency.score import ProductSecond
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, slot_of, to_datetime
from controller.domain.commitments import Commitment, Direction
from controller.domain.offers import OfferSlot
from controller.domain.plan import Plan
from controller.engine import availability
from controller.engine.engine import Engine
from controller.markets.local.request import Curve, CurveRequest
from controller.markets.reserves.delivery import Delivery
from controller.markets.reserves.position import ReservePosition
from controller.planning.problem import Problem
from controller.site.model import Site
from controller.site.network import ROOT
from controller.wire import outbound
from controller.wire.curves import CurveBaselineEntry, CurveDocument, PointDocument
from controller.wire.inbound import Malformed


def response(answer: Commitment | Malformed) -> outbound.Response:
    if isinstance(answer, Malformed):
        return outbound.Response(**asdict(answer), status="rejected", power_kw=0.0)
    return outbound.Response(
        id=answer.request.id,
        revision=answer.request.revision,
        status=answer.status,
        power_kw=answer.power_kw,
        reason=answer.reason,
    )


def delivery_report(delivery: Delivery) -> outbound.DeliveryReport:
    request = delivery.order.request
    return outbound.DeliveryReport(
        id=request.id,
        revision=delivery.revision,
        direction=request.direction,
        start=to_datetime(request.start_s),
        end=to_datetime(request.end_s),
        requested_kw=request.power_kw,
        power_kw=delivery.order.power_kw,
        ordered_kwh=delivery.ordered_kwh,
        late_kwh=delivery.late_kwh,
        delivered_kwh=delivery.delivered_kwh,
        rms_error_kw=delivery.rms_error_kw,
        gap_s=delivery.gap_s,
        bridged_s=delivery.bridged_s,
        passed=delivery.passed,
        quarters=[outbound.QuarterReport(start=to_datetime(q.start_s), **asdict(q)) for q in delivery.quarters],
        devices_kwh=dict(delivery.device_kwh),
    )


def plan_document(
    problem: Problem, plan: Plan, currency: str, reasons: Mapping[str, Sequence[str]]
) -> outbound.PlanDocument:
    outlook = problem.outlook
    devices: list[dict[str, dict[str, float | str]]] = [{} for _ in range(len(outlook))]
    for name, track in plan.tracks.items():
        for slot, power_kw, reason in zip(devices, _rounded(track.power_kw), reasons[name], strict=True):
            slot[name] = {"power_kw": power_kw, "reason": reason}
        for field, levels in problem.assets[name].planned_levels(problem.states[name], track, outlook).items():
            for slot, level in zip(devices, _rounded(levels), strict=True):
                if not math.isnan(level):
                    slot[name][field] = level
    columns: dict[str, Sequence[object]] = {
        "start": [to_datetime(slot_of(edge_s)) for edge_s in plan.edges_s[:-1].tolist()],
        "grid_kw": _rounded(plan.grid_kw),
        "baseline_kw": _rounded(plan.baseline_kw),
        "buy_per_kwh": _rounded(outlook["buy"]),
        "sell_per_kwh": _rounded(outlook["sell"]),
        "devices": devices,
    }
    if len(plan.net_kw) > 1:
        nets_kw = {name: _rounded(net_kw) for name, net_kw in plan.net_kw.items() if name != ROOT}
        columns["members"] = [{n: {"net_kw": kw[slot]} for n, kw in nets_kw.items()} for slot in range(len(outlook))]
    return outbound.PlanDocument.model_validate(
        {
            "status": plan.status,
            "cost": plan.cost,
            "peak_kw": plan.peak_kw,
            "peak_cost": plan.peak_cost,
            "carbon_kg": plan.carbon_kg,
            "currency": currency,
            "seconds": plan.seconds,
            "shortfalls": [asdict(shortfall) for shortfall in plan.shortfalls],
            "warnings": plan.warnings,
            "slots": [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)],
        }
    )


def _rounded(values: Array) -> list[float]:
    """All at once: rounding a plan's numbers one by one would hold up the control loop."""
    rounded: list[float] = (values.round(6) + 0.0).tolist()
    return rounded


def baseline_document(position: ReservePosition, now_s: float) -> outbound.BaselineDocument:
    baseline = position.baseline
    awaits_first_offer = position.offered_version < 0  # which follows the first plan at once
    has_gate = awaits_first_offer or position.has_a_buyer(now_s)
    return outbound.BaselineDocument(
        method=baseline.method,
        slots=[
            outbound.BaselineEntry(
                start=to_datetime(start_s),
                end=to_datetime(start_s + SLOT_S),
                baseline_kw=slot.grid_kw,
                frozen=baseline.is_frozen(start_s, now_s, has_gate=has_gate),
                stand_in=start_s in baseline.stand_ins or None,
            )
            for start_s, slot in sorted(baseline.slots.items())
            if start_s + SLOT_S > now_s
        ],
    )


def _per_mega(price_per_kilo: float | None) -> float | None:
    return None if price_per_kilo is None else round(1000 * price_per_kilo, 2) + 0.0


def offer_document(
    site: Site, slots: Iterable[OfferSlot], warnings: Sequence[str], is_open: Callable[[int], bool] | None = None
) -> outbound.OfferDocument:
    rules = site.mfrr
    slots = sorted(slots, key=lambda slot: slot.start_s)
    income = sum(
        side.power_kw * ((side.capacity_price or 0.0) + rules.activation_ratio * (side.energy_price or 0.0))
        for slot in slots
        for side in (slot.up, slot.down, *slot.products.values())
    )
    return outbound.OfferDocument(
        method=rules.offer.method,
        binding=rules.is_binding,
        confidence=rules.confidence if rules.offer.method == "firm" else None,
        activation_hours_per_day=rules.activation_hours_per_day,
        currency=site.site.currency,
        expected_income=income * SLOT_S / HOUR_S if rules.has_prices else None,
        warnings=list(warnings),
        slots=[
            outbound.OfferEntry(
                start=to_datetime(slot.start_s),
                end=to_datetime(slot.start_s + SLOT_S),
                baseline_kw=slot.baseline_kw,
                up_kw=slot.up.callable_kw,
                down_kw=slot.down.callable_kw,
                up_price_per_mwh=_per_mega(slot.up.bid_price),
                down_price_per_mwh=_per_mega(slot.down.bid_price),
                up_capacity_kw=slot.up.power_kw,
                down_capacity_kw=slot.down.power_kw,
                up_capacity_price_per_mw_h=_per_mega(slot.up.holding_price),
                down_capacity_price_per_mw_h=_per_mega(slot.down.holding_price),
                products_kw={product: side.power_kw for product, side in slot.products.items()} or None,
                open=is_open(slot.start_s) if is_open else None,
            )
            for slot in slots
        ],
    )


def availability_document(
    engine: Engine, available: Sequence[tuple[Commitment, float]], now_s: float
) -> outbound.AvailabilityDocument:
    entries: dict[str, list[outbound.AvailableEntry]] = {"order": [], "award": []}
    for commitment, power_kw in available:
        request = commitment.request
        entries[request.kind].append(
            outbound.AvailableEntry(
                id=request.id,
                revision=request.revision,
                product=request.product,
                direction=None if request.is_symmetric else request.direction,
                power_kw=commitment.power_kw,
                available_kw=power_kw,
            )
        )
    at_hand_kw = availability.reserve_at_hand_kw(engine, now_s)
    return outbound.AvailabilityDocument(
        silent=engine.silent,
        orders=entries["order"],
        awards=entries["award"],
        reserve_up_kw=at_hand_kw[Direction.UP],
        reserve_down_kw=at_hand_kw[Direction.DOWN],
        time=to_datetime(round(now_s, 3)),
    )


def telemetry(engine: Engine, now_s: float) -> outbound.Telemetry:
    """Stamped with the time of the meter's sample, so that its powers belong together."""
    sample = engine.meters.sample
    at_s = now_s if sample is None else sample.at_s
    baseline_kw, settlement_kw = engine.baseline.at(at_s), engine.settlement_kw
    at_hand_kw = availability.reserve_at_hand_kw(engine, now_s)
    second = engine.responder.latest
    return outbound.Telemetry(
        time=to_datetime(round(at_s, 3)),
        grid_kw=None if sample is None else sample.grid_kw,
        frequency_hz=None if sample is None else sample.frequency_hz,
        baseline_kw=baseline_kw,
        ordered_kw=-engine.position.ordered_kw(at_s),
        delivered_kw=None if settlement_kw is None or baseline_kw is None else baseline_kw - settlement_kw,
        reserve_up_kw=at_hand_kw[Direction.UP],
        reserve_down_kw=at_hand_kw[Direction.DOWN],
        products={name: _product(product) for name, product in second.products.items()} if second else None,
        devices={name: _device(engine, name) for name in engine.site.devices},
    )


def _product(product: ProductSecond) -> outbound.ProductTelemetry:
    unless_alert: Literal["recovery", "normal"] = "recovery" if product.recovery_flag else "normal"
    return outbound.ProductTelemetry(
        capacity_kw=product.capacity_kw,
        activated_kw=product.activated_kw,
        endurance_minutes=product.endurance_minutes,
        mode="alert" if product.is_alert else unless_alert,
    )


def _device(engine: Engine, name: str) -> outbound.DeviceTelemetry:
    kind = engine.site.devices[name].kind
    if name in engine.meters.power_kw:
        return outbound.DeviceTelemetry(kind=kind, ok=True, power_kw=engine.meters.power_kw[name])
    if (state := engine.states.get(name)) is None:
        is_overridden = name in engine.tracker.overridden
        return outbound.DeviceTelemetry(kind=kind, ok=is_overridden, overridden=is_overridden or None)
    asset, setpoint = engine.assets[name], engine.setpoints.get(name)
    return outbound.DeviceTelemetry(
        kind=kind,
        ok=True,
        power_kw=state.power_kw,
        **asset.report(state)._asdict(),
        setpoint_kw=None if setpoint is None else setpoint.power_kw,
        limit=None if setpoint is None else setpoint.limit,
    )


def curve_document(
    site: Site, request: CurveRequest, curve: Curve, warnings: Sequence[str], seconds: float
) -> CurveDocument:
    outlook = request.problem.outlook
    points = [
        PointDocument(
            direction=p.direction,
            price_per_kwh=p.price,
            energy_kwh=round(p.energy_kwh, 4),
            cost=round(p.cost, 5),
            member_gains={name: round(gain, 4) for name, gain in p.gains.items()} or None,
        )
        for p in curve.points
    ]
    slots = zip(outlook.edges_s.tolist(), curve.baseline_kw.round(4).tolist(), strict=False)
    return CurveDocument(
        start=to_datetime(request.start_s),
        end=to_datetime(request.end_s),
        tolerance_kwh=request.tolerance_kwh,
        currency=site.site.currency,
        curve=points,
        accuracy_kwh=round(curve.accuracy_kwh, 3),
        baseline=[CurveBaselineEntry(start=to_datetime(start_s), baseline_kw=kw) for start_s, kw in slots],
        seconds=seconds,
        warnings=[*warnings, *outlook.warnings(), *curve.warnings],
    )
