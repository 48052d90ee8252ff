"""Renews the standing offer. The daemon and the closed loop both use it.

What was worked out before a promise changed may lower the offer, but never raises it.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from controller.domain.clock import SLOT_S, Clock, slot_of
from controller.domain.offers import OfferSlot
from controller.domain.plan import PlanError
from controller.engine.capacity_bids import Bidder
from controller.engine.energy_bids import EnergyBidder
from controller.engine.engine import Dispatch
from controller.markets.offers.bid_request import BidAnswer, BidRequest
from controller.markets.offers.request import OfferRequest


class OfferSolver(Protocol):
    """What a renewal waits for. Other things may happen during each `await`."""

    async def offer(self, request: OfferRequest) -> object:
        """Not yet checked. Raises PlanError."""

    async def bids(self, request: BidRequest) -> object:
        """Not yet checked. Raises PlanError."""

    async def compute(self, work: Callable[[], BidAnswer]) -> BidAnswer:
        """Runs work that needs no solver."""


class Renewal:
    """Asks for capacity offers and energy bids, and enters them."""

    def __init__(self, dispatch: Dispatch, clock: Clock, solver: OfferSolver) -> None:
        self._dispatch, self._clock, self._solver = dispatch, clock, solver
        self.offer_fault: str | None = None
        self.price_fault: str | None = None
        """Why the latest capacity offer, and the latest bids' prices, could not be solved."""
        self.warnings: list[str] = []
        self.is_outdated = False
        """Whether the latest renewal was overtaken by a promise, and so should be made again."""

    async def capacity(self, until_s: float | None = None, on_sale_from_s: float | None = None) -> list[OfferSlot]:
        """Returns the slots that changed."""
        desk, bidder = self._dispatch.desk, Bidder(self._dispatch)
        request, version, news = bidder.refresh(self._clock.now(), until_s, on_sale_from_s), desk.version, desk.news
        try:
            slots, self.offer_fault = await self._capacity_slots(request, version), None
        except PlanError as error:
            slots, self.offer_fault = bidder.awarded_only(request), str(error)
        self.warnings, self.is_outdated = request.warnings, desk.version != version
        if not self.is_outdated:
            desk.offered_news = news
        return desk.take_offers(slots, self._clock.now())

    async def _capacity_slots(self, request: OfferRequest, version: int) -> list[OfferSlot]:
        """Raises PlanError."""
        dispatch, desk, bidder = self._dispatch, self._dispatch.desk, Bidder(self._dispatch)
        if desk.why_paused(self._clock.now()) or not request.sells:
            return bidder.awarded_only(request)
        if not dispatch.can_prove:
            raise PlanError("a meter is silent, so delivery could not be proved")
        if dispatch.plan_fault:  # and a solver that hung over the offer too would hold up the next plan
            raise PlanError("the last plan failed")
        quantities, now_s = await self._solver.offer(request), self._clock.now()
        if desk.why_paused(now_s):  # it began during the solve
            return bidder.awarded_only(request)
        starts_s = map(slot_of, request.problem.outlook.edges_s[:-1].tolist())
        is_still_open = np.array([desk.offers.is_open(start_s, now_s) for start_s in starts_s])
        return bidder.slots(request, quantities, may_grow=is_still_open & (desk.version == version))

    async def energy_bids(self) -> list[OfferSlot]:
        """For the next quarter-hour to close. Returns what changed. Without the solver, the prices are estimated."""
        bidder, self.price_fault, self.is_outdated = EnergyBidder(self._dispatch), None, False
        if (request := bidder.request(self._clock.now())) is None:
            return []
        before = self._stamp(request)

        def take(answer: object) -> list[OfferSlot]:
            self.is_outdated = self._stamp(request) != before
            return bidder.take(request, answer, self._clock.now(), may_grow=not self.is_outdated)

        if not self._dispatch.plan_fault:
            try:
                return take(await self._solver.bids(request))
            except PlanError as error:
                self.price_fault = str(error)
        return take(await self._solver.compute(request.volumes))

    def _stamp(self, request: BidRequest) -> object:
        """Differs once a promise has changed, or the baseline that the bids are measured from."""
        desk, first_s = self._dispatch.desk, slot_of(request.problem.outlook.edges_s[0])
        return desk.version, [desk.baseline.at(at_s) for at_s in range(first_s, request.start_s + SLOT_S, SLOT_S)]
