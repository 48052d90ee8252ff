"""A curve for the running site, and how an accepted point becomes orders. It needs no solver."""

import math
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from controller.domain.clock import HOUR_S, SLOT_S, slot_of, to_text
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.markets.local.request import Curve, CurvePoint, CurveRequest
from controller.markets.reserves.baseline import BaselineSlot, slots_of
from controller.markets.reserves.slot_obligations import obligations_of

_PATIENCE, _LARGE_PATIENCE = 3.0, 15.0  # times a plan's limit, as for an offer
_CRUMB_KWH, _CRUMBS = 0.1, 0.05  # the second is all of them together, as a share of what is sold
_SAME_KW = 0.01
_SAME_KWH, _SAME_PRICE = 5e-4, 1e-6  # what a curve's document rounds away


class SaleRefusedError(Exception):
    """Why there is no curve, or no sale."""


@dataclass(frozen=True, eq=False)
class Enquiry:
    request: CurveRequest
    expires_s: float
    stamp: tuple[int, int]
    """The position's two versions when it was made. Any change since may have taken what the curve offers."""
    warnings: tuple[str, ...]

    def is_current(self, engine: Engine) -> bool:
        return self.stamp == (engine.position.book_version, engine.position.state_version)


@dataclass(frozen=True, slots=True)
class Sale:
    price: float
    energy_kwh: float
    orders: tuple[Commitment, ...]
    baseline: tuple[BaselineSlot, ...]
    """Up to the last order or the window's end. If it could follow the plan, it would absorb the preparation."""


def enquire(
    engine: Engine, now_s: float, window_s: tuple[float, float], tolerance_kwh: float, valid_s: float
) -> Enquiry:
    """From the measured state. What the gate will have frozen by the time it expires is left as it is published."""
    position, (start_s, end_s), expires_s = engine.position, window_s, now_s + valid_s
    if position.baseline.method != "schedule":
        raise SaleRefusedError(
            f'a curve is sold against a schedule, and this site has the baseline "{position.baseline.method}"'
        )
    _need_proof(engine)
    problem = engine.problem(now_s, is_aside=True)
    edges_s, open_s = problem.outlook.edges_s, math.ceil((expires_s + position.baseline.gate_s) / SLOT_S) * SLOT_S
    if end_s > edges_s[-1]:
        raise SaleRefusedError(f"the window ends after the plan does, at {to_text(edges_s[-1])}; ask again later")
    if end_s <= open_s:
        raise SaleRefusedError(f"the baseline is frozen until {to_text(open_s)}; ask for a later window")
    slots_s = [slot_of(at_s) for at_s in edges_s[:-1].tolist()]
    is_closed = np.array([not position.offers.is_open(slot_s, expires_s) for slot_s in slots_s])
    obligations = obligations_of(position, edges_s, holds_offers=is_closed & position.rules.is_binding)
    published_kw = np.array([position.baseline.at(slot_s) for slot_s in slots_s], dtype=np.float64)
    baseline_kw = np.where(edges_s[:-1] < open_s, published_kw, obligations.baseline_kw)
    shares_kw = position.baseline.device_kw(edges_s[:-1], ~np.isnan(baseline_kw))
    obligations = replace(
        obligations, baseline_kw=baseline_kw, device_baseline_kw=shares_kw, error_kw=problem.obligations.error_kw
    )
    limit_s = problem.limit_s * (_LARGE_PATIENCE if problem.is_large else _PATIENCE)
    request = CurveRequest(replace(problem, obligations=obligations, limit_s=limit_s), start_s, end_s, tolerance_kwh)
    frozen = int((request.in_window & ~np.isnan(baseline_kw)).sum())
    warning = f"the baseline is frozen in {frozen} of the window's quarter-hours, so they offer nothing"
    return Enquiry(request, expires_s, (position.book_version, position.state_version), (warning,) if frozen else ())


def checked(enquiry: Enquiry, curve: object) -> Curve:
    """The solver process's answer. Raises PlanError."""
    if not isinstance(curve, Curve):
        raise PlanError("the answer is not a curve")
    arrays = [curve.baseline_kw, *curve.device_kw.values(), *(point.moved_kw for point in curve.points)]
    if any(np.shape(array) != enquiry.request.in_window.shape or not np.isfinite(array).all() for array in arrays):
        raise PlanError("the curve has values missing")
    return curve


def choose(
    curve: Curve, direction: Direction, energy_kwh: float | None, price: float | None
) -> tuple[CurvePoint, float]:
    """The point with that energy, or else the one for that price, and the price that is paid for it."""
    if not (side := curve.side(direction)):
        raise SaleRefusedError(f"the curve offers nothing {direction.value}")
    if energy_kwh is None:
        point = curve.at(direction, (price or 0.0) + _SAME_PRICE) or side[0]
    elif abs((point := min(side, key=lambda p: abs(p.energy_kwh - energy_kwh))).energy_kwh - energy_kwh) > _SAME_KWH:
        raise SaleRefusedError(f"the curve has no point of {energy_kwh:g} kWh; the nearest has {point.energy_kwh:.4f}")
    if price is not None and price < point.price - _SAME_PRICE:
        raise SaleRefusedError(f"{point.energy_kwh:.4f} kWh are offered only from {point.price:.6f} per kWh")
    return point, round(point.price, 6) if price is None else price


def sell(
    engine: Engine, now_s: float, id: str, enquiry: Enquiry, curve: Curve, point: CurvePoint, price: float
) -> Sale:
    """One order for each run of equal power: in the window at `price`, and outside it for nothing."""
    if now_s > enquiry.expires_s:
        raise SaleRefusedError(f"the curve expired at {to_text(enquiry.expires_s)}; ask for a new one")
    if not enquiry.is_current(engine):
        raise SaleRefusedError("the site's promises, devices or prices have changed since; ask for a new curve")
    if not engine.is_in_control:
        raise SaleRefusedError("this is a dry run")
    _need_proof(engine)
    edges_s, orders = enquiry.request.problem.outlook.edges_s.tolist(), []
    for number, (moved_kw, is_paid, start_s, end_s) in enumerate(_runs(enquiry.request, point), start=1):
        direction = Direction.DOWN if moved_kw > 0 else Direction.UP
        request = ReserveRequest(
            "order", f"{id}/{number}", 1, direction, abs(moved_kw), start_s, end_s, price=1000 * price * is_paid
        )
        if engine.book.answered_before(request, now_s) or engine.book.replaced_by(request):
            raise SaleRefusedError(f"there is an order {request.id!r} already; ask for a curve with another id")
        orders.append(Commitment(request, now_s, "accepted", request.power_kw))
    until_s = max([enquiry.request.end_s, *(order.request.end_s for order in orders)])
    baseline = tuple(
        BaselineSlot(
            slot_of(start_s),
            round(curve.baseline_kw.item(slot), 4) + 0.0,
            {name: round(power_kw.item(slot), 4) for name, power_kw in curve.device_kw.items()},
        )
        for slot, start_s in enumerate(edges_s[:-1])
        if now_s < start_s < until_s
    )
    ordered_s = {start_s for order in orders for start_s in slots_of(order.request, now_s)}
    frozen_kw = engine.baseline.frozen_since(now_s)
    for slot in (slot for slot in baseline if slot.start_s in ordered_s & frozen_kw.keys()):
        if abs(frozen_kw[slot.start_s] - slot.grid_kw) > _SAME_KW:
            raise SaleRefusedError(
                f"the baseline at {to_text(slot.start_s)} has been frozen since; ask for a new curve"
            )
    return Sale(price, point.energy_kwh, tuple(orders), baseline)


def _runs(request: CurveRequest, point: CurvePoint) -> list[tuple[float, bool, float, float]]:
    """Each run of equal power: that power, whether it is in the window, its start and its end."""
    edges_s, inside, runs = request.problem.outlook.edges_s.tolist(), request.in_window.tolist(), []
    for (moved_kw, is_paid), run in groupby(
        range(len(inside)), lambda n: (round(point.moved_kw.item(n), 3), inside[n])
    ):
        if moved_kw:
            slots = list(run)
            runs.append((moved_kw, is_paid, edges_s[slots[0]], edges_s[slots[-1] + 1]))
    # A switching device's transient would fail an order of a few watt-hours. The plan makes up what is left out.
    spare_kwh = _CRUMBS * point.energy_kwh
    for energy_kwh, crumb in sorted((abs(r[0]) * (r[3] - r[2]) / HOUR_S, r) for r in runs if not r[1]):
        if energy_kwh < _CRUMB_KWH and (spare_kwh := spare_kwh - energy_kwh) >= 0:
            runs.remove(crumb)
    return runs


def _need_proof(engine: Engine) -> None:
    if not engine.can_prove:
        raise SaleRefusedError("a meter is silent, so delivery could not be proved")
