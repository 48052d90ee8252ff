"""What `Admission` and `OfferRenewal` wait for in the daemon, done on the spot for the closed loop."""

from collections.abc import Callable, Coroutine, Mapping, Sequence
from typing import Any, TypeVar

from controller.domain.clock import Clock
from controller.domain.commitments import Commitment, ReserveRequest
from controller.markets.offers.bid_request import EnergyBidRequest
from controller.markets.offers.methods import make_bids, make_offer
from controller.markets.offers.request import OfferRequest
from controller.planning.problem import Problem
from controller.planning.solve import size_award

T = TypeVar("T")


def finish(work: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that never has to wait, without an event loop."""
    try:
        work.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    work.close()
    raise RuntimeError("it waited for something, which needs an event loop")


class SetClock(Clock):
    """Shows the time that it was last set to."""

    is_real = False

    def __init__(self, now_s: float) -> None:
        self.now_s = now_s

    def now(self) -> float:
        return self.now_s

    def monotonic(self) -> float:
        return self.now_s


class InlineHost:
    """Stands in for the daemon's solver and journal. Solves take no time, and saving never fails."""

    def __init__(self) -> None:
        self.saved: list[Commitment] = []
        self.wants_plan = False

    async def compute(self, work: Callable[[], T]) -> T:
        return work()

    async def size_award(self, problem: Callable[[], Problem], request: ReserveRequest) -> float:
        return size_award(problem(), request)

    async def offer(self, request: OfferRequest) -> object:
        return make_offer(request)

    async def bids(self, request: EnergyBidRequest) -> object:
        return make_bids(request)

    def act(self) -> None:
        """The plan that follows is instant, and commands the devices."""

    async def save(self, commitments: Sequence[Commitment], notes: Mapping[str, str]) -> str | None:
        self.saved += commitments
        return None

    def save_later(self, commitments: Sequence[Commitment]) -> None:
        self.saved += commitments

    def ask_for_plan(self) -> None:
        self.wants_plan = True
