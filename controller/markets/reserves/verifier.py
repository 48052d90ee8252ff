"""Records the meter, and measures each order's delivery once the order has ended."""

import math
from collections.abc import Iterable

from controller.domain.commitments import Order
from controller.markets.reserves.clock_steps import ClockStepGuard
from controller.markets.reserves.delivery import Delivery, measure_delivery
from controller.markets.reserves.metering import Interval, MeterLog
from controller.markets.reserves.position import ReservePosition

_LAST_SAMPLE_S = 3.0  # how long a report waits for the meter to pass the order's end


class DeliveryVerifier:
    """Proves from the meter what the orders of a position have delivered."""

    def __init__(
        self, position: ReservePosition, period_s: float, stale_s: float, intervals: Iterable[Interval]
    ) -> None:
        self._position, self._book = position, position.book
        self._period_s, self._stale_s = period_s, stale_s
        self.meter = MeterLog(stale_s, intervals, position.past.add)
        self.clock_steps = ClockStepGuard()

    def is_delivering(self, now_s: float) -> bool:
        """From just before an order's first ramp until its report."""
        return self._first_open_s() <= now_s + self._stale_s

    def take_delivery(self, now_s: float) -> Delivery | None:
        """The report on an order that has ended. One at a time, so that the caller can work in between."""
        for order in self._book.open_orders():
            if self._has_ended(order, now_s) and (delivery := self._close(order, now_s)):
                return delivery
        return None

    def _has_ended(self, order: Order, now_s: float) -> bool:
        end_s = order.latest.matters_until_s
        is_metered = min(now_s, self.meter.seen_until_s) >= end_s
        is_overdue = now_s >= end_s + max(_LAST_SAMPLE_S, self._period_s)
        return (is_metered or is_overdue) and not self.clock_steps.may_still_run(order)

    def _close(self, order: Order, now_s: float) -> Delivery | None:
        self.meter.catch_up(now_s)
        rules, baseline = self._position.rules, self._position.baseline.slots
        orders = self._book.orders_since(self._first_open_s())
        delivery = measure_delivery(order, orders, baseline, self.meter.intervals, rules.tolerance, rules.metered)
        self._book.close(order)
        self.meter.forget_before(self._first_open_s())
        return delivery

    def _first_open_s(self) -> float:
        spans = (order.spans() for order in self._book.open_orders())
        return min((own[0].from_s for own in spans if own), default=math.inf)
