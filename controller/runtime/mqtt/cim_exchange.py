"""The dialogue with the TSO on `cim/in` and `cim/out`. docs/reference/mqtt.md is its reference."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

import structlog

from controller.domain.clock import Clock
from controller.domain.commitments import Commitment, ReserveRequest
from controller.domain.offers import OfferSlot
from controller.domain.rate_limit import Rate
from controller.markets.reserves.book import CommitmentBook
from controller.runtime.mqtt.cim_orders import CimOrders
from controller.runtime.mqtt.inbox import Route
from controller.site.model import Site
from controller.wire.cim import markup, parties, writing
from controller.wire.cim.bids import BidTracker
from controller.wire.cim.fields import PARTY_LENGTH
from controller.wire.cim.prefilter import Prefilter
from controller.wire.cim.reading import (
    ACKNOWLEDGEMENT,
    Acknowledgement,
    ActivationDocument,
    ActivationSeries,
    Header,
    Refused,
    read,
    salvaged_header,
)
from controller.wire.cim.writing import OTHER, WRONG_RECEIVER, Reason

log = structlog.get_logger()
T = TypeVar("T")

_RATE = Rate(1000)
_SMALL_BYTES = 16_000
_MAX_OWN_SERIES = 20
_RECONNECT_S = 5.0
_FRESH_S = 30.0  # a bid document that has waited longer is dropped, and goes again as one that was not acknowledged


class Publisher(Protocol):
    """What the exchange needs of the connection to the broker."""

    is_subscribed: bool

    def send(self, topic: str, payload: bytes, *, is_stale: Callable[[], bool] = ...) -> None: ...


class CimExchange:
    """Acknowledges and answers the TSO's IEC 62325 documents, and sends the site's bids until they are acknowledged."""

    def __init__(
        self,
        site: Site,
        clock: Clock,
        book: Callable[[], CommitmentBook],
        decide: Callable[[ReserveRequest], Awaitable[Commitment]],
        link: Publisher,
    ) -> None:
        """Raises InputError if the site is to bid and cannot."""
        self._site, self._cim, self._clock, self._link = site, site.mfrr.cim, clock, link
        self._orders = CimOrders(site, clock, book, decide)
        self._unsent_offer: Sequence[OfferSlot] | None = None
        """An offer that could not be sent, since the broker is away."""
        self._bidder = BidTracker(site) if self._cim and self._cim.bids else None
        self._lock = asyncio.Lock()
        self._has_work = asyncio.Event()
        is_low_priority = Prefilter(self._cim.party if self._cim else None, clock).is_low_priority
        self.route = Route(
            "cim/in", self.take, self._refuse, _RATE, markup.MAX_BYTES, is_low_priority=is_low_priority, ack="answered"
        )

    async def take(self, _topic: str, payload: bytes) -> None:
        async with self._lock:
            await self._orders.start_due_ramp_downs()
            await self._answer(payload)
        self._has_work.set()

    def _refuse(self, _topic: str, head: bytes, reason: str) -> None:
        if (header := salvaged_header(head)).name != ACKNOWLEDGEMENT:
            self._acknowledge(header, Reason(OTHER, reason))

    def bid(self, slots: Sequence[OfferSlot]) -> None:
        """`slots` are all that are still open. Only what changed is sent."""
        self._unsent_offer = slots
        self._send_bids()
        self._has_work.set()

    def _send_bids(self) -> float:
        """Returns when it is next needed. Documents are written only while they can go, so that their time is true."""
        bidder, now_s = self._bidder, self._clock.now()
        if bidder is None:
            return math.inf
        if not self._link.is_subscribed:
            return now_s + _RECONNECT_S
        if lost := bidder.resends(now_s):
            log.warning("cim_bids_unacknowledged", documents=len(lost))
        changes = [] if self._unsent_offer is None else bidder.changes(self._unsent_offer, now_s)
        self._unsent_offer = None
        for document in (*lost, *changes):
            self._link.send("cim/out", document, is_stale=lambda: self._clock.now() > now_s + _FRESH_S)
        if changes:
            log.info("cim_bids_sent", documents=len(changes))
        return bidder.next_resend_s

    async def run(self) -> None:
        """Starts each order's ramp-down when it is due, and sends bids again that were not acknowledged."""
        while True:
            self._has_work.clear()
            async with self._lock:
                await self._orders.start_due_ramp_downs()
            due_s = min(self._orders.next_ramp_down_s or math.inf, self._send_bids())
            await self._clock.wait(self._has_work, due_s - self._clock.now())

    async def _answer(self, payload: bytes) -> None:
        document = await _off_the_loop_if_large(partial(read, payload), payload)
        if isinstance(document, Acknowledgement):
            self._take_acknowledgement(document)
        elif document.header.name == ACKNOWLEDGEMENT:  # acknowledging one, even a broken one, might never end
            log.warning("cim_acknowledgement_unreadable", reason=getattr(document, "reason", None))
        elif isinstance(document, Refused):
            self._acknowledge(document.header, Reason(OTHER, document.reason))
        elif refusal := self._wrong_receiver(document.header):
            self._acknowledge(document.header, refusal)
        elif isinstance(document, ActivationDocument):
            await self._activate(document, payload)
        else:
            self._acknowledge(document.header, None)
            log.info("cim_notice", document=document.header.name, id=document.header.id)

    def _wrong_receiver(self, header: Header) -> Reason | None:
        if self._cim is None:
            return Reason(WRONG_RECEIVER, "this site has no [reserves.mfrr.cim] table, so it takes no such documents")
        if header.receiver is None or header.receiver.id != self._cim.party:
            return Reason(WRONG_RECEIVER, f"the receiver here is {self._cim.party}")
        return None

    async def _activate(self, order: ActivationDocument, payload: bytes) -> None:
        own = [series for series in order.series if self._is_own(series)]
        refusal = _fault_in(own)
        self._acknowledge(order.header, refusal)
        if refusal:
            return
        is_heartbeat = bool(order.series) and all(series.is_heartbeat for series in order.series)
        taken = {} if is_heartbeat else await self._orders.take(order, own)
        answers: list[tuple[ActivationSeries, Reason | None]] = []
        for series in order.series:
            if series.is_heartbeat or self._is_own(series):
                answers.append((series, taken.get(series)))
            elif self._cim and self._cim.answer_others:
                answers.append((series, Reason(OTHER, f"this site answers for {self._cim.resource} only")))
        if answers or not order.series:
            respond = partial(writing.response, order, answers, self._clock.now())
            self._link.send("cim/out", await _off_the_loop_if_large(respond, payload))
        if not is_heartbeat:
            reasons = [reason.text for reason in taken.values() if reason]
            activated = len(own) - len(reasons)
            log.info(
                "cim_order", id=order.order_id, revision=order.order_revision, activated=activated, reasons=reasons
            )

    def _is_own(self, series: ActivationSeries) -> bool:
        is_named = self._cim is not None and series.resource is not None and series.resource.id == self._cim.resource
        return is_named and not series.is_heartbeat

    def _acknowledge(self, header: Header, refusal: Reason | None) -> None:
        """Nothing is sent where there is nobody to name as its sender or its receiver."""
        cim = self._cim
        sender, receiver = header.receiver, header.sender  # the answer goes back
        if cim and 0 < len(cim.party) <= PARTY_LENGTH and (sender is None or sender.id != cim.party):
            sender = parties.party_of(cim, parties.zone_of(self._site, cim))
        if cim and receiver is None:
            receiver = parties.tso_of(cim, parties.zone_of(self._site, cim))
        if sender and receiver:
            self._link.send("cim/out", writing.acknowledgement(header, sender, receiver, refusal, self._clock.now()))
        if refusal:
            log.warning("cim_refused", id=header.id, reason=refusal.text, acknowledged=bool(sender and receiver))

    def _take_acknowledgement(self, acknowledgement: Acknowledgement) -> None:
        if not acknowledgement.is_positive:
            log.warning("cim_rejected_by_tso", id=acknowledgement.document_id, reasons=list(acknowledgement.reasons))
        if self._bidder and acknowledgement.document_id:
            self._bidder.answered(acknowledgement.document_id, is_positive=acknowledgement.is_positive)


def _fault_in(own: Sequence[ActivationSeries]) -> Reason | None:
    if len(own) > _MAX_OWN_SERIES:
        return Reason(OTHER, f"there are more than {_MAX_OWN_SERIES} series for one resource")
    if len({series.id for series in own}) < len(own):
        return Reason(OTHER, "two series have the same mRID")
    return None


async def _off_the_loop_if_large(work: Callable[[], T], payload: bytes) -> T:
    return await asyncio.to_thread(work) if len(payload) > _SMALL_BYTES else work()
