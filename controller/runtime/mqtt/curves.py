"""The daemon's side of a local flexibility market: curves on request, and the sale of their points."""

import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from functools import partial

import structlog

from controller.domain.clock import Clock, to_datetime
from controller.domain.commitments import Direction
from controller.domain.plan import PlanError
from controller.domain.rate_limit import Rate
from controller.engine import curve_sale
from controller.engine.admission import Admission
from controller.engine.curve_sale import Enquiry, Sale, SaleRefusedError
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.markets.local.request import Curve
from controller.markets.reserves.book import KEPT_S
from controller.reports.messages import curve_document
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.runtime.solver.process import SolverProcess
from controller.wire.curves import Accepted, BidAcceptance, BidRequest, Offered, Rejected, Sold, SoldOrder, parse
from controller.wire.inbound import Malformed
from controller.wire.outbound import Document

log = structlog.get_logger()

REQUEST, ACCEPT = "bid/request", "bid/accept"
_ANSWERS = {REQUEST: "bid/response", ACCEPT: "bid/accept/response"}
_NOTE = "bid/sales"  # no device's id has a slash
_MAX_WAITING, _MAX_STANDING = 16, 64
_RATE = Rate(200)


@dataclass(frozen=True, slots=True)
class _Standing:
    """A curve that was offered, and may still be bought from."""

    asked: BidRequest
    enquiry: Enquiry
    curve: Curve
    answer: Offered


class CurveService:
    """Answers `bid/request` with a bid curve, and `bid/accept` with the orders for the point that was bought."""

    def __init__(
        self, engine: Engine, clock: Clock, journal: Journal, connection: BrokerConnection, admission: Admission
    ) -> None:
        self._engine, self._clock, self._journal, self._connection = engine, clock, journal, connection
        self._admission = admission
        self._solver = SolverProcess()
        """Its own, so that no plan waits for a curve. It runs only while requests do."""
        offer, accept = partial(self._serve, self._offer), partial(self._serve, self._accept)
        self.routes = [
            Route(REQUEST, offer, self._refuse, _RATE, max_waiting=_MAX_WAITING, when_idle=self.close),
            Route(ACCEPT, accept, self._refuse, _RATE, ack="answered"),
        ]
        self._standing: dict[str, _Standing] = {}
        self._sold = {sold.answer.id: sold for sold in journal.recall_lines(_NOTE, Sold)}
        for sold in self._sold.values():
            engine.freeze_baseline(sold.frozen_s)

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
        asked = parse(BidRequest, payload)
        engine, began_s = self._engine, time.perf_counter()
        if isinstance(asked, Malformed):
            return Rejected(id=asked.id, reason=asked.reason)
        if asked.id in self._sold:
            return Rejected(id=asked.id, reason="a point of this curve was sold; ask with another id")
        now_s, before = self._clock.now(), self._standing.get(asked.id)
        if why := engine.position.why_paused(now_s):
            return Rejected(id=asked.id, reason=why)
        is_valid = before and now_s <= before.enquiry.expires_s and before.enquiry.is_current(engine)
        if before and before.asked == asked and is_valid:
            return before.answer
        self._standing.pop(asked.id, None)
        try:
            enquiry = curve_sale.enquire(engine, now_s, (asked.start, asked.end), asked.tolerance_kwh, asked.valid_s)
            curve = curve_sale.checked(enquiry, await self._solver.curve(enquiry.request))
        except (SaleRefusedError, PlanError) as error:
            return Rejected(id=asked.id, reason=str(error))
        if self._clock.now() >= enquiry.expires_s:
            return Rejected(id=asked.id, reason="the curve expired while it was made; ask with a longer valid_s")
        document = curve_document(engine.site, enquiry.request, curve, enquiry.warnings, time.perf_counter() - began_s)
        answer = Offered(id=asked.id, expires=to_datetime(enquiry.expires_s), **dict(document))
        self._standing[asked.id] = _Standing(asked, enquiry, curve, answer)
        if len(self._standing) > _MAX_STANDING:
            del self._standing[next(iter(self._standing))]
        return answer

    async def _accept(self, payload: bytes) -> Document:
        taken = parse(BidAcceptance, payload)
        if isinstance(taken, Malformed):
            return Rejected(id=taken.id, reason=taken.reason)
        if sold := self._sold.get(taken.id):
            reason = "a point of this curve was sold already; revise its orders instead"
            return sold.answer if sold.acceptance == taken else Rejected(id=taken.id, reason=reason)
        if why := self._engine.position.why_paused(self._clock.now()):
            return Rejected(id=taken.id, reason=why)
        if (standing := self._standing.get(taken.id)) is None:
            return Rejected(id=taken.id, reason=f"there is no such curve; ask for one on {REQUEST}")
        try:
            return await self._sell(taken, standing)
        except SaleRefusedError as error:
            return Rejected(id=taken.id, reason=str(error))

    async def _sell(self, taken: BidAcceptance, standing: _Standing) -> Accepted:
        """Raises SaleRefusedError."""
        direction, now_s = Direction(taken.direction), self._clock.now()
        point, price = curve_sale.choose(standing.curve, direction, taken.energy_kwh, taken.price_per_kwh)
        sales = {id: sold for id, sold in self._sold.items() if sold.until_s > now_s - KEPT_S}

        def check(at_s: float) -> Sale:
            return curve_sale.sell(self._engine, at_s, taken.id, standing.enquiry, standing.curve, point, price)

        def notes(sale: Sale, frozen_s: list[int]) -> dict[str, str]:
            until_s = max([now_s, *frozen_s])
            sales[taken.id] = Sold(acceptance=taken, answer=_accepted(taken, sale), frozen_s=frozen_s, until_s=until_s)
            return {_NOTE: _text_of(sales)}

        try:
            await self._admission.sell(check, notes)
        except SaleRefusedError:
            if taken.id in sales:  # a write that only came too late may still reach the disk
                self._journal.write(partial(Store.save_note, device=_NOTE, text=_text_of(self._sold)), is_vital=True)
            raise
        self._sold = sales
        return sales[taken.id].answer


def _text_of(sales: Mapping[str, Sold]) -> str:
    return "\n".join(sold.to_json().decode() for sold in sales.values())


def _accepted(taken: BidAcceptance, sale: Sale) -> Accepted:
    orders = [
        SoldOrder(
            id=request.id,
            direction=request.direction,
            power_kw=request.power_kw,
            start=to_datetime(request.start_s),
            end=to_datetime(request.end_s),
            price_per_mwh=request.price or 0.0,
        )
        for request in (order.request for order in sale.orders)
    ]
    direction, energy_kwh = Direction(taken.direction), round(sale.energy_kwh, 4)
    return Accepted(id=taken.id, direction=direction, price_per_kwh=sale.price, energy_kwh=energy_kwh, orders=orders)
