"""How much of an order the site has promised already."""

import numpy as np

from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import ReserveRequest
from controller.domain.offers import Offers
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.book import CommitmentBook


def cover_kw(order: ReserveRequest, now_s: float, book: CommitmentBook, binding: Offers | None) -> float:
    """The least, over the order's time, that other orders leave of the awards and of the offers that have closed."""
    start_s, direction = max(order.start_s, now_s), order.direction
    others = [c for c in book.in_force("order", now_s, but=order.id) if c.request.direction is direction]
    corners_s = [s for c in (*others, *book.in_force("award", now_s)) for s in (c.request.start_s, c.request.end_s)]
    corners_s += range(slot_of(start_s), slot_of(order.end_s) + 1, SLOT_S)
    edges_s = np.array([start_s, *sorted({s for s in corners_s if start_s < s < order.end_s}), order.end_s])
    starts_s, left_kw = edges_s[:-1], book.awarded_kw(MFRR_PRODUCTS[direction], edges_s)
    if binding is not None:
        is_closed = np.array([not binding.is_open(slot_of(at_s), now_s) for at_s in starts_s.tolist()])
        left_kw = np.maximum(left_kw, binding.callable_kw(direction, starts_s) * is_closed)
    for other in others:
        left_kw = left_kw - other.power_kw * ((other.request.start_s <= starts_s) & (starts_s < other.request.end_s))
    return max(float(left_kw.min()), 0.0)
