"""Keeps a clock that steps ahead, and may step back, from ending the orders that it skips."""

from collections.abc import Callable, Iterable

from controller.domain.commitments import Order

_STEP_S = 5.0


class ClockStepGuard:
    """Notices steps of the wall clock, and holds back the report on an order that a step has skipped."""

    def __init__(self) -> None:
        self._now_s: float | None = None
        self._monotonic_s = self._ahead_s = 0.0
        self._ends_s: dict[str, float] = {}
        """When each order that was skipped would have ended, on the monotonic clock."""

    def watch(self, now_s: float, monotonic_s: float, open_orders: Callable[[], Iterable[Order]]) -> float:
        """Returns how far the clock was set since the last call, or zero."""
        before_s, passed_s = self._now_s, monotonic_s - self._monotonic_s
        self._now_s, self._monotonic_s = now_s, monotonic_s
        self._ends_s = {id: end_s for id, end_s in self._ends_s.items() if end_s > monotonic_s}
        step_s = 0.0 if before_s is None else now_s - before_s - passed_s
        if before_s is None or abs(step_s) < _STEP_S:
            return 0.0
        self._ahead_s += step_s
        if self._ahead_s >= _STEP_S:  # otherwise it only undid a step back
            for order in open_orders():
                end_s = order.latest.matters_until_s
                # An old time before the order's arrival was itself the wrong one.
                if order.latest.received_s <= before_s + passed_s < end_s <= now_s:
                    self._ends_s[order.latest.request.id] = monotonic_s - passed_s + end_s - before_s
        return step_s

    def may_still_run(self, order: Order) -> bool:
        return order.latest.request.id in self._ends_s
