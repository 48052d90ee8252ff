"""Orders from the TSO: what is answered, and the target that follows."""

import re
from datetime import datetime

import pytest
from lxml import etree
from pytest import approx

from tests.controller.wire.cim.tso import (
    CIM,
    DIRECT,
    SCHEDULED,
    activation,
    bench,
    example,
    found,
    series,
    statuses,
    texts,
)


def small(document):
    return re.sub(rb"<quantity>[0-9.]+<", b"<quantity>0.002<", document)


def leaves(root):
    elements = (e for e in root.iter(etree.Element) if not found(e, "*"))
    return [(e.tag, e.text, dict(e.attrib)) for e in elements]


@pytest.mark.parametrize("name", [SCHEDULED, DIRECT])
async def test_response_matches_the_tsos_own_example_field_for_field(name):
    request, expected = small(example(name)), etree.fromstring(small(example(name.replace("Request", "Response"))))
    async with bench() as tso:
        tso.clock.now_s = datetime.fromisoformat(texts(expected, "createdDateTime")[0]).timestamp()
        acknowledgement, response = await tso.tell(request)
    found(response, "mRID")[0].text = texts(expected, "mRID")[0]
    assert leaves(response) == leaves(expected)
    assert texts(acknowledgement, "received_MarketDocument.mRID") == texts(etree.fromstring(request), "mRID")
    assert texts(acknowledgement, "receiver_MarketParticipant.mRID") == ["10X1001A1001A38Y"]


async def test_fingrids_example_is_a_down_order():
    request = example("FG_Activation_Scheduled_Request.xml").replace(b"2025-04-08", b"2026-03-03")
    async with bench({"party": "-" * 13, "resource": "RXXXXX"}) as tso:
        _, response = await tso.tell(request.replace(b"<quantity>1<", b"<quantity>0.003<"))
        assert statuses(response) == ["A07"]
        assert await tso.up_kw(25, 30, 35, 40, 45, 50) == approx([0, -1.5, -3, -3, -1.5, 0])


async def test_direct_order_follows_its_period():
    async with bench() as tso:
        assert statuses(await tso.order(series(start=9, end=30), of=DIRECT)) == ["A07"]
        assert await tso.up_kw(4, 9, 14, 25, 30, 35) == approx([0, 1, 2, 2, 1, 0])


async def test_own_series_add_up_while_they_fit_and_others_are_not_acted_on():
    mixed = [series(id="a"), series(id="x", resource="OTHER"), series(0.001, id="b"), series(0.003, id="c")]
    async with bench() as tso:
        response = await tso.order(*mixed)
        assert statuses(response) == ["A07", "A11", "A07", "A11"]
        assert texts(response, "TimeSeries/Reason/code") == ["999", "B59"]
        assert "a part is delivered (0.002 MW until" in texts(response, "TimeSeries/Reason/text")[1]
        assert statuses(await tso.order(*mixed)) == statuses(response)
        assert await tso.up_kw(17) == approx([5])


@pytest.mark.parametrize(
    ("zone", "mw", "status", "given_kw"),
    [("FI", 0.0051, "A07", 5), ("FI", 15, "A11", 5), ("DK2", 0.0051, "A07", 5), ("DK2", 0.008, "A11", 0)],
)
async def test_site_gives_what_it_can_unless_its_tso_releases_it(zone, mw, status, given_kw):
    async with bench(CIM | {"zone": zone}) as tso:
        for _ in range(2):
            assert statuses(await tso.order(series(mw))) == [status]
        assert await tso.up_kw(17) == approx([given_kw])


async def test_order_that_is_delivered_in_part_is_deactivated_like_any_other():
    async with bench() as tso:
        await tso.order(series(0.0051, end=40))
        await tso.up_kw(20)
        for revision in (2, 2, 3):
            assert statuses(await tso.order(series(0.0051, end=25), revision=revision)) == ["A07"]
        assert await tso.up_kw(23, 25, 27) == approx([5, 2.5, 0])


async def test_others_can_be_left_for_another_site_to_answer():
    async with bench(CIM | {"answer_others": False}) as tso:
        assert texts(await tso.order(series(id="x", resource="OTHER"), series()), "TimeSeries/mRID") == ["bid"]
        assert len(await tso.tell(activation(series(resource="OTHER"), order="next"))) == 1


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        (series("9" * 20), "B59"),
        (series(start=-30, end=-15), "999"),
        (series(start=25, end=10), "999"),
        (series(flow="A03"), "999"),
        (series() | {"marketObjectStatus.status": "A07"}, "999"),
    ],
)
async def test_series_that_cannot_be_meant_is_unavailable_and_not_delivered(asked, code):
    async with bench() as tso:
        response = await tso.order(asked)
        assert (statuses(response), texts(response, "TimeSeries/Reason/code")) == (["A11"], [code])
        assert await tso.up_kw(17) == [0]


async def test_heartbeat_is_activated_and_moves_nothing_even_under_a_running_orders_id():
    async with bench() as tso:
        await tso.order(series())
        for mw in (0, 0.001):
            assert statuses(await tso.order(series(mw, id="ACTIVATION_HEARTBEAT", resource="X"), revision=2)) == ["A07"]
        assert await tso.up_kw(17) == approx([2])


async def test_repeats_resends_and_stale_revisions_never_add():
    async with bench() as tso:
        for mw, revision, status in [(0.002, 1, "A07"), (0.002, 1, "A07"), (0.002, 2, "A07"), (0.003, 4, "A07")]:
            assert statuses(await tso.order(series(mw), revision=revision)) == [status]
        for revision in (3, 4):
            response = await tso.order(series(0.001), revision=revision)
            assert "order revision 4 was answered" in texts(response, "TimeSeries/Reason/text")[0]
        assert await tso.up_kw(17) == approx([3])


async def test_revision_that_is_too_large_leaves_the_earlier_one_and_says_so():
    async with bench(CIM | {"zone": "DK1"}) as tso:
        await tso.order(series())
        response = await tso.order(series(0.009), revision=2)
        assert statuses(response) == ["A11"]
        assert "goes on (0.002 MW until 2026-03-03T12:25Z)" in texts(response, "TimeSeries/Reason/text")[0]
        assert await tso.up_kw(17) == approx([2])


@pytest.mark.parametrize(
    ("at", "revised", "targets"),
    [
        pytest.param(16, [series(end=19)], {16: 2, 17: 2, 19: 1, 21: 0}, id="standard notice"),
        pytest.param(16, [series(end=15)], {16: 2, 17: 2, 19: 1, 21: 0}, id="end in the past"),
        pytest.param(16, [series(end=25)], {16: 2, 23: 2, 25: 1, 27: 0}, id="long notice"),
        pytest.param(9, [series(end=12)], {9: 0.8, 10: 1, 12: 0.5, 14: 0}, id="on the way up"),
        pytest.param(6, [series(end=7)], {6: 0.2, 7: 0.4, 9: 0.2, 11: 0}, id="end before the start"),
        pytest.param(9, [series(end=20)], {9: 0.8, 12: 1.4, 15: 2, 18: 2, 20: 1, 22: 0}, id="up, long notice"),
        pytest.param(36, [series(end=38)], {36: 1.8, 37: 1.6, 39: 0.8, 41: 0}, id="on the way down"),
        pytest.param(42, [series(end=39)], {42: 0.6, 44: 0.2, 45: 0}, id="nearly over"),
        pytest.param(16, [series(0, end=40)], {16: 2, 17: 2, 19: 1, 21: 0}, id="zero"),
        pytest.param(16, [series(resource="OTHER")], {16: 2, 17: 2, 19: 1, 21: 0}, id="dropped"),
        pytest.param(2, [series(0, end=40)], {6: 0, 17: 0}, id="zero before it began"),
        pytest.param(2, [series(end=25)], {10: 1, 20: 2, 25: 1, 30: 0}, id="shorter before it began"),
    ],
)
@pytest.mark.parametrize("again", [2, 3], ids=["repeated", "re-sent"])
async def test_early_deactivation_prepares_for_a_minute_and_falls_for_four(at, revised, targets, again):
    async with bench() as tso:
        await tso.order(series(end=40))
        before = await tso.up_kw(at)
        first = statuses(await tso.order(*revised, revision=2))
        assert first == ["A07" if revised[0]["registeredResource.mRID"] == CIM["resource"] else "A11"]
        assert await tso.up_kw(at) == approx(before)
        seen = await tso.up_kw(*[minute for minute in targets if minute == at])
        await tso.up_kw(at + 0.5)
        assert statuses(await tso.order(*revised, revision=again)) == first
        seen += await tso.up_kw(*[minute for minute in targets if minute > at])
        assert seen == approx(list(targets.values()))


async def test_restart_before_the_fall_still_ends_the_order_without_a_jump():
    async with bench() as tso:
        await tso.order(series(end=40))
        await tso.up_kw(9)
        await tso.order(series(end=20), revision=2)
    async with tso.running():
        assert statuses(await tso.order(series(end=20), revision=2)) == ["A07"]
        assert await tso.up_kw(15, 18, 23, 28) == approx([2, 2, 1, 0])


async def test_revision_of_one_order_leaves_another_whose_id_it_begins():
    async with bench() as tso:
        await tso.order(series(), order="a/b")
        await tso.order(series(0.001, id="b/bid"), order="a", revision=2)
        assert await tso.up_kw(17) == approx([3])
