"""Offered, awarded, ordered and delivered, and the money that follows. docs/aggregators/reserves.md gives the rules."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Commitment, Direction, Order
from controller.domain.offers import OfferSlot
from controller.domain.products import MFRR_PRODUCTS
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.delivery import Delivery
from controller.markets.reserves.revisions import as_granted, as_requested

_NOTHING = 1e-9


@dataclass(frozen=True, slots=True)
class Money:
    """An amount for each quarter-hour, and how well its price is known."""

    amount: Array
    """Of the part that has a price."""
    is_estimate: Mask
    """A message had no price, so the offer's expected one stands in."""
    is_unpriced: Mask
    """Neither had one, so `amount` is incomplete."""


@dataclass(frozen=True, slots=True)
class Account:
    """One direction, with a value for each quarter-hour."""

    offered_kw: Array
    """NaN where no offer is recorded."""
    awarded_kw: Array
    """The mean over the quarter-hour."""
    requested_kwh: Array
    ordered_kwh: Array
    """What was granted of the request."""
    delivered_kwh: Array
    gap_s: Array
    is_ordered: Mask
    """An order was granted, or awarded capacity was called."""
    passed: Mask
    """Never where nothing is ordered."""
    missed_kwh: Array
    """Awarded, called and not delivered, where that is beyond the tolerance."""
    unavailable_kwh: Array
    """Awarded and not offered, beyond `missed_kwh`."""
    capacity: Money
    energy: Money
    penalty: Money


@dataclass(frozen=True, slots=True)
class Ledger:
    """The mFRR account of each direction, and the money of both together, for each quarter-hour."""

    edges_s: Array
    sides: Mapping[Direction, Account]
    capacity_income: Array
    energy_income: Array
    penalties: Array
    """Positive, and to be taken from the income."""

    def __getitem__(self, direction: Direction) -> Account:
        return self.sides[direction]


def ledger(
    edges_s: Array,
    commitments: Sequence[Commitment],
    deliveries: Sequence[Delivery],
    offers: Mapping[int, OfferSlot],
    contract: Contract,
    until_s: float = math.inf,
) -> Ledger:
    """`commitments` holds every answer, rejections too. Nothing is due or earned after `until_s`."""
    awards, orders = as_granted(commitments, "award"), as_granted(commitments, "order")
    calls = as_requested(commitments)
    spans = [span for order in (*awards, *orders, *calls) for span in order.spans()]
    cuts_s = [at_s for span in spans for at_s in (span.from_s, span.to_s, *span.revision.request.corners_s)]
    cuts_s += [s for delivery in deliveries for gap_s in delivery.gaps_s for s in gap_s]
    sides = {}
    for direction in Direction:
        side = _AccountBuilder(direction, edges_s, cuts_s, until_s, offers)
        side.enter_awards(awards)
        side.enter_calls(calls)
        side.enter_orders(orders, deliveries)
        sides[direction] = side.account(contract)
    up, down = sides.values()
    return Ledger(
        edges_s,
        sides,
        capacity_income=up.capacity.amount + down.capacity.amount,
        energy_income=up.energy.amount + down.energy.amount,
        penalties=up.penalty.amount + down.penalty.amount,
    )


class _Income:
    """Money on each piece of time, as it adds up."""

    def __init__(self, expected_price: Array) -> None:
        self._expected_price = expected_price
        self.amount, self._kwh_without_price = np.zeros((2, len(expected_price)))

    def add(self, at: slice, kwh: Array, price_per_mwh: float | None) -> None:
        if price_per_mwh is None:
            self._kwh_without_price[at] += kwh
            self.amount[at] += kwh * np.nan_to_num(self._expected_price[at])
        else:
            self.amount[at] += kwh * (price_per_mwh / 1000)

    def price_flags(self) -> tuple[Mask, Mask]:
        """Where it is an estimate, and where it is unpriced."""
        lacks_price, lacks_estimate = self._kwh_without_price > 0, np.isnan(self._expected_price)
        return lacks_price & ~lacks_estimate, lacks_price & lacks_estimate


class _AccountBuilder:
    """One direction, on pieces of time inside which no award, order or gap begins or ends."""

    def __init__(
        self, direction: Direction, edges_s: Array, cuts_s: list[float], until_s: float, offers: Mapping[int, OfferSlot]
    ) -> None:
        self._direction, self._starts_s = direction, edges_s[:-1]
        self._edges_s = np.unique(np.concatenate([edges_s, cuts_s, [until_s]]).clip(edges_s[0], edges_s[-1]))
        self._quarter = np.searchsorted(edges_s, self._edges_s[:-1], side="right") - 1
        self._is_past = self._edges_s[:-1] < until_s
        self._hours = np.diff(self._edges_s) / HOUR_S * self._is_past
        sides = [slot.side(direction) if (slot := offers.get(int(s))) else None for s in self._starts_s.tolist()]
        rows = [(s.callable_kw, s.capacity_price, s.energy_price) if s else (None, None, None) for s in sides]
        self._offered_kw, capacity_price, energy_price = np.array(rows, dtype=np.float64).reshape(-1, 3).T
        self._capacity, self._energy = _Income(capacity_price[self._quarter]), _Income(energy_price[self._quarter])
        zeros = np.zeros((5, len(self._hours)))
        self._awarded_kw, self._requested_kwh, self._called_kwh, self._called_kw, self._ordered_kwh = zeros
        self._is_gap = np.zeros(len(self._hours), dtype=bool)
        self._delivered_kwh, self._doubt_kwh = np.zeros((2, len(sides)))
        self._has_failed = np.zeros(len(sides), dtype=bool)

    def enter_awards(self, awards: Iterable[Order]) -> None:
        for award in awards:
            for revision, at, price in self._spans(award):
                self._awarded_kw[at] += revision.power_kw
                self._capacity.add(at, revision.power_kw * self._hours[at], price)

    def enter_calls(self, calls: Iterable[Order]) -> None:
        for call in calls:
            for revision, at, _ in self._spans(call):
                full_h = self._full_hours(revision, at)
                on_award_kw = self._awarded_kw[at].clip(max=revision.power_kw)
                self._requested_kwh[at] += revision.power_kw * full_h
                self._called_kwh[at] += on_award_kw * full_h
                self._called_kw[at] += on_award_kw

    def enter_orders(self, orders: Iterable[Order], deliveries: Iterable[Delivery]) -> None:
        by_revision = {delivery.order: delivery for delivery in deliveries}
        for order in orders:
            if spans := list(self._spans(order)):
                delivery = next((by_revision[c] for c in reversed(order.revisions) if c in by_revision), None)
                paid = self._enter_delivery(delivery) if delivery else {}
                for revision, at, price in spans:
                    due_kwh = revision.power_kw * self._full_hours(revision, at)
                    self._ordered_kwh[at] += due_kwh
                    self._energy.add(at, due_kwh * [paid.get(q, 0.0) for q in self._quarter[at].tolist()], price)
                    if delivery is None:  # what was never measured was never proven
                        self._is_gap[at] = True
                        self._has_failed[self._quarter[at]] = True

    def _enter_delivery(self, delivery: Delivery) -> dict[int, float]:
        """Returns the share of the ordered energy that is paid for, by quarter-hour."""
        sign = 1.0 if delivery.order.request.direction is self._direction else -1.0  # a revision may turn it round
        paid = {}
        for quarter in delivery.quarters:
            index = int(quarter.start_s - self._starts_s[0]) // SLOT_S
            if 0 <= index < len(self._starts_s) and sign * quarter.ordered_kwh > 0:
                self._delivered_kwh[index] += sign * quarter.delivered_kwh
                self._doubt_kwh[index] += quarter.doubt_kwh
                self._has_failed[index] |= not quarter.passed
                paid[index] = min(max(quarter.delivered_kwh / quarter.ordered_kwh, 0.0), 1.0)
        for gap_s in delivery.gaps_s:
            self._is_gap[self._between(*gap_s)] = True
        return paid

    def account(self, contract: Contract) -> Account:
        total, hours, quarter = self._total, self._hours, self._quarter
        awarded_kwh = self._awarded_kw * hours
        ordered_kwh = total(self._ordered_kwh)
        called_kwh = np.minimum(self._called_kwh, awarded_kwh)
        delivered_share = _ratio(self._delivered_kwh.clip(min=0), ordered_kwh)[quarter]
        missed_kwh = (called_kwh - delivered_share * self._ordered_kwh).clip(min=0)
        allowed_kwh = contract.tolerance * np.minimum(self._called_kw, self._awarded_kw) * hours
        is_missed = total(missed_kwh) > total(allowed_kwh) + _NOTHING
        missed_kwh *= is_missed[quarter]
        not_offered_kw = np.nan_to_num(self._awarded_kw - self._offered_kw[quarter]).round(6)
        unavailable_kwh = (not_offered_kw * hours - missed_kwh).clip(min=0)
        fined_kwh = contract.failed_order_penalty * missed_kwh + contract.unavailable_penalty * unavailable_kwh
        price = _ratio(self._capacity.amount, awarded_kwh).clip(min=0)
        is_ordered = ordered_kwh + total(called_kwh) > 0
        # A TSO sees only the quarter-hour's sum, so one small order's miss does not fail it.
        is_close = np.abs(self._delivered_kwh - ordered_kwh) + self._doubt_kwh <= contract.tolerance * ordered_kwh
        return Account(
            offered_kw=self._offered_kw,
            awarded_kw=total(self._awarded_kw * np.diff(self._edges_s)) / SLOT_S,
            requested_kwh=total(self._requested_kwh),
            ordered_kwh=ordered_kwh,
            delivered_kwh=self._delivered_kwh,
            gap_s=total(self._is_gap * hours) * HOUR_S,
            is_ordered=is_ordered,
            passed=is_ordered & (is_close | ~self._has_failed) & ~is_missed,
            missed_kwh=total(missed_kwh),
            unavailable_kwh=total(unavailable_kwh),
            capacity=self._money(self._capacity.amount, self._capacity.price_flags()),
            energy=self._money(self._energy.amount, self._energy.price_flags()),
            penalty=self._money(price * fined_kwh, [flag & (fined_kwh > 0) for flag in self._capacity.price_flags()]),
        )

    def _spans(self, order: Order) -> Iterator[tuple[Commitment, slice, float | None]]:
        """Each revision in this direction, its pieces, and the latest price that was named."""
        for revision, from_s, to_s in order.spans():
            at = self._between(from_s, to_s)
            if MFRR_PRODUCTS[self._direction].covers(revision.request) and at.start < at.stop:
                yield revision, at, order.price_at(revision)

    def _between(self, from_s: float, to_s: float) -> slice:
        return slice(*self._edges_s[:-1].searchsorted((from_s, to_s)).tolist())

    def _full_hours(self, revision: Commitment, at: slice) -> Array:
        return revision.request.full_hours(self._edges_s[at.start : at.stop + 1]) * self._is_past[at]

    def _total(self, values: Array | Mask) -> Array:
        """Sums the pieces of each quarter-hour."""
        return np.bincount(self._quarter, values, len(self._starts_s)).astype(np.float64)

    def _money(self, amount: Array, price_flags: Iterable[Mask]) -> Money:
        return Money(self._total(amount), *(self._total(flag) > 0 for flag in price_flags))


def _ratio(part: Array, whole: Array) -> Array:
    ratio: Array = np.divide(part, whole, out=np.zeros(len(part)), where=whole > 0)
    return ratio
