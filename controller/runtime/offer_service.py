"""Keeps the daemon's offer up to date: capacity each quarter-hour and on a change, and energy bids until they close."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

import structlog

from controller.domain.clock import Clock, slot_of
from controller.domain.offers import LAST_RENEWAL_S, OfferSlot
from controller.engine.engine import Engine
from controller.engine.offer_renewal import OfferRenewal
from controller.journal.journal import Journal
from controller.markets.offers.bid_request import EnergyBidAnswer, EnergyBidRequest
from controller.markets.offers.request import OfferRequest
from controller.reports import messages
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.pacing import yield_to_orders
from controller.runtime.solver.process import SolverProcess

log = structlog.get_logger()


class _Solvers:
    """A large site's offer takes so long that plans must not wait for it, so it gets a process of its own."""

    def __init__(self, shared: SolverProcess) -> None:
        self._shared, self.own = shared, SolverProcess()

    async def offer(self, request: OfferRequest) -> object:
        quantities = await (self.own if request.problem.is_large else self._shared).offer(request)
        await yield_to_orders()
        return quantities

    async def bids(self, request: EnergyBidRequest) -> object:
        return await (self.own if request.problem.is_large else self._shared).bids(request)

    async def compute(self, work: Callable[[], EnergyBidAnswer]) -> EnergyBidAnswer:
        return await asyncio.to_thread(work)


class OfferService:
    """Renews the offer after each plan and before each gate closure, saves it, and publishes it."""

    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        solver: SolverProcess,
        journal: Journal,
        connection: BrokerConnection,
        send_bids: Callable[[Sequence[OfferSlot]], None],
        ask_for_plan: Callable[[], None],
    ) -> None:
        self._engine, self._clock, self._journal, self._connection = engine, clock, journal, connection
        self._send_bids, self._ask_for_plan = send_bids, ask_for_plan
        self._solvers = _Solvers(solver)
        self._renewal = OfferRenewal(engine, clock, self._solvers)
        self._is_due = asyncio.Event()
        self._made_for: object = None
        """What the latest capacity offer depended on."""
        self.faults: dict[str, str] = {}

    def after_plan(self) -> None:
        if self._engine.site.makes_offers and self._engine.is_in_control:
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
            await self._solvers.own.close()

    def _next_renewal_s(self) -> float:
        offers, now_s = self._engine.offers, self._clock.now()
        return offers.last_renewal_s(offers.next_to_close_s(now_s + LAST_RENEWAL_S))

    async def _refresh(self) -> None:
        """A renewal that is outdated needs no retry of its own: what overtook it brings a plan, and so a refresh."""
        engine, position = self._engine, self._engine.position
        began_s = time.perf_counter()
        has_new_capacity = await self._renew_capacity()
        if engine.site.reserves.mfrr is not None:
            await self._renew_energy_bids()
        await yield_to_orders()
        now_s = self._clock.now()
        slots = engine.offers.deliverable()
        warnings = [*self.faults.values(), *self._renewal.warnings, *filter(None, [position.why_paused(now_s)])]
        document = messages.offer_document(engine.site, slots, warnings, lambda s: engine.offers.is_open(s, now_s))
        self._connection.publish_state("offer", document.to_json(), retain=True)
        await yield_to_orders()
        self._send_bids([slot for slot in slots if engine.offers.is_open(slot.start_s, now_s)])
        log.info("offered", slots=len(slots), seconds=round(time.perf_counter() - began_s, 3))
        if has_new_capacity and position.rules.is_binding:
            self._ask_for_plan()

    async def _renew_capacity(self) -> bool:
        """Unless nothing has happened since the last time. Returns whether the offer has changed."""
        engine, renewal = self._engine, self._renewal
        await yield_to_orders()
        slot_s, orders = slot_of(self._clock.now()), len(engine.book.open_orders())
        inputs = slot_s, engine.position.state_version, orders, bool(engine.plan_fault)
        if inputs == self._made_for:
            return False
        changed = await renewal.capacity()
        self._save(changed)
        self._made_for = None if renewal.is_outdated else inputs
        self.faults.pop("offer", None)
        if renewal.offer_fault:
            log.error("offer_failed", error=renewal.offer_fault)
            self.faults["offer"] = f"{renewal.offer_fault}; only what is awarded is offered"
        return bool(changed)

    async def _renew_energy_bids(self) -> None:
        await yield_to_orders()
        self._save(await self._renewal.energy_bids())
        if self._renewal.price_fault:
            log.error("bid_prices_failed", error=self._renewal.price_fault)

    def _save(self, changed: Sequence[OfferSlot]) -> None:
        if changed:
            self._journal.write(lambda store: store.save_offers(changed))
