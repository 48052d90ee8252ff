"""Offers as reserve bids."""

import string

import pytest

from controller.messaging.cim import parties
from controller.messaging.cim.bids import bid_documents, check_bids
from controller.reserves.offers import OfferSlot, Side
from drivers.errors import InputError
from tests.controller.cim.tso import CIM, bench, example, found, texts, valid
from tests.kit import T0, site

NORWAY = CIM | {"zone": "NO3"}


def slot(hours, up_kw=0.0, down_kw=0.0, price=0.05):
    return OfferSlot(int(T0 + hours * 3600), 1.0, Side(up_kw, None, price), Side(down_kw, None, price))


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
        ("17:00", "A01", "0.001", "100.00"),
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


def test_prices_lie_about_the_reference_in_euros():
    cim = CIM | {"zone": "DK2", "psr_type": "B20", "direct": True, "eur_rate": 0.125}
    (document,) = documents([slot(2, 1, 1, None)], cim | {"reference_price": 0.8, "energy_price": 0.2}, currency="DKK")
    assert [row[3] for row in rows(document)] == ["125.00", "75.00"]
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


async def test_nothing_is_bid_unless_asked_for():
    async with bench(NORWAY) as tso:
        assert bid(tso, slot(2, 2, 1)) == []
