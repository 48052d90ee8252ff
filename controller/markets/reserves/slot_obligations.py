"""Turns what the site has promised into what a plan must keep in each slot."""

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.commitments import ordered_kw, shortest_s, touched
from controller.domain.offers import LAST_RENEWAL_S
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.endurance import call_hours
from controller.markets.reserves.position import ReservePosition
from controller.planning.obligations import ReserveObligations


def obligations_of(
    position: ReservePosition, edges_s: Array, but_award: str | None = None, holds_offers: Mask | bool | None = None
) -> ReserveObligations:
    """Offers are held where they bind, unless `holds_offers` says otherwise."""
    book, rules, baseline = position.book, position.rules, position.baseline
    now_s, starts_s = float(edges_s[0]), edges_s[:-1]
    orders = book.in_force("order", now_s)
    is_held = rules.is_binding if holds_offers is None else holds_offers
    held_kw = {}
    for direction, product in MFRR_PRODUCTS.items():
        promised_kw = position.capacity_kw(product, edges_s, but_award, is_held)
        held_kw[direction] = np.maximum(promised_kw - book.called_kw(direction, edges_s), 0.0)
    baseline_kw = baseline.frozen_kw(starts_s, now_s)
    day, hours = call_hours(edges_s, rules, book, position.zone)
    return ReserveObligations(
        baseline_kw=baseline_kw,
        device_baseline_kw=baseline.device_kw(starts_s, ~np.isnan(baseline_kw)),
        ordered_kw=ordered_kw(orders, edges_s),
        is_ordered=sum((touched(order.request, edges_s) for order in orders), np.zeros(len(starts_s))) > 0,
        shortest_order_s=shortest_s(orders, edges_s),
        held_kw=held_kw,
        day=day,
        call_hours=hours,
        frequency_capacity_kw=position.frequency_capacity_kw(edges_s, but_award, is_held),
        products=position.frequency_products,
        has_ramps=rules.ramp_s > 0,
        metered=frozenset(rules.metered),
        reference=baseline.reference(starts_s),
        rebound=tuple(cap for rebound in position.rebounds.values() if (cap := rebound.cap(starts_s))),
        restoring_lag_h=rules.restoring_lag_h,
        bid_kw=position.bids.to_hold_kw(edges_s, but_award),
        activation_ratio=rules.activation_ratio * position.bids.are_held,
        unsold=frozenset(rules.offer.without),
        final_bids=int(starts_s.searchsorted(position.offers.next_to_close_s(now_s + LAST_RENEWAL_S))),
    )
