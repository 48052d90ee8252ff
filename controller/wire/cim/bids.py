"""Offers as ReserveBid documents: one bid for each quarter-hour and direction."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from uuid import NAMESPACE_URL, uuid4, uuid5
from zoneinfo import ZoneInfo

from controller.domain.clock import SLOT_S
from controller.domain.commitments import Direction
from controller.domain.offers import OfferSlot
from controller.site.model import Site
from controller.wire.cim import fields, parties
from controller.wire.cim.fields import EIC, FLOWS, TimeInterval
from controller.wire.cim.markup import Coded, Field, write

_TABLE = "reserves.mfrr.cim"
_CET = "Europe/Oslo"
_CAP_EUR_PER_MWH = 10_000.0
_TRANSIT_S = 30.0  # one bid that arrives after gate closure rejects the whole document
_EARLIEST_CLOSING_MINUTES = 25.0  # Nordic gate closure is 45 minutes ahead, and the European platform's 25
_MIN_WAIT_S, _FIRST_WAIT_S, _LONGEST_WAIT_S = 15.0, 60.0, 900.0  # for an acknowledgement

Key = tuple[int, Direction]


@dataclass(frozen=True, slots=True)
class Bid:
    """An energy bid for one quarter-hour and direction. A bid of 0 watts cancels an earlier one."""

    start_s: int
    direction: Direction
    watts: int
    eur_per_mwh: float

    @property
    def key(self) -> Key:
        return self.start_s, self.direction


def check_bids(site: Site) -> None:
    """Raises InputError if the site file lacks what a bid needs."""
    BidWriter(site)


def bid_documents(site: Site, slots: Sequence[OfferSlot], now_s: float) -> list[bytes]:
    """A document for each CET day that has an offer. Closed quarter-hours are left out, unless all are closed."""
    writer = BidWriter(site)
    slots = [slot for slot in slots if writer.is_open(slot.start_s, now_s)] or slots
    days = _by_day(bid for bid in writer.bids(slots) if bid.watts)
    return [writer.document(str(uuid4()), day, now_s) for day in days]


class BidWriter:
    """Turns offers into bids, and bids into documents. Raises InputError if the site file lacks what they need."""

    def __init__(self, site: Site) -> None:
        if (cim := site.mfrr.cim) is None:
            raise site.error(_TABLE, f"is missing; add [{_TABLE}] with party and resource, as the TSO knows them")
        for key, length in (("party", fields.PARTY_LENGTH), ("resource", fields.ID_LENGTH)):
            if not 0 < len(getattr(cim, key)) <= length:
                raise site.error(f"{_TABLE}.{key}", f"should be the id that the TSO knows, of 1 to {length} characters")
        if (zone := parties.zone_of(site, cim)) is None:
            raise site.error(f"{_TABLE}.zone", f"is missing; add the bidding zone, one of {', '.join(parties.ZONES)}")
        if zone.startswith("DK") and cim.psr_type is None:
            raise site.error(f"{_TABLE}.psr_type", 'is missing; Energinet needs the kind of resource, such as "B20"')
        currency = site.site.currency
        if currency != "EUR" and cim.eur_rate is None:
            raise site.error(f"{_TABLE}.eur_rate", f"is missing; bids are in EUR, so add the euros for one {currency}")
        if site.mfrr.offer.closes_minutes < _EARLIEST_CLOSING_MINUTES:
            problem = "is after the TSO's gate, and one late bid rejects a whole document; set it to 45"
            raise site.error("reserves.mfrr.offer.closes_minutes", problem)
        self._cim, self._zone = cim, zone
        self._eur_rate = cim.eur_rate or 1.0
        self._resource = parties.resource_of(cim, zone)
        self._closes_s = site.mfrr.offer.closes_minutes * 60

    def is_open(self, start_s: float, now_s: float) -> bool:
        return now_s + _TRANSIT_S <= start_s - self._closes_s

    def last_send_s(self, start_s: float) -> float:
        """The last time at which a bid for this quarter-hour can be sent and still arrive before gate closure."""
        return start_s - self._closes_s - _TRANSIT_S

    def bids(self, slots: Iterable[OfferSlot]) -> list[Bid]:
        return [self._bid(slot, direction) for slot in slots for direction in Direction]

    def _bid(self, slot: OfferSlot, direction: Direction) -> Bid:
        """A bid without a price gets the price limit, so that it is called last."""
        side = slot.side(direction)
        eur_per_mwh = -direction.sign * math.inf if side.bid_price is None else 1000 * side.bid_price * self._eur_rate
        eur_per_mwh = round(min(max(eur_per_mwh, -_CAP_EUR_PER_MWH), _CAP_EUR_PER_MWH), 2) + 0.0
        return Bid(slot.start_s, direction, max(int(side.callable_kw * 1000 + 1e-6), 0), eur_per_mwh)

    def document(self, name: str, bids: Sequence[Bid], now_s: float) -> bytes:
        party = parties.party_of(self._cim, self._zone)
        content: list[Field] = [
            ("mRID", name),
            ("revisionNumber", "1"),
            ("type", "A37"),  # a reserve bid document
            ("process.processType", fields.MFRR),
            ("sender_MarketParticipant.mRID", party),
            ("sender_MarketParticipant.marketRole.type", fields.PROVIDER),
            ("receiver_MarketParticipant.mRID", parties.tso_of(self._cim, self._zone)),
            ("receiver_MarketParticipant.marketRole.type", "A34"),  # reserve allocator
            ("createdDateTime", fields.second_text(now_s)),
            ("reserveBid_Period.timeInterval", TimeInterval(bids[0].start_s, bids[-1].start_s + SLOT_S).fields()),
            ("domain.mRID", Coded(parties.TSOS[self._zone[:2]].control_area, EIC)),
            ("subject_MarketParticipant.mRID", party),
            ("subject_MarketParticipant.marketRole.type", fields.PROVIDER),
            *(("Bid_TimeSeries", self._series(bid)) for bid in bids),
        ]
        return write("ReserveBid_MarketDocument", fields.URN + "451-7:reservebiddocument:7:4", content)

    def _series(self, bid: Bid) -> list[Field]:
        cim = self._cim
        product = "A07" if cim.direct else "A05"  # open to direct activation too, or scheduled only
        # An id holds all that an update may not change, and nothing else, so any run arrives at the same one.
        link = uuid5(NAMESPACE_URL, f"gridkeel:{cim.party}/{cim.resource}/{product}/{bid.direction.value}")
        point: list[Field] = [
            ("position", "1"),
            ("quantity.quantity", f"{bid.watts / 1e6:.6f}".rstrip("0").rstrip(".")),
            ("minimum_Quantity.quantity", "0"),
            ("energy_Price.amount", f"{bid.eur_per_mwh:.2f}"),
        ]
        span = TimeInterval(bid.start_s, bid.start_s + SLOT_S)
        return [
            ("mRID", str(uuid5(link, str(int(bid.start_s))))),
            ("auction.mRID", "MFRR_ENERGY_ACTIVATION_MARKET"),
            ("businessType", "B74"),  # an offer
            ("acquiring_Domain.mRID", parties.NORDIC_MARKET),
            ("connecting_Domain.mRID", Coded(parties.ZONES[self._zone], EIC)),
            ("quantity_Measurement_Unit.name", "MAW"),
            ("currency_Unit.name", "EUR"),
            ("divisible", "A01"),
            # A direct order runs on through the next quarter-hour, whose bid must then not be called on top of it.
            ("linkedBidsIdentification", str(link) if cim.direct else None),
            ("status", [("value", "A06")]),  # available
            ("registeredResource.mRID", self._resource),
            ("flowDirection.direction", FLOWS[bid.direction]),
            ("energyPrice_Measurement_Unit.name", "MWH"),
            ("standard_MarketProduct.marketProductType", product),
            ("mktPSRType.psrType", cim.psr_type),
            ("Period", [("timeInterval", span.fields()), ("resolution", "PT15M"), ("Point", point)]),
        ]


@dataclass(frozen=True, slots=True)
class _Unanswered:
    """A document that the TSO has not acknowledged."""

    bids: Sequence[Bid]
    resend_s: float


class BidTracker:
    """Keeps the TSO's bids in line with the site's offers: sends what changed, and again what is not acknowledged."""

    def __init__(self, site: Site) -> None:
        self._writer = BidWriter(site)
        self._sent: dict[Key, Bid] | None = None
        self._unanswered: dict[str, _Unanswered] = {}
        self._wait_s = _FIRST_WAIT_S
        self._refused: set[Key] = set()
        self._stamp_s = 0.0

    def changes(self, slots: Sequence[OfferSlot], now_s: float) -> list[bytes]:
        """The documents that bring the TSO's bids in line with `slots`."""
        wanted = self._still_open(self._writer.bids(slots), now_s)
        sent = self._still_open((self._sent or {}).values(), now_s)
        for key, bid in sent.items():
            if key not in wanted or not wanted[key].watts:
                wanted[key] = replace(bid, watts=0)
        changed = [
            bid
            for key, bid in wanted.items()
            if (bid.watts or key in sent) and (bid != sent.get(key) or key in self._refused)
        ]
        days = _by_day(changed)
        if self._sent is None:
            # An earlier run may have left bids. Their cancellations go in separate documents, as a TSO may refuse
            # to cancel what it never had.
            days += _by_day(bid for bid in wanted.values() if not bid.watts)
        if self._sent is not None or wanted:
            self._sent = sent | {bid.key: bid for bid in changed}
        self._refused.clear()
        return self._documents(days, now_s)

    @property
    def next_resend_s(self) -> float:
        return min((document.resend_s for document in self._unanswered.values()), default=math.inf)

    def resends(self, now_s: float) -> list[bytes]:
        """What is still true of the documents that got no acknowledgement, under a new id and time."""
        if self.next_resend_s > now_s:
            return []
        bids = self._still_open((bid for document in self._unanswered.values() for bid in document.bids), now_s)
        self._unanswered = {}
        self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)
        sent = self._sent or {}
        days = _by_day(sent[key] for key in bids if key in sent)
        return self._documents(days + _by_day(bid for key, bid in bids.items() if key not in sent), now_s)

    def _resend_s(self, bids: Sequence[Bid], now_s: float) -> float:
        """In time for the first gate closure that a document could still make, however long the wait has grown."""
        last_chances_s = (self._writer.last_send_s(bid.start_s) - _MIN_WAIT_S for bid in bids)
        return min([now_s + self._wait_s, *(at_s for at_s in last_chances_s if at_s >= now_s + _MIN_WAIT_S)])

    def _documents(self, days: Iterable[Sequence[Bid]], now_s: float) -> list[bytes]:
        named = {str(uuid4()): day for day in days}
        self._unanswered |= {name: _Unanswered(day, self._resend_s(day, now_s)) for name, day in named.items()}
        if named:
            self._stamp_s = max(now_s, self._stamp_s + 1)  # an update counts only if it is stamped later
        return [self._writer.document(name, day, self._stamp_s) for name, day in named.items()]

    def answered(self, document_id: str, *, is_positive: bool) -> None:
        """Takes the TSO's acknowledgement. The bids of a refused document go again with the next change."""
        if document := self._unanswered.pop(document_id, None):
            self._wait_s = _FIRST_WAIT_S
            if not is_positive:
                self._refused.update(bid.key for bid in document.bids)

    def _still_open(self, bids: Iterable[Bid], now_s: float) -> dict[Key, Bid]:
        return {bid.key: bid for bid in bids if self._writer.is_open(bid.start_s, now_s)}


def _by_day(bids: Iterable[Bid]) -> list[list[Bid]]:
    in_order = sorted(bids, key=lambda bid: (bid.start_s, FLOWS[bid.direction]))
    cet = ZoneInfo(_CET)
    return [list(day) for _, day in groupby(in_order, lambda bid: datetime.fromtimestamp(bid.start_s, cet).date())]
