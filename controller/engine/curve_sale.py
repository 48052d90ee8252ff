"""A curve for the running site, and how an accepted point becomes orders. It needs no solver."""

import math
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from controller.domain.clock import HOUR_S, SLOT_S, slot_of, to_text
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.plan import PlanError
from controller.engine.capacity_bids import with_offer_time_limit
from controller.engine.engine import Engine
from controller.markets.local.request import Curve, CurvePoint, CurveRequest
from controller.markets.reserves.baseline import BaselineSlot, slots_of
from controller.markets.reserves.book import accepted
from controller.markets.reserves.slot_obligations import obligations_of

_TINY_KWH = 0.1  # an unpaid run with less energy gets no order
_TINY_SHARE = 0.05  # of what is sold: the most that such runs may add up to
_SAME_KW = 0.01
_SAME_KWH, _SAME_PRICE = 5e-4, 1e-6  # what a curve's document rounds away


class SaleRefusedError(Exception):
    """Why there is no curve, or no sale."""


@dataclass(frozen=True, eq=False)
class Enquiry:
    """A request for a bid curve, with the state that it was made from and its expiry."""

    request: CurveRequest
    expires_s: float
    stamp: tuple[int, int]
    """The position's two versions when it was made. Any change since may have taken what the curve offers."""
    warnings: tuple[str, ...]

    def is_current(self, engine: Engine) -> bool:
        return self.stamp == engine.position.versions


@dataclass(frozen=True, slots=True)
class Sale:
    """A point of a curve that was sold: its orders, and the baseline that they are measured from."""

    price: float
    energy_kwh: float
    orders: tuple[Commitment, ...]
    baseline: tuple[BaselineSlot, ...]
    """Up to the last order or the window's end. If it could follow the plan, it would absorb the preparation."""


def enquire(
    engine: Engine, now_s: float, window_s: tuple[float, float], tolerance_kwh: float, valid_s: float
) -> Enquiry:
    """Asks for a curve from the measured state. Slots that will be frozen by its expiry keep their baseline."""
    position, baseline = engine.position, engine.baseline
    start_s, end_s = window_s
    expires_s = now_s + valid_s
    if (method := baseline.method) != "schedule":
        raise SaleRefusedError(f'a curve is sold against a schedule, and this site has the baseline "{method}"')
    _require_meters(engine)
    problem = engine.problem(now_s, is_hypothetical=True)
    edges_s = problem.outlook.edges_s
    open_s = math.ceil((expires_s + baseline.gate_s) / SLOT_S) * SLOT_S
    if end_s > edges_s[-1]:
        raise SaleRefusedError(f"the window ends after the plan does, at {to_text(edges_s[-1])}; ask again later")
    if end_s <= open_s:
        raise SaleRefusedError(f"the baseline is frozen until {to_text(open_s)}; ask for a later window")
    slots_s = [slot_of(at_s) for at_s in edges_s[:-1].tolist()]
    is_closed = np.array([not engine.offers.is_open(slot_s, expires_s) for slot_s in slots_s])
    obligations = obligations_of(position, edges_s, holds_offers=is_closed & position.rules.is_binding)
    published_kw = np.array([baseline.at(slot_s) for slot_s in slots_s], dtype=np.float64)
    baseline_kw = np.where(edges_s[:-1] < open_s, published_kw, obligations.baseline_kw)
    shares_kw = baseline.device_kw(edges_s[:-1], ~np.isnan(baseline_kw))
    obligations = replace(
        obligations, baseline_kw=baseline_kw, device_baseline_kw=shares_kw, error_kw=problem.obligations.error_kw
    )
    problem = with_offer_time_limit(replace(problem, obligations=obligations))
    request = CurveRequest(problem, start_s, end_s, tolerance_kwh)
    frozen = int((request.in_window & ~np.isnan(baseline_kw)).sum())
    warning = f"the baseline is frozen in {frozen} of the window's quarter-hours, so they offer nothing"
    return Enquiry(request, expires_s, position.versions, (warning,) if frozen else ())


def checked(enquiry: Enquiry, curve: object) -> Curve:
    """The solver process's answer, once it is known to be a whole curve. Raises PlanError."""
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
    else:
        point = min(side, key=lambda p: abs(p.energy_kwh - energy_kwh))
    if energy_kwh is not None and abs(point.energy_kwh - energy_kwh) > _SAME_KWH:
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
    _require_meters(engine)
    orders = []
    for number, (moved_kw, is_paid, start_s, end_s) in enumerate(_runs(enquiry.request, point), start=1):
        direction = Direction.DOWN if moved_kw > 0 else Direction.UP
        per_mwh = 1000 * price if is_paid else 0.0
        request = ReserveRequest("order", f"{id}/{number}", 1, direction, abs(moved_kw), start_s, end_s, price=per_mwh)
        if engine.book.answered_before(request, now_s) or engine.book.replaced_by(request):
            raise SaleRefusedError(f"there is an order {request.id!r} already; ask for a curve with another id")
        orders.append(accepted(request, now_s))
    until_s = max([enquiry.request.end_s, *(order.request.end_s for order in orders)])
    baseline = tuple(
        BaselineSlot(
            slot_of(start_s),
            round(curve.baseline_kw.item(slot), 4) + 0.0,
            {name: round(power_kw.item(slot), 4) for name, power_kw in curve.device_kw.items()},
        )
        for slot, start_s in enumerate(enquiry.request.problem.outlook.edges_s[:-1].tolist())
        if now_s < start_s < until_s
    )
    ordered_s = {start_s for order in orders for start_s in slots_of(order.request, now_s)}
    frozen_kw = engine.baseline.frozen_since(now_s)
    for slot in baseline:
        at_s = slot.start_s
        if at_s in ordered_s and at_s in frozen_kw and abs(frozen_kw[at_s] - slot.grid_kw) > _SAME_KW:
            raise SaleRefusedError(f"the baseline at {to_text(at_s)} has been frozen since; ask for a new curve")
    return Sale(price, point.energy_kwh, tuple(orders), baseline)


class _Run(NamedTuple):
    """Slots in a row with the same change of power. They are paid for if they lie in the window."""

    moved_kw: float
    is_paid: bool
    start_s: float
    end_s: float

    @property
    def energy_kwh(self) -> float:
        return abs(self.moved_kw) * (self.end_s - self.start_s) / HOUR_S


def _runs(request: CurveRequest, point: CurvePoint) -> list[_Run]:
    """The runs that become orders."""
    edges_s = request.problem.outlook.edges_s.tolist()
    keys = list(zip((round(kw, 3) for kw in point.moved_kw.tolist()), request.in_window.tolist(), strict=True))
    runs = []
    for (moved_kw, is_paid), group in groupby(range(len(keys)), lambda slot: keys[slot]):
        if moved_kw:
            slots = list(group)
            runs.append(_Run(moved_kw, is_paid, edges_s[slots[0]], edges_s[slots[-1] + 1]))
    # A switching device's transient would fail an order of a few watt-hours. The plan makes up what is left out.
    spare_kwh = _TINY_SHARE * point.energy_kwh
    for energy_kwh, run in sorted((run.energy_kwh, run) for run in runs if not run.is_paid):
        spare_kwh -= energy_kwh
        if energy_kwh < _TINY_KWH and spare_kwh >= 0:
            runs.remove(run)
    return runs


def _require_meters(engine: Engine) -> None:
    if not engine.can_measure_delivery:
        raise SaleRefusedError("a meter is silent, so delivery could not be proved")
