"""Whatever arrives on `cim/in`, what goes out is valid and nothing is raised."""

import asyncio
import random
import re
import threading

import pytest
from lxml import etree
from structlog.testing import capture_logs

from controller.runtime.mqtt import cim_exchange
from controller.runtime.mqtt.inbox import Inbox
from controller.wire.cim import fields
from tests.controller.wire.cim.tso import CIM, activation, bench, example, series, statuses, texts, valid

ENTITIES = b'<!DOCTYPE a [<!ENTITY x "xx"><!ENTITY y "&x;&x;">]>'
CLOSE = b"</Activation_MarketDocument>"


def swap(old, new):
    return lambda document: document.replace(old, new)


BAD = {
    "not well-formed": lambda document: document[:-40],
    "DTD": lambda document: ENTITIES + document.replace(b">bid<", b">&y;<"),
    "undefined entity": swap(b">bid<", b">&y;<"),
    "nested": swap(CLOSE, b"<a>" * 5000 + b"</a>" * 5000 + CLOSE),
    "elements": swap(CLOSE, b"<a/>" * 26_000 + CLOSE),
    "longer than": lambda document: document + b" " * 1_000_000,
    "unknown encoding": lambda document: b'<?xml version="1.0" encoding="x"?><!--\xe4-->' + document,
    "not a document served": swap(b"Activation_Market", b"Schedule_Market"),
    "in the namespace": swap(b"451-7:activationdocument", b"other"),
    "A39 (scheduled)": swap(b">A39<", b">A41<"),
    "'NaN'": swap(b">0.002<", b">NaN<"),
    "'-1'": swap(b">0.002<", b">-1<"),
    "'1e400'": swap(b">0.002<", b">1e400<"),
    "more than once": swap(b"</quantity>", b"</quantity><quantity>1</quantity>"),
    "1 to 60": swap(b">bid<", b">" + b"b" * 61 + b"<"),
    "1 to 16": swap(b"10X1001A1001A38Y", b"10X1001A1001A38YY"),
    "codingScheme": swap(b'"NNO"', b'"NXX"'),
    "not a time": swap(b"03-03T12:25", b"02-30T12:25"),
    "whole minute": swap(b"12:25Z", b"12:25:30Z"),
    "limit is 500": lambda _: activation(*[series(resource="X")] * 501),
    "more than 20": lambda _: activation(*[series(id=str(n)) for n in range(21)]),
    "same mRID": lambda _: activation(series(), series()),
    "receiver here": swap(CIM["party"].encode(), b"7080003195234"),
}


@pytest.mark.parametrize("why", BAD)
async def test_bad_document_is_refused_with_the_reason_and_changes_nothing(why):
    async with bench(CIM | {"zone": "NO3"}) as tso:
        (acknowledgement,) = await tso.tell(BAD[why](activation(series())))
        assert texts(acknowledgement, "Reason/code")[0] == "A02"
        assert why in texts(acknowledgement, "Reason/text")[0]
        assert texts(acknowledgement, "received_MarketDocument.mRID") == ["bba36a9b-7b8e-4534-916b-91cda4b268e3"]
        assert texts(acknowledgement, "sender_MarketParticipant.mRID") == [CIM["party"]]
        assert await tso.up_kw(17) == [0]


def declared(encoding, actual=None):
    return lambda text: f'<?xml version="1.0" encoding="{encoding}"?>{text}'.encode(actual or encoding)


@pytest.mark.parametrize(
    "dress",
    [
        declared("utf-8", "utf-8-sig"),
        declared("utf-16"),
        declared("utf-16", "utf-16-be"),
        declared("utf-16", "utf-8"),
        declared("iso-8859-1"),
        declared("windows-1252"),
        lambda text: b"\n  " + declared("utf-8")(text),
        lambda text: re.sub("<(/?)", r"<\1ns:", text).replace("xmlns=", "xmlns:ns=").encode(),
        lambda text: text.replace("document:6:2", "document:6:1").encode(),
        lambda text: text.replace(">0.002<", ">\n 0.0<!-- -->02 <").replace("12:25Z", "12:25:00Z").encode(),
    ],
)
async def test_other_ways_to_write_an_order_are_read(dress):
    text = activation(series(id="b&<ID")).decode().replace("ID<", "ä<")
    async with bench() as tso:
        _, response = await tso.tell(dress(text))
        assert (statuses(response), texts(response, "TimeSeries/mRID")) == (["A07"], ["b&<ä"])
        assert await tso.up_kw(17) == [2]


async def test_acknowledgements_are_never_acknowledged_and_a_negative_one_is_logged():
    negative = example("SN_Negative_Acknowledgement_MarketDocument_TimeSeries_level.xml")
    async with bench(CIM | {"zone": "NO3"}) as tso:
        with capture_logs() as logs:
            for payload in (example("SN_Positive_Acknowledgement_MarketDocument.xml"), negative, negative[:-50]):
                assert await tso.tell(payload) == []
    assert [entry["event"] for entry in logs] == ["cim_rejected_by_tso", "cim_acknowledgement_unreadable"]
    assert "999 Minimum quantity required for divisible bids" in logs[0]["reasons"]


async def test_notice_is_acknowledged_and_not_acted_on():
    async with bench() as tso:
        (acknowledgement,) = await tso.tell(activation(series()).replace(b"Activation_M", b"BidAvailability_M"))
        assert (texts(acknowledgement, "Reason/code"), await tso.up_kw(17)) == (["A01"], [0])


async def test_noise_is_refused_only_where_the_tso_is_known():
    async with bench() as tso:
        assert await tso.tell(b"\xff{}") == []
    async with bench(CIM | {"zone": "SE3"}) as tso:
        (acknowledgement,) = await tso.tell(b"\xff{}")
        assert texts(acknowledgement, "receiver_MarketParticipant.mRID") == ["10X1001A1001A418"]


async def test_site_without_the_table_refuses_orders():
    async with bench(None) as tso:
        (acknowledgement,) = await tso.tell(activation(series()))
        assert (texts(acknowledgement, "Reason/code"), await tso.up_kw(17)) == (["A02", "A53"], [0])


async def test_any_field_may_hold_anything_and_the_answers_stay_valid():
    junk = ["", "0", "A00", "A29", "A39", "Z99", "C94", "x" * 17, "x" * 600, "٣", "P", "PT", "1.", "a\nb", "]]>"]
    junk += ["0001-01-01T00:00Z", "2999-12-31T23:59Z", "2000-01-01T00:00Z", "2026-03-03T24:00Z"]
    chance, counts = random.Random(1), set()
    async with bench() as tso:
        for number in range(400):
            root = etree.fromstring(activation(series(), order=str(number)))
            chance.choice([element for element in root.iter() if not len(element)]).text = chance.choice(junk)
            counts.add(len(await tso.tell(etree.tostring(root))))
    assert counts == {0, 1, 2}


@pytest.mark.parametrize(
    ("form", "name"),
    [
        (fields.ROLE, "RoleType"),
        (fields.DOCUMENT_TYPE, "MessageType"),
        (fields.PROCESS_TYPE, "ProcessType"),
        (fields.BUSINESS_TYPE, "BusinessType"),
    ],
)
def test_codes_that_are_echoed_are_those_of_the_code_list(form, name):
    lists = etree.fromstring(example("xsd/urn-entsoe-eu-wgedi-codelists.xsd"))
    listed = {code.get("value") for code in lists.find(f"*[@name='Standard{name}List']").iter("{*}enumeration")}
    codes = (f"{letter}{number:02}" for letter in "ABCDZ" for number in range(100))
    assert {code for code in codes if re.fullmatch(form.pattern, code)} == listed


async def test_large_document_is_read_off_the_event_loop(monkeypatch):
    threads, read = [], cim_exchange.read
    monkeypatch.setattr(
        cim_exchange, "read", lambda payload: threads.append(threading.current_thread()) or read(payload)
    )
    async with bench() as tso:
        response = await tso.order(*[series(resource="X")] * 499, series())
    assert statuses(response) == ["A11"] * 499 + ["A07"]
    assert threads != [threading.current_thread()]


async def test_flood_is_refused_up_to_a_limit_and_an_order_behind_it_goes_first():
    async with bench(CIM | {"zone": "FI"}) as tso:
        inbox, has_plan = Inbox(tso.clock), asyncio.Event()
        inbox.add([tso.exchange.route])
        for payload in [*[b"?"] * 1200, activation(series())]:
            inbox.receive("cim/in", payload)
        has_plan.set()
        tso.clock.is_waiting.clear()
        serving = asyncio.create_task(inbox.run(has_plan, lambda: False))
        while len(tso.sent) < 502:
            await asyncio.sleep(0.02)
        await asyncio.sleep(0.05)
        serving.cancel()
        assert len(tso.sent) == 502
        assert statuses(valid(tso.sent[1])) == ["A07"]
