"""Renews the standing offer. The daemon and replays both use it.

What was worked out before a promise changed may lower the offer, but never raises it.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from controller.domain.clock import SLOT_S, Clock, slot_of
from controller.domain.offers import OfferSlot
from controller.domain.plan import PlanError
from controller.engine.capacity_bids import CapacityBidder
from controller.engine.energy_bids import EnergyBidder
from controller.engine.engine import Engine
from controller.engine.late_meters import why_no_mfrr
from controller.markets.offers.bid_request import EnergyBidAnswer, EnergyBidRequest
from controller.markets.offers.request import OfferRequest


class OfferSolver(Protocol):
    """What a renewal waits for. Other things may happen during each `await`."""

    async def offer(self, request: OfferRequest) -> object:
        """Not yet checked. Raises PlanError."""

    async def bids(self, request: EnergyBidRequest) -> object:
        """Not yet checked. Raises PlanError."""

    async def compute(self, work: Callable[[], EnergyBidAnswer]) -> EnergyBidAnswer:
        """Runs work that needs no solver."""


class OfferRenewal:
    """Asks for capacity offers and energy bids, and enters them."""

    def __init__(self, engine: Engine, clock: Clock, solver: OfferSolver) -> None:
        self._engine, self._clock, self._solver = engine, clock, solver
        self.offer_fault: str | None = None
        self.price_fault: str | None = None
        """Why the latest capacity offer, and the latest bids' prices, could not be solved."""
        self.warnings: list[str] = []
        self.is_outdated = False
        """Whether the latest renewal was overtaken by a promise, and so should be made again."""

    async def capacity(self, until_s: float | None = None, on_sale_from_s: float | None = None) -> list[OfferSlot]:
        """Renews the capacity offer. Returns the slots that changed."""
        position, bidder = self._engine.position, CapacityBidder(self._engine)
        request = bidder.refresh(self._clock.now(), until_s, on_sale_from_s)
        book_version, state_version = position.versions
        try:
            slots = await self._capacity_slots(bidder, request, book_version)
            self.offer_fault = None
        except PlanError as error:
            slots = bidder.awarded_only(request)
            self.offer_fault = str(error)
        self.warnings = request.warnings
        self.is_outdated = position.book_version != book_version
        if not self.is_outdated:
            position.offered_version = state_version
        return position.take_offers(slots, self._clock.now())

    async def _capacity_slots(self, bidder: CapacityBidder, request: OfferRequest, version: int) -> list[OfferSlot]:
        """Raises PlanError."""
        engine, position = self._engine, self._engine.position
        if position.why_paused(self._clock.now()) or not request.sells:
            return bidder.awarded_only(request)
        if not engine.can_measure_delivery:
            raise PlanError("a meter is silent, so delivery could not be proved")
        if refusal := why_no_mfrr(engine):
            raise PlanError(refusal)
        if engine.plan_fault:  # and a solver that hung over the offer too would hold up the next plan
            raise PlanError("the last plan failed")
        quantities = await self._solver.offer(request)
        now_s = self._clock.now()
        if position.why_paused(now_s):  # it began during the solve
            return bidder.awarded_only(request)
        starts_s = map(slot_of, request.problem.outlook.edges_s[:-1].tolist())
        is_still_open = np.array([engine.offers.is_open(start_s, now_s) for start_s in starts_s])
        return bidder.slots(request, quantities, may_grow=is_still_open & (position.book_version == version))

    async def energy_bids(self) -> list[OfferSlot]:
        """Renews the bids that close next, and returns what changed. Without the solver, prices are estimated."""
        self.price_fault = None
        self.is_outdated = False
        bidder = EnergyBidder(self._engine)
        if (request := bidder.request(self._clock.now())) is None:
            return []
        before = self._stamp(request)

        def take(answer: object) -> list[OfferSlot]:
            self.is_outdated = self._stamp(request) != before
            return bidder.take(request, answer, self._clock.now(), may_grow=not self.is_outdated)

        if not self._engine.plan_fault:
            try:
                return take(await self._solver.bids(request))
            except PlanError as error:
                self.price_fault = str(error)
        return take(await self._solver.compute(request.volumes))

    def _stamp(self, request: EnergyBidRequest) -> object:
        """Differs once a promise has changed, or the baseline that the bids are measured from."""
        starts_s = range(slot_of(request.problem.outlook.edges_s[0]), request.start_s + SLOT_S, SLOT_S)
        return self._engine.position.book_version, [self._engine.baseline.at(start_s) for start_s in starts_s]
