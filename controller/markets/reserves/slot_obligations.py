"""Turns what the site has promised into what a plan must keep in each slot."""

from datetime import datetime, time, timedelta

import numpy as np

from controller.domain.arrays import Array, Index, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.domain.commitments import Direction, ordered_kw, shortest_s, touched
from controller.domain.offers import LAST_RENEWAL_S
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.position import ReservePosition
from controller.planning.obligations import ReserveObligations
from controller.site.fields import local_instant


def obligations_of(
    position: ReservePosition,
    edges_s: Array,
    but_award: str | None = None,
    holds_offers: Mask | bool | None = None,
    *,
    has_gate: bool = True,
) -> ReserveObligations:
    """Without the award `but_award`. Offers are held where they are binding, unless `holds_offers` says otherwise."""
    book, rules, baseline = position.book, position.rules, position.baseline
    now_s, starts_s = float(edges_s[0]), edges_s[:-1]
    orders = book.in_force("order", now_s)
    held_kw = {}
    for direction, product in MFRR_PRODUCTS.items():
        promised_kw = position.capacity_kw(product, edges_s, but_award, holds_offers)
        held_kw[direction] = np.maximum(promised_kw - book.called_kw(direction, edges_s), 0.0)
    baseline_kw = baseline.frozen_kw(starts_s, now_s, has_gate=has_gate)
    day, hours = _call_hours(position, edges_s)
    return ReserveObligations(
        baseline_kw=baseline_kw,
        device_baseline_kw=baseline.device_kw(starts_s, ~np.isnan(baseline_kw)),
        ordered_kw=ordered_kw(orders, edges_s),
        is_ordered=sum((touched(order.request, edges_s) for order in orders), np.zeros(len(starts_s))) > 0,
        shortest_order_s=shortest_s(orders, edges_s),
        held_kw=held_kw,
        day=day,
        call_hours=hours,
        frequency_capacity_kw=position.frequency_capacity_kw(edges_s, but_award, holds_offers),
        products=position.frequency_products,
        has_ramps=rules.ramp_s > 0,
        metered=frozenset(rules.metered),
        reference=baseline.reference(starts_s),
        rebound=tuple(cap for rebound in position.rebounds.values() if (cap := rebound.cap(starts_s))),
        restoring_lag_h=rules.restoring_lag_h,
        bid_kw=position.bids.to_hold_kw(edges_s, but_award),
        activation_ratio=rules.activation_ratio if position.bids.are_held else 0.0,
        unsold=frozenset(rules.offer.without),
        final_bids=int(starts_s.searchsorted(position.offers.next_to_close_s(now_s + LAST_RENEWAL_S))),
    )


def _call_hours(position: ReservePosition, edges_s: Array) -> tuple[Index, dict[Direction, Array]]:
    """The number of each slot's day, and the hours of calls that awards must last on that day."""
    now_s, starts_s = float(edges_s[0]), edges_s[:-1]
    budget_h = position.rules.endurance_h
    if position.rules.restoring_lag_h is not None:  # baselines go on restoring, so midnight changes nothing
        return np.zeros(len(starts_s), dtype=np.intp), dict.fromkeys(Direction, np.full(len(starts_s), budget_h))
    today = datetime.fromtimestamp(now_s, position.zone).date()
    days = range(int((edges_s[-1] - now_s) // DAY_S) + 3)
    midnights_s = np.array([local_instant(today + timedelta(number), time(0), position.zone) for number in days])
    day = midnights_s.searchsorted(starts_s, side="right") - 1
    min_h = min(budget_h, SLOT_S / HOUR_S)  # however many hours are spent, one more quarter-hour is kept at hand
    hours = {}
    for direction in Direction:
        left_h = budget_h - position.book.called_hours(direction, *midnights_s[:2])
        hours[direction] = np.where(day == 0, max(left_h, min_h), budget_h)
    return day, hours
