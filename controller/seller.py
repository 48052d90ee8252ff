"""Keeps the daemon's offer up to date: each quarter-hour, and on whatever else calls for a plan."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

import structlog

from controller.bidding.bidder import Bidder
from controller.bidding.request import OfferRequest
from controller.clock import Clock, slot_of
from controller.dispatch import Dispatch
from controller.journal.journal import Journal
from controller.messaging import views
from controller.messaging.connection import Connection
from controller.pacing import breathe
from controller.planning.plan import PlanError
from controller.planning.process import SolverProcess
from controller.reserves.offers import OfferSlot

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
        self.faults: dict[str, str] = {}

    def after_plan(self) -> None:
        dispatch = self._dispatch
        orders = len(dispatch.desk.book.open_orders())
        occasion = slot_of(self._clock.now()), dispatch.desk.news, orders, bool(dispatch.plan_fault)
        if dispatch.site.makes_offers and dispatch.is_in_control and occasion != self._made_for:
            self._made_for = occasion
            self._is_due.set()

    async def run(self) -> None:
        try:
            while True:
                await self._clock.wait(self._is_due, math.inf)
                self._is_due.clear()
                await self._refresh()
        finally:
            await self._large_solver.close()

    async def _refresh(self) -> None:
        dispatch, desk, began_s = self._dispatch, self._dispatch.desk, time.perf_counter()
        await breathe()
        request, news = self._bidder.refresh(self._clock.now()), desk.news
        try:
            slots = await self._slots(request)
            self.faults.clear()
        except PlanError as error:
            log.error("offer_failed", error=str(error))
            self.faults["offer"] = f"{error}; only what is awarded is offered"
            slots = self._bidder.awarded_only(request)
        now_s = self._clock.now()
        changed = desk.offers.take(slots, now_s)
        desk.offered_news = news
        self._journal.write(lambda store: store.save_offers(changed))
        await breathe()
        warnings = [*self.faults.values(), *request.warnings, *filter(None, [desk.why_paused(now_s)])]
        document = views.offer_document(dispatch.site, slots, warnings, lambda s: desk.offers.is_open(s, now_s))
        self._connection.show("offer", document.to_json(), retain=True)
        await breathe()
        self._send_bids([slot for slot in slots if desk.offers.is_open(slot.start_s, now_s)])
        log.info("offered", slots=len(slots), seconds=round(time.perf_counter() - began_s, 3))
        if changed and desk.rules.is_binding:
            self._ask_for_plan()

    async def _slots(self, request: OfferRequest) -> list[OfferSlot]:
        """Raises PlanError."""
        desk = self._dispatch.desk
        if desk.why_paused(self._clock.now()):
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
