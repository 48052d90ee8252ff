"""Offers as reserve bids."""

import string

import pytest
from lxml import etree

from controller.domain.offers import OfferSlot, ProductOffer
from controller.wire.cim import parties
from controller.wire.cim.bids import bid_documents, check_bids
from drivers.common.errors import InputError
from tests.controller.wire.cim.tso import CIM, bench, example, found, texts, valid
from tests.kit import T0, site

NORWAY = CIM | {"zone": "NO3"}


def slot(hours, up_kw=0.0, down_kw=0.0, price=0.05):
    up, down = ProductOffer(bid_kw=up_kw, bid_price=price), ProductOffer(bid_kw=down_kw, bid_price=price and -price)
    return OfferSlot(int(T0 + hours * 3600), 1.0, up, down)


def documents(slots, cim=NORWAY, now_s=T0, **limits):
    return [valid(d) for d in bid_documents(site({}, mfrr={"cim": cim}, limits=limits), slots, now_s)]


def rows(document):
    paths = ("timeInterval/start", "Point/quantity.quantity", "Point/energy_Price.amount")
    starts, *columns = (texts(document, f"Bid_TimeSeries/Period/{path}") for path in paths)
    flows = texts(document, "Bid_TimeSeries/flowDirection.direction")
    return list(zip([start[11:16] for start in starts], flows, *columns, strict=True))


def bid(tso, *slots):
    tso.sent.clear()
    tso.exchange.bid(slots)
    return [valid(document) for document in tso.sent]


def test_bids_carry_the_true_quantity_and_a_down_price_that_the_provider_pays():
    (document,) = documents([slot(2, 2.3, 0.001), slot(3), slot(4, 1000, price=50.0), slot(5, 1, price=None)])
    assert rows(document) == [
        ("14:00", "A01", "0.0023", "50.00"),
        ("14:00", "A02", "0.000001", "-50.00"),
        ("16:00", "A01", "1", "10000.00"),
        ("17:00", "A01", "0.001", "10000.00"),
    ]
    theirs = valid(
        example("SN_Simple_ReserveBid_MarketDocument.xml").replace(b"7:2", b"7:4").replace(b"sure_", b"surement_")
    )
    same = ["type", "domain.mRID", "Bid_TimeSeries/registeredResource.mRID", "Bid_TimeSeries/acquiring_Domain.mRID"]
    same += [
        f"{who}_MarketParticipant.{what}" for who in ("sender", "receiver") for what in ("mRID", "marketRole.type")
    ]
    for path in same:
        ours, expected = found(document, path)[0], found(theirs, path)[0]
        assert (ours.text, dict(ours.attrib)) == (expected.text, dict(expected.attrib))


def test_prices_are_in_euros():
    cim = CIM | {"zone": "DK2", "psr_type": "B20", "direct": True, "eur_rate": 0.125}
    (document,) = documents([slot(2, 1, 1, 0.8)], cim, currency="DKK")
    assert [row[3] for row in rows(document)] == ["100.00", "-100.00"]
    assert texts(document, "Bid_TimeSeries/standard_MarketProduct.marketProductType") == ["A07", "A07"]


@pytest.mark.parametrize(("days", "midnight"), [(0, 11), (30, 10)], ids=["winter", "summer"])
def test_party_and_resource_are_enough_in_finland_and_documents_part_at_cet_midnight(days, midnight):
    slots = [slot(24 * days + midnight + hours, 1) for hours in (-0.5, -0.25, 0)]
    first, second = documents(slots, CIM, timezone="Europe/Helsinki")
    assert (len(rows(first)), len(rows(second))) == (2, 1)
    assert texts(first, "receiver_MarketParticipant.mRID") == ["10X1001A1001A264"]


def test_closed_quarter_hours_are_left_out_unless_the_whole_day_is_past():
    slots = [slot(0.75, 1), slot(1, 1)]
    assert [len(rows(documents(slots, now_s=now_s)[0])) for now_s in (T0, T0 + 86400)] == [1, 2]


@pytest.mark.parametrize(
    ("cim", "currency", "key"),
    [
        (None, "EUR", "cim: is missing"),
        (CIM, "EUR", "cim.zone"),
        (CIM | {"zone": "DK1"}, "EUR", "cim.psr_type"),
        (NORWAY, "NOK", "cim.eur_rate"),
        (NORWAY | {"party": "9" * 17}, "EUR", "cim.party"),
    ],
)
def test_what_a_bid_lacks_is_named(cim, currency, key):
    with pytest.raises(InputError, match=key):
        check_bids(site({}, mfrr={"cim": cim}, limits={"currency": currency}))


def test_bids_that_would_close_after_the_tsos_gate_are_refused():
    with pytest.raises(InputError, match=r"offer\.closes_minutes: .* set it to 45"):
        check_bids(site({}, mfrr={"cim": NORWAY, "offer": {"closes_minutes": 10}}))


def test_national_party_has_its_countrys_scheme_as_in_the_swedish_example():
    (ours,) = documents([slot(2, 1)], CIM | {"zone": "SE3", "party": "99999"})
    theirs = etree.fromstring(example("SVK_Simple_MaxDurationAndRestingTime_ReserveBid_MarketDocument.xml"))
    senders = [found(document, "sender_MarketParticipant.mRID")[0] for document in (ours, theirs)]
    assert [(sender.text, sender.get("codingScheme")) for sender in senders] == [("99999", "NSE")] * 2


def test_every_eic_has_its_check_character():
    alphabet = string.digits + string.ascii_uppercase + "-"
    for code in [*parties.ZONES.values(), *(c for tso in parties.TSOS.values() for c in (tso.party, tso.control_area))]:
        assert sum(alphabet.index(character) * (16 - place) for place, character in enumerate(code)) % 37 == 0, code


async def test_only_changes_are_sent_under_the_same_ids_and_a_later_stamp():
    async with bench(NORWAY | {"bids": True}) as tso:
        (first,) = bid(tso, slot(2, 2, 1), slot(3, 2, 1))
        assert bid(tso, slot(2, 2, 1), slot(3, 2, 1)) == []
        (second,) = bid(tso, slot(2, 3, 1), slot(4))
        assert [row[:3] for row in rows(second)] == [
            ("14:00", "A01", "0.003"),
            ("15:00", "A01", "0"),
            ("15:00", "A02", "0"),
        ]
        ids = texts(first, "Bid_TimeSeries/mRID")
        assert len(set(ids)) == 4
        assert texts(second, "Bid_TimeSeries/mRID") == [ids[0], *ids[2:]]
        assert texts(second, "createdDateTime") > texts(first, "createdDateTime")
        await tso.clock.settle()
        await tso.up_kw(75)
        assert bid(tso) == []
    tso.clock.now_s = T0
    async with tso.running():
        live, cancelled = bid(tso, slot(2, 3, 0))
        assert texts(live, "Bid_TimeSeries/mRID") + texts(cancelled, "Bid_TimeSeries/mRID") == ids[:2]
        assert rows(cancelled)[0][2] == "0"


async def test_bids_of_a_refused_document_go_again():
    refusal = example("SN_Negative_Acknowledgement_MarketDocument_TimeSeries_level.xml")
    async with bench(NORWAY | {"bids": True}) as tso:
        (first,) = bid(tso, slot(2, 2, 1))
        await tso.tell(refusal.replace(b"783ae5d5-4a2b-4024-9867-596b09822ea6", texts(first, "mRID")[0].encode()))
        assert rows(bid(tso, slot(2, 2, 1))[0]) == rows(first)
        assert bid(tso, slot(2, 2, 1)) == []


async def sent_until(tso, minutes):
    tso.sent.clear()
    await tso.clock.settle()
    await tso.up_kw(minutes)
    return [valid(document) for document in tso.sent]


async def test_bids_go_again_with_a_new_time_until_they_are_acknowledged():
    acknowledgement = valid(example("SN_Positive_Acknowledgement_MarketDocument.xml"))
    async with bench(NORWAY | {"bids": True}) as tso:
        bid(tso, slot(0.76, 1), slot(2, 2, 1))
        bid(tso, slot(0.76, 1), slot(2, 3, 1))
        again = await sent_until(tso, 4)
        assert [texts(d, "createdDateTime") for d in again] == [["2026-03-03T12:01:00Z"], ["2026-03-03T12:03:00Z"]]
        assert [row[2] for row in rows(again[0])] == ["0.003", "0.001"]  # the newest, and only what is still open
        found(acknowledgement, "received_MarketDocument.mRID")[0].text = texts(again[1], "mRID")[0]
        await tso.tell(etree.tostring(acknowledgement))
        assert await sent_until(tso, 60) == []


async def test_lost_withdrawal_goes_again_before_its_gate_however_long_the_wait_has_grown():
    async with bench(NORWAY | {"bids": True}) as tso:
        bid(tso, slot(1, 2, 1))
        await sent_until(tso, 13)
        bid(tso, slot(1, 0, 1))
        (again,) = await sent_until(tso, 14.4)
        assert (texts(again, "createdDateTime"), rows(again)[0][2]) == (["2026-03-03T12:14:15Z"], "0")


async def test_bids_wait_for_the_broker_and_are_stamped_when_they_go():
    async with bench(NORWAY | {"bids": True}) as tso:
        tso.is_subscribed = False
        assert bid(tso, slot(2, 2, 1)) + await sent_until(tso, 10) == []
        tso.is_subscribed = True
        (document,) = await sent_until(tso, 10.2)
        assert (texts(document, "createdDateTime"), tso.is_stale()) == (["2026-03-03T12:10:00Z"], False)
        await tso.up_kw(10.9)
        assert tso.is_stale()


async def test_nothing_is_bid_unless_asked_for():
    async with bench(NORWAY) as tso:
        assert bid(tso, slot(2, 2, 1)) == []
