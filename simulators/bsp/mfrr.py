"""The standard mFRR activation, up and then down: prepare, ramp, hold for half a ramp, ramp back."""

from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np

from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Order
from controller.markets.reserves.delivery import PREPARATION_S, measure_delivery
from controller.markets.reserves.revisions import as_granted
from controller.reports.delivery.activations import means
from controller.site.model import Site
from drivers.common.errors import InputError
from simulators.bsp.drill import Drill
from simulators.bsp.player import Player
from simulators.bsp.record import DrillRecord
from simulators.bsp.script import OrderRequest, PassLimits, Script
from simulators.bsp.verdict import Check, answer_check, at_most

STANDARD_RAMP_S = 600.0
_MIN_RAMP_S, _MAX_RAMP_S = 20.0, 3600.0
_DIRECTIONS: tuple[Literal["up", "down"], ...] = ("up", "down")
_SHARE = 0.5  # the reserve at hand is for a quarter-hour at today's baseline, and the shape outlasts both
_REST_S = 5.0
_LAG_S = 5.0  # devices and meters get no quicker when the shape is shortened
_MEAN_S = 60.0  # the hold is judged on means over this time
_BRIEF_S = 300.0  # in a test this short, the baseline's step at a quarter-hour would outweigh the rest


def mfrr_test(site: Site, ramp_s: float | None) -> Drill:
    """The standard activation, scaled to `ramp_s` or else to the site's ramp. Raises InputError."""
    notes = []
    if ramp_s is None:
        ramp_s = max(site.mfrr.ramp_s, _MIN_RAMP_S)
        if ramp_s > site.mfrr.ramp_s:
            notes.append(f"The site's ramp of {site.mfrr.ramp_s:g} s leaves no hold to judge.")
    elif not _MIN_RAMP_S <= ramp_s <= _MAX_RAMP_S:
        raise InputError(f"--ramp-s: {ramp_s:g} is out of range; give {_MIN_RAMP_S:g} to {_MAX_RAMP_S:g}")
    if ramp_s != STANDARD_RAMP_S:
        notes.append(f"This is not the standard length: its ramps last {ramp_s:g} s, not {STANDARD_RAMP_S:g} s.")
    preparation_s = PREPARATION_S * min(ramp_s / STANDARD_RAMP_S, 1.0)
    each_s = _REST_S + preparation_s + 2.5 * ramp_s
    orders = []
    for number, direction in enumerate(_DIRECTIONS):
        send_s = number * each_s + _REST_S
        order = OrderRequest(
            id=f"mfrr-{direction}",
            direction=direction,
            share=_SHARE,
            send_s=send_s,
            start_s=send_s + preparation_s + ramp_s / 2,
            end_s=send_s + preparation_s + 2 * ramp_s,
            ramp_s=ramp_s,
        )
        orders.append(order)
    full_s = preparation_s + ramp_s + (_LAG_S if ramp_s < STANDARD_RAMP_S else 0.0)
    return Drill(
        Script(orders=orders, avoid_quarter_hour=2 * each_s <= _BRIEF_S),
        partial(_judge, full_s=full_s, tolerance=site.mfrr.tolerance),
        (*notes, "A drill is not a TSO's prequalification."),
    )


def _judge(player: Player, full_s: float, tolerance: float) -> list[Check]:
    record = DrillRecord(player.exchanges, player.telemetry)
    orders = as_granted(record.answered, "order")
    checks = []
    for exchange in player.exchanges:
        checks.append(answer_check(exchange, PassLimits()))
        for order in orders:
            if order.latest.request == exchange.request:
                checks += _order_checks(order, orders, record, full_s, tolerance)
    return checks


def _order_checks(
    order: Order, orders: Sequence[Order], record: DrillRecord, full_s: float, tolerance: float
) -> list[Check]:
    request = order.latest.request
    limit = 100 * tolerance
    baseline = record.baseline(slot_of(request.first_s), request.last_s)
    intervals = record.intervals(0, request.last_s)
    if (delivery := measure_delivery(order, orders, baseline, intervals, tolerance)) is None:
        return [Check(id=request.id, check="energy", passed=False, note="it was sent only after its end")]

    if delivery.full_after_s is None:
        note = "the meter was not seen to reach full power and stay"
        full = Check(id=request.id, check="full activation", passed=False, limit=full_s, unit="s", note=note)
    else:
        full = at_most(request.id, "full activation", delivery.full_after_s, full_s, "s")

    to_s = request.corners_s[2]  # where the ramp back begins
    from_s = min(order.latest.received_s + full_s, to_s - 1)
    edges_s = np.linspace(from_s, to_s, max(round((to_s - from_s) / _MEAN_S), 1) + 1)
    baseline_kw = means([(s, s + SLOT_S, slot.grid_kw) for s, slot in sorted(baseline.items())], edges_s)
    moved_kw = means([(i.start_s, i.end_s, i.grid_kw) for i in intervals], edges_s) - baseline_kw
    shares = 100 * moved_kw / order.latest.signed_kw
    if np.isnan(shares).any():
        hold = Check(id=request.id, check="hold", passed=False, limit=limit, unit="%", note="a gap in metering")
    else:
        note = f"{shares.min():.0f} to {shares.max():.0f} % of the order"
        hold = at_most(request.id, "hold", float(np.abs(shares - 100).max()), limit, "%", note)

    error = 100 * abs(delivery.delivered_kwh / delivery.ordered_kwh - 1)
    note = f"{delivery.delivered_kwh:.4g} of {delivery.ordered_kwh:.4g} kWh"
    return [full, hold, at_most(request.id, "energy", error, limit, "%", note)]
