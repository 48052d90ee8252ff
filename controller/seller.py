"""Keeps the daemon's offer up to date: capacity each quarter-hour and on news, and energy bids up to their gate."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

import structlog

from controller.bidding.bidder import Bidder
from controller.bidding.energy_bids import EnergyBidder
from controller.bidding.request import OfferRequest
from controller.clock import Clock, slot_of
from controller.dispatch import Dispatch
from controller.journal.journal import Journal
from controller.messaging import views
from controller.messaging.connection import Connection
from controller.pacing import breathe
from controller.planning.plan import PlanError
from controller.planning.process import SolverProcess
from controller.reserves.offers import LAST_RENEWAL_S, OfferSlot

log = structlog.get_logger()


class Seller:
    def __init__(
        self,
        dispatch: Dispatch,
        clock: Clock,
        solver: SolverProcess,
        journal: Journal,
        connection: Connection,
        send_bids: Callable[[Sequence[OfferSlot]], None],
        ask_for_plan: Callable[[], None],
    ) -> None:
        self._dispatch, self._clock, self._journal, self._connection = dispatch, clock, journal, connection
        self._send_bids, self._ask_for_plan, self._solver = send_bids, ask_for_plan, solver
        self._large_solver = SolverProcess()
        """A large site's offer takes so long that plans must not wait for it. It starts on first use."""
        self._bidder, self._is_due = Bidder(dispatch), asyncio.Event()
        self._made_for: object = None
        self._warnings: list[str] = []
        self.faults: dict[str, str] = {}

    def after_plan(self) -> None:
        if self._dispatch.site.makes_offers and self._dispatch.is_in_control:
            self._is_due.set()

    async def run(self) -> None:
        try:
            await self._clock.wait(self._is_due, math.inf)
            while True:
                self._is_due.clear()
                renewal_s = self._next_renewal_s()
                await self._refresh()
                await self._clock.wait(self._is_due, renewal_s - self._clock.now())
        finally:
            await self._large_solver.close()

    def _next_renewal_s(self) -> float:
        offers, now_s = self._dispatch.desk.offers, self._clock.now()
        return offers.last_renewal_s(offers.next_to_close_s(now_s + LAST_RENEWAL_S))

    async def _refresh(self) -> None:
        dispatch, desk, began_s = self._dispatch, self._dispatch.desk, time.perf_counter()
        occasion = slot_of(self._clock.now()), desk.news, len(desk.book.open_orders()), bool(dispatch.plan_fault)
        has_new_capacity = occasion != self._made_for and await self._renew_capacity()
        self._made_for = occasion
        if dispatch.site.reserves.mfrr is not None:
            await self._renew_energy_bids()
        await breathe()
        now_s = self._clock.now()
        slots = desk.offers.deliverable()
        warnings = [*self.faults.values(), *self._warnings, *filter(None, [desk.why_paused(now_s)])]
        document = views.offer_document(dispatch.site, slots, warnings, lambda s: desk.offers.is_open(s, now_s))
        self._connection.show("offer", document.to_json(), retain=True)
        await breathe()
        self._send_bids([slot for slot in slots if desk.offers.is_open(slot.start_s, now_s)])
        log.info("offered", slots=len(slots), seconds=round(time.perf_counter() - began_s, 3))
        if has_new_capacity and desk.rules.is_binding:
            self._ask_for_plan()

    def _save(self, changed: Sequence[OfferSlot]) -> None:
        if changed:
            self._journal.write(lambda store: store.save_offers(changed))

    async def _renew_capacity(self) -> bool:
        """Returns whether the offer has changed."""
        desk = self._dispatch.desk
        await breathe()
        request, news = self._bidder.refresh(self._clock.now()), desk.news
        try:
            slots = await self._slots(request)
            self.faults.pop("offer", None)
        except PlanError as error:
            log.error("offer_failed", error=str(error))
            self.faults["offer"] = f"{error}; only what is awarded is offered"
            slots = self._bidder.awarded_only(request)
        desk.offered_news, self._warnings = news, request.warnings
        self._save(changed := desk.take_offers(slots, self._clock.now()))
        return bool(changed)

    async def _renew_energy_bids(self) -> None:
        """Without the solver, the volumes are found here and the prices are estimated."""
        bidder = EnergyBidder(self._dispatch)
        await breathe()
        if (request := bidder.request(self._clock.now())) is None:
            return
        if not self._dispatch.plan_fault:
            try:
                answer = await (self._large_solver if request.problem.is_large else self._solver).bids(request)
                self._save(bidder.take(request, answer, self._clock.now()))
                return
            except PlanError as error:
                log.error("bid_prices_failed", error=str(error))
        answer = await asyncio.to_thread(request.volumes)
        self._save(bidder.take(request, answer, self._clock.now()))

    async def _slots(self, request: OfferRequest) -> list[OfferSlot]:
        """Raises PlanError."""
        desk = self._dispatch.desk
        if desk.why_paused(self._clock.now()) or not request.sells:
            return self._bidder.awarded_only(request)
        if not self._dispatch.can_prove:
            raise PlanError("a meter is silent, so delivery could not be proved")
        if self._dispatch.plan_fault:  # and a solver that hung over the offer too would hold up the next plan
            raise PlanError("the last plan failed")
        quantities = await (self._large_solver if request.problem.is_large else self._solver).offer(request)
        await breathe()
        if desk.why_paused(self._clock.now()):  # it began during the solve
            return self._bidder.awarded_only(request)
        return self._bidder.slots(request, quantities)
