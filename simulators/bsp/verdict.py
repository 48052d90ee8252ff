"""Judges a drill as the BSP sees it: its own orders against the meter's power in the telemetry."""

from collections.abc import Iterable, Mapping, Sequence

from controller.domain.commitments import Order
from controller.markets.reserves.revisions import as_granted
from controller.wire.outbound import DeliveryReport, Document, Number, Telemetry
from simulators.bsp.player import SentRequest
from simulators.bsp.record import answered
from simulators.bsp.script import PassLimits


class Check(Document):
    """One requirement of a drill, with the measured value and its limit where it has them."""

    id: str
    check: str
    passed: bool
    value: Number | None = None
    limit: Number | None = None
    unit: str | None = None
    note: str | None = None


def judge(
    exchanges: Sequence[SentRequest],
    telemetry: Iterable[Telemetry],
    deliveries: Mapping[str, DeliveryReport],
    limits: PassLimits,
) -> list[Check]:
    """Check each answer, and each granted order's response time, tracking and energy."""
    orders = [order for order in as_granted(answered(exchanges), "order") if order.spans()]
    delivered_kw = [(t.time.timestamp(), t.delivered_kw) for t in telemetry if t.delivered_kw is not None]
    errors_kw = [(at_s, -up_kw - sum(order.signed_kw(at_s) for order in orders)) for at_s, up_kw in delivered_kw]
    checks = [answer_check(exchange, limits) for exchange in exchanges]
    for order in orders:
        name = order.latest.request.id
        checks += [*_tracking_checks(order, errors_kw, limits), _energy_check(name, deliveries.get(name), limits)]
    first_sent = list(dict.fromkeys(exchange.request.id for exchange in exchanges))
    return sorted(checks, key=lambda check: first_sent.index(check.id))


def answer_check(exchange: SentRequest, limits: PassLimits) -> Check:
    """Whether the expected answer came, and in time."""
    scripted, response, answer_s = exchange.scripted, exchange.response, exchange.answer_s
    name = exchange.request.id
    if response is None:
        return Check(id=name, check="answer", passed=False, note="no response came")
    expected = [scripted.expect or "accepted"]
    if scripted.share and not scripted.expect:
        expected.append("partial")
    note = f"{response.status}, {response.power_kw:g} kW {exchange.request.direction.value}"
    if response.status not in expected:
        note += f", but expected {expected[0]}" + (f": {response.reason}" if response.reason else "")
    passed = response.status in expected and answer_s <= limits.answer_s
    return Check(id=name, check="answer", passed=passed, value=answer_s, limit=limits.answer_s, unit="s", note=note)


def _tracking_checks(order: Order, errors_kw: Sequence[tuple[float, float]], limits: PassLimits) -> list[Check]:
    name = order.latest.request.id
    spans = order.spans()
    first, from_s, _ = spans[0]
    _, _, to_s = spans[-1]
    power_kw = max(revision.power_kw for revision, _, _ in spans)
    full_s = max(min(first.request.corners_s[1:3]), from_s)
    errors = [(at_s, abs(error_kw) / power_kw) for at_s, error_kw in errors_kw if full_s <= at_s < to_s]
    reached_s = next((at_s for at_s, error in errors if error <= limits.tracking), None)
    if reached_s is None:
        note = "the meter never reached the target" if errors else "no telemetry came during the order"
        return [Check(id=name, check="response", passed=False, note=note)]
    held = [error for at_s, error in errors if at_s >= reached_s]
    return [
        at_most(name, "response", reached_s - full_s, limits.response_s, "s"),
        at_most(name, "tracking", 100 * sum(held) / len(held), 100 * limits.tracking, "%"),
    ]


def _energy_check(name: str, report: DeliveryReport | None, limits: PassLimits) -> Check:
    if report is None:
        return Check(id=name, check="energy", passed=False, note="no delivery report came")
    due_kwh = report.ordered_kwh
    error = abs(report.delivered_kwh - due_kwh) / max(abs(due_kwh), 1e-6)
    note = f"{report.delivered_kwh:.4g} of {due_kwh:.4g} kWh"
    return at_most(name, "energy", 100 * error, 100 * limits.energy, "%", note)


def at_most(name: str, check: str, value: float, limit: float, unit: str, note: str | None = None) -> Check:
    return Check(id=name, check=check, passed=value <= limit, value=value, limit=limit, unit=unit, note=note)


def at_least(name: str, check: str, value: float, limit: float, unit: str | None, note: str | None = None) -> Check:
    return Check(id=name, check=check, passed=value >= limit, value=value, limit=limit, unit=unit, note=note)
