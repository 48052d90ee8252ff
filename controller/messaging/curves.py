"""The daemon's side of a local flexibility market: curves on request, and the sale of their points."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace
from functools import partial

import structlog

from controller.bidding import curve_sale
from controller.bidding.curve_document import curve_document
from controller.bidding.curve_sale import Enquiry, RefusalError, Sale
from controller.bidding.curve_terms import Curve
from controller.clock import Clock, to_datetime
from controller.dispatch import Dispatch
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.messaging.connection import Connection
from controller.messaging.curve_messages import (
    Accepted,
    BidAcceptance,
    BidRequest,
    Offered,
    Rejected,
    Sold,
    SoldOrder,
    parse,
)
from controller.messaging.inbound import Malformed
from controller.messaging.inbox import Route
from controller.messaging.limits import Rate
from controller.messaging.outbound import Document
from controller.planning.plan import PlanError
from controller.planning.process import SolverProcess
from controller.reserves.book import KEPT_S
from controller.reserves.commitments import Direction

log = structlog.get_logger()

REQUEST, ACCEPT = "bid/request", "bid/accept"
_ANSWERS = {REQUEST: "bid/response", ACCEPT: "bid/accept/response"}
_NOTE = "bid/sales"  # no device's id has a slash
_WAITING, _STANDING = 16, 64
_RATE = Rate(200)


@dataclass(frozen=True, slots=True)
class _Standing:
    asked: BidRequest
    enquiry: Enquiry
    curve: Curve
    answer: Offered


class Curves:
    def __init__(
        self,
        dispatch: Dispatch,
        clock: Clock,
        journal: Journal,
        connection: Connection,
        deciding: asyncio.Lock,
        ask_for_plan: Callable[[], None],
    ) -> None:
        """`deciding` is held by whoever answers an order."""
        self._dispatch, self._clock, self._journal, self._connection = dispatch, clock, journal, connection
        self._deciding, self._ask_for_plan = deciding, ask_for_plan
        self._solver = SolverProcess()
        """Its own, so that no plan waits for a curve. It runs only while requests do."""
        offer, accept = partial(self._serve, self._offer), partial(self._serve, self._accept)
        self.routes = [
            Route(REQUEST, offer, self._refuse, _RATE, max_waiting=_WAITING, when_idle=self.close),
            Route(ACCEPT, accept, self._refuse, _RATE),
        ]
        self._standing: dict[str, _Standing] = {}
        sales = map(Sold.model_validate_json, filter(None, (journal.recall(_NOTE) or "").split("\n")))
        self._sold = {sold.answer.id: sold for sold in sales}
        for sold in self._sold.values():
            dispatch.desk.baseline.keep(sold.frozen_s)

    async def close(self) -> None:
        await self._solver.close()

    async def _serve(self, answer: Callable[[bytes], Awaitable[Document]], topic: str, payload: bytes) -> None:
        self._send(topic, await answer(payload))

    def _refuse(self, topic: str, payload: bytes, reason: str) -> None:
        self._send(topic, Rejected(id=parse(BidRequest, payload).id, reason=reason))

    def _send(self, topic: str, answer: Document) -> None:
        self._connection.send(_ANSWERS[topic], answer.to_json())
        log.info("bid_answered", topic=topic, **answer.model_dump(include={"id", "status", "reason"}))

    async def _offer(self, payload: bytes) -> Document:
        asked, dispatch, began_s = parse(BidRequest, payload), self._dispatch, time.perf_counter()
        if isinstance(asked, Malformed):
            return Rejected(id=asked.id, reason=asked.reason)
        if asked.id in self._sold:
            return Rejected(id=asked.id, reason="a point of this curve was sold; ask with another id")
        now_s, before = self._clock.now(), self._standing.get(asked.id)
        if why := dispatch.desk.why_paused(now_s):
            return Rejected(id=asked.id, reason=why)
        is_valid = before and now_s <= before.enquiry.expires_s and before.enquiry.news == dispatch.desk.news
        if before and before.asked == asked and is_valid:
            return before.answer
        self._standing.pop(asked.id, None)
        try:
            enquiry = curve_sale.enquire(dispatch, now_s, (asked.start, asked.end), asked.tolerance_kwh, asked.valid_s)
            curve = curve_sale.checked(enquiry, await self._solver.curve(enquiry.request))
        except (RefusalError, PlanError) as error:
            return Rejected(id=asked.id, reason=str(error))
        if self._clock.now() >= enquiry.expires_s:
            return Rejected(id=asked.id, reason="the curve expired while it was made; ask with a longer valid_s")
        document = curve_document(
            dispatch.site, enquiry.request, curve, enquiry.warnings, time.perf_counter() - began_s
        )
        answer = Offered(id=asked.id, expires=to_datetime(enquiry.expires_s), **dict(document))
        self._standing[asked.id] = _Standing(asked, enquiry, curve, answer)
        if len(self._standing) > _STANDING:
            del self._standing[next(iter(self._standing))]
        return answer

    async def _accept(self, payload: bytes) -> Document:
        taken = parse(BidAcceptance, payload)
        if isinstance(taken, Malformed):
            return Rejected(id=taken.id, reason=taken.reason)
        if sold := self._sold.get(taken.id):
            reason = "a point of this curve was sold already; revise its orders instead"
            return sold.answer if sold.acceptance == taken else Rejected(id=taken.id, reason=reason)
        if why := self._dispatch.desk.why_paused(self._clock.now()):
            return Rejected(id=taken.id, reason=why)
        if (standing := self._standing.get(taken.id)) is None:
            return Rejected(id=taken.id, reason=f"there is no such curve; ask for one on {REQUEST}")
        try:
            way = Direction(taken.direction)
            point, price = curve_sale.choose(standing.curve, way, taken.energy_kwh, taken.price_per_kwh)
            async with self._deciding:
                now_s = self._clock.now()
                sale = curve_sale.sell(self._dispatch, now_s, taken.id, standing.enquiry, standing.curve, point, price)
                return await self._enter(taken, sale, now_s)
        except RefusalError as error:
            return Rejected(id=taken.id, reason=str(error))

    async def _enter(self, taken: BidAcceptance, sale: Sale, now_s: float) -> Accepted:
        """All of its orders or none. The answer waits for the disk."""
        desk, answer = self._dispatch.desk, _accepted(taken, sale)
        frozen_s = curve_sale.enter(self._dispatch, sale, now_s)
        sales = {id: sold for id, sold in self._sold.items() if sold.until_s > now_s - KEPT_S}
        sales[taken.id] = Sold(acceptance=taken, answer=answer, frozen_s=frozen_s, until_s=max([now_s, *frozen_s]))
        changed = desk.baseline.take_changed()

        def save(store: Store) -> None:
            store.save_baseline(changed)
            for order in sale.orders:
                store.save_commitment(order)
            store.save_note(_NOTE, "\n".join(sold.to_json().decode() for sold in sales.values()))

        is_saved = await self._journal.written(save)
        self._ask_for_plan()
        if is_saved:
            self._sold = sales
            return answer
        reason = f"it could not be saved: {self._journal.fault}"
        desk.baseline.release(frozen_s)
        for order in sale.orders:  # some may have reached the disk, and must not come back with a restart
            desk.book.retract(order)
            void = replace(order, status="rejected", power_kw=0.0, reason=reason)
            self._journal.write(partial(Store.save_commitment, c=void), is_vital=True)
        raise RefusalError(reason)


def _accepted(taken: BidAcceptance, sale: Sale) -> Accepted:
    orders = [
        SoldOrder(
            id=terms.id,
            direction=terms.direction,
            power_kw=terms.power_kw,
            start=to_datetime(terms.start_s),
            end=to_datetime(terms.end_s),
            price_per_mwh=terms.price or 0.0,
        )
        for terms in (order.terms for order in sale.orders)
    ]
    way, energy_kwh = Direction(taken.direction), round(sale.energy_kwh, 4)
    return Accepted(id=taken.id, direction=way, price_per_kwh=sale.price, energy_kwh=energy_kwh, orders=orders)
