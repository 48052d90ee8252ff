"""Every order and award that was answered, and which of them are in force."""

from collections.abc import Iterable, Mapping

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, to_text
from controller.domain.commitments import Commitment, Direction, Kind, Order, ReserveRequest, ordered_kw
from controller.domain.products import MFRR_PRODUCTS, CapacityProduct, is_called_by_orders

KEPT_S = 2 * DAY_S
"""How long after its end a repeat is still recognised. Later it is rejected for having ended."""
_BESIDE_S = 1e-4  # just before and after a corner
_ROUNDING = 1e-4  # of the promised power


class CommitmentBook:
    """Every answered revision of every order and award.

    An order is "open" from when it is granted until its delivery has been reported, and an award until it is forgotten.
    """

    def __init__(self, answered: Iterable[Commitment] = (), reported: Mapping[str, int] | None = None) -> None:
        self._answered: dict[tuple[Kind, str], dict[int, Commitment]] = {}
        self._reported = dict(reported or {})
        """The revision of each order up to which delivery has been reported."""
        self._open: dict[tuple[Kind, str], list[Commitment]] = {}
        self._called_kwh: dict[Direction, dict[tuple[float, Order], Array]] = {}
        for commitment in answered:
            self.add(commitment)

    def add(self, commitment: Commitment) -> None:
        request = commitment.request
        answered = self._answered.setdefault((request.kind, request.id), {})
        answered.pop(request.revision, None)  # so that they stay in the order of their arrival
        answered[request.revision] = commitment
        is_reported = request.kind == "order" and request.revision <= self._reported.get(request.id, -1)
        if commitment.status != "rejected" and not is_reported:
            self._open.setdefault((request.kind, request.id), []).append(commitment)

    def retract(self, commitment: Commitment) -> None:
        """Undo `add`, for a commitment that was never answered."""
        key = commitment.request.kind, commitment.request.id
        del self._answered[key][commitment.request.revision]
        if not self._answered[key]:
            del self._answered[key]
        if kept := [other for other in self._open.pop(key, []) if other is not commitment]:
            self._open[key] = kept

    def answered_before(self, request: ReserveRequest, now_s: float) -> Commitment | None:
        """The answer to a repeat or an outdated revision, neither of which changes anything."""
        earlier = self._answered.get((request.kind, request.id), {}).get(request.revision)
        if earlier and earlier.request == request:
            return earlier
        conflict = self._conflict_with(request)
        return rejected(request, now_s, conflict) if conflict else None

    def _conflict_with(self, request: ReserveRequest) -> str | None:
        """Why `request` cannot follow the revisions already accepted. A rejected one binds nobody."""
        answered = self._answered.get((request.kind, request.id), {})
        highest = max((revision for revision, c in answered.items() if c.status != "rejected"), default=-1)
        if request.revision == highest:
            return f"revision {highest} was accepted with other terms; send a change as revision {highest + 1}"
        return f"superseded by revision {highest}" if request.revision < highest else None

    def replaced_by(self, request: ReserveRequest) -> Commitment | None:
        """The granted revision that `request` would replace, if there is one."""
        revisions = self._open.get((request.kind, request.id))
        return revisions[-1] if revisions else None

    def in_force(self, kind: Kind, now_s: float, but: str | None = None) -> list[Commitment]:
        """The orders, or the awards that orders may call, without the id `but`."""
        return [c for c in self.running(kind, now_s, but) if is_called_by_orders(c.request)]

    def frequency_awards(self, now_s: float, but: str | None = None) -> list[Commitment]:
        """The awards of the products that act by themselves."""
        return [c for c in self.running("award", now_s, but) if not is_called_by_orders(c.request)]

    def running(self, kind: Kind, now_s: float, but: str | None = None) -> list[Commitment]:
        """The latest revisions that have not ended, of every product."""
        latest = (revisions[-1] for (its_kind, id), revisions in self._open.items() if its_kind == kind and id != but)
        return [commitment for commitment in latest if commitment.power_kw > 0 and commitment.request.last_s > now_s]

    def open_orders(self) -> list[Order]:
        """Orders whose delivery has not been reported."""
        return [Order(tuple(revisions)) for (kind, _), revisions in self._open.items() if kind == "order"]

    def orders_since(self, at_s: float) -> list[Order]:
        """Every order, reported or not, that may have asked for power after `at_s`."""
        orders = []
        for (kind, _), answered in self._answered.items():
            latest = next(reversed(answered.values()))
            if kind == "order" and (latest.status == "rejected" or latest.matters_until_s > at_s):
                granted = tuple(c for _, c in sorted(answered.items()) if c.status != "rejected")
                if granted:
                    orders.append(Order(granted))
        return orders

    def close(self, order: Order) -> None:
        """Notes that an order's delivery has been reported."""
        request = order.latest.request
        self._reported[request.id] = request.revision
        del self._open["order", request.id]

    def forget_before(self, now_s: float) -> None:
        for (kind, id), revisions in list(self._answered.items()):
            is_old = all(commitment.matters_until_s < now_s - KEPT_S for commitment in revisions.values())
            if is_old and (kind == "award" or (kind, id) not in self._open):
                del self._answered[kind, id]
                self._open.pop((kind, id), None)
                if kind == "order":
                    self._reported.pop(id, None)

    def awarded_kw(self, product: CapacityProduct, edges_s: Array, but: str | None = None) -> Array:
        """The awarded capacity of a product between neighbouring edges, without the award `but`."""
        return product.awarded_kw(self.running("award", float(edges_s[0]), but), edges_s)

    def called_kw(self, direction: Direction, edges_s: Array) -> Array:
        """The mean power that the orders of one direction ask for between neighbouring edges."""
        orders = [order for order in self.in_force("order", float(edges_s[0])) if order.request.direction is direction]
        return np.abs(ordered_kw(orders, edges_s))

    def called_hours(self, direction: Direction, start_s: float, end_s: float) -> float:
        """How long awards have been called for between two instants, in hours at their full power."""
        edges_s = np.arange(start_s, end_s + 1, SLOT_S)
        if not (awarded_kw := self.awarded_kw(MFRR_PRODUCTS[direction], edges_s)).any():
            return 0.0
        # Every plan and offer asks, on the event loop, so each order's energies are worked out once.
        cached, needed = self._called_kwh.get(direction, {}), {}
        for order in self.orders_since(start_s):
            if order.latest.request.direction is direction:
                key = start_s, order
                needed[key] = cached[key] if key in cached else order.signed_kwh(edges_s)
        self._called_kwh[direction] = needed
        called_kwh = np.abs(sum(needed.values(), np.zeros(len(awarded_kw))))
        return float((called_kwh[awarded_kw > 0] / awarded_kw[awarded_kw > 0]).clip(0, SLOT_S / HOUR_S).sum())


def accepted(request: ReserveRequest, now_s: float) -> Commitment:
    return Commitment(request, now_s, "accepted", request.power_kw)


def rejected(request: ReserveRequest, now_s: float, reason: str) -> Commitment:
    return Commitment(request, now_s, "rejected", 0.0, reason)


def refusal_by_time(request: ReserveRequest, replaced: Commitment | None, now_s: float) -> str | None:
    """Why it is too late for `request`. What is still running can always be ended."""
    is_running = replaced is not None and replaced.request.last_s > now_s
    if request.power_kw == 0 and not is_running:
        return f"there is no such {request.kind} in force to cancel"
    if request.end_s <= now_s and not is_running:
        return f"it ended at {to_text(request.end_s)}, and the time here is {to_text(now_s)}"
    return None


def asks_no_more(request: ReserveRequest, replaced: Commitment | None, now_s: float) -> bool:
    """Whether a revision asks, at every instant from now on, for no more than was promised."""
    if request.power_kw == 0 or request.last_s <= now_s:
        return True
    return (
        replaced is not None
        and request.direction is replaced.request.direction
        and (request.product, request.is_symmetric) == (replaced.request.product, replaced.request.is_symmetric)
        and _lies_below(request, replaced, now_s)
    )


def _lies_below(request: ReserveRequest, promised: Commitment, now_s: float) -> bool:
    """Both shapes are straight between their corners, so it is enough to look on each side of every corner."""
    instants_s = (
        max(corner_s + side_s, now_s)
        for corner_s in (*request.corners_s, *promised.request.corners_s)
        for side_s in (-_BESIDE_S, _BESIDE_S)
    )
    rounding_kw = _ROUNDING * promised.power_kw
    return all(
        request.power_kw * request.share_at(at_s) <= promised.power_kw * promised.request.share_at(at_s) + rounding_kw
        for at_s in instants_s
    )
