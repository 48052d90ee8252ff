"""The daemon's offer, and what it tells the BSP when a device drops out."""

import asyncio
from contextlib import asynccontextmanager

from pytest import approx

from controller.engine.availability import remaining_commitments
from simulators.closed_loop import ClosedLoop
from simulators.demo.rig import rig
from tests.controller.wire.cim.test_bids import rows as rows_of_bids
from tests.controller.wire.cim.tso import valid
from tests.end_to_end.test_daemon import ask, retained, rows, until
from tests.kit import T0, award, battery, message, order, site

CELL = battery(end_soc=0.5, wear_per_kwh=0.01)


@asynccontextmanager
async def selling(tmp_path, **mfrr):
    home = site({"b": CELL}, mfrr=mfrr, control={"period_s": 10})
    async with asyncio.timeout(90), rig(home, T0, 1e6, tmp_path) as running, running.daemon():
        await until(running, 20)
        yield running


async def test_tomorrow_is_offered_before_the_gate_and_closed_quarters_stay(tmp_path):
    async with selling(tmp_path, offer={"gate": "13:15"}) as home:
        first = (await retained(home, "offer"))["slots"]
        assert (first[0]["start"], first[-1]["end"]) == ("2026-03-03T13:00:00Z", "2026-03-04T00:00:00Z")
        await until(home, 920)
        later = (await retained(home, "offer"))["slots"]
        assert later[-1]["end"] == "2026-03-05T00:00:00Z"
        assert [slot["open"] for slot in later[:2]] == [False, True]
        assert 0 < later[0]["up_kw"] <= first[0]["up_kw"]
        answer = await ask(home, message("up", later[1]["up_kw"], 4500, 5400))
        assert (answer["status"], answer["power_kw"] > 1) == ("accepted", True)
    assert rows(tmp_path, "SELECT count(*) FROM offers") == [(44 + 96,)]


async def test_priced_offer_is_held_and_sent_as_bids(tmp_path):
    cim = {"party": "9999909919920", "resource": "R1", "bids": True, "zone": "FI"}
    async with selling(tmp_path, up={"capacity_price": 0.5}, cim=cim) as home:
        offer, plan = await retained(home, "offer"), await retained(home, "plan")
        assert offer["binding"] and offer["slots"][20]["up_kw"] > 3  # more than a half-full battery could keep up
        assert plan["slots"][24]["devices"]["b"]["soc"] > 0.6
        assert (await ask(home, message("up", 3, 20700, 21600), "award"))["status"] == "accepted"
        assert (await retained(home, "availability"))["silent"] == []


async def test_bid_gets_dearer_and_is_then_withdrawn_as_orders_drain_the_battery(tmp_path):
    cell = battery(soc_min=0.1, capacity_kwh=5, wear_per_kwh=0.01, initial={"soc": 0.88})
    cim = {"party": "9999909919920", "resource": "R1", "bids": True, "zone": "FI"}
    mfrr = {"cim": cim, "reference_price": 0.1, "offer": {"day_ahead_only": True, "closes_minutes": 30}}
    home = site({"b": cell}, mfrr=mfrr, limits={"import_limit_kw": 0}, control={"period_s": 10})
    async with asyncio.timeout(90), rig(home, T0, 1e6, tmp_path) as running, running.daemon() as daemon:
        documents = []
        daemon.connection.on_publish = lambda topic, payload: topic == "cim/out" and documents.append(payload)

        async def next_bid(at_s):
            await until(running, at_s)
            slot = next(slot for slot in (await retained(running, "offer"))["slots"] if slot["open"])
            assert slot["start"] == "2026-03-03T12:45:00Z"
            return slot["up_kw"], slot["up_price_per_mwh"]

        full_kw, cheap = await next_bid(20)
        assert (await ask(running, message("up", 4, 60, 2400, id="first")))["status"] == "accepted"
        low_kw, dear = await next_bid(120)
        told = [row for document in documents for row in rows_of_bids(valid(document))]
        assert (await ask(running, message("up", 1, 180, 2400, id="second")))["status"] == "accepted"
        assert (await ask(running, message("up", 5, 2400, 2700, id="third")))["power_kw"] > 4
        none_kw, _ = await next_bid(240)
    assert (full_kw, low_kw, none_kw) == (5, 5, 0) and dear > cheap + 5 > 105
    assert ("12:45", "A01", "0.005", f"{dear:.2f}") in told
    assert rows(tmp_path, f"SELECT up_bid_kw FROM offers WHERE start_s = {T0 + 2700}") == [(0,)]


async def test_bid_is_renewed_just_before_its_gate_and_survives_a_restart(tmp_path):
    home = site({"b": CELL}, mfrr={"offer": {"binding": True}}, control={"period_s": 10})
    async with asyncio.timeout(90), rig(home, T0, 1e6, tmp_path) as running:
        async with running.daemon() as daemon:
            await until(running, 700)
            times_s = []
            daemon.connection.on_publish = lambda topic, _: topic == "offer" and times_s.append(daemon.clock.now())
            await until(running, 920)
            assert times_s[0] - T0 == approx(780, abs=15)
            closed = (await retained(running, "offer"))["slots"][0]
        async with running.daemon():
            await until(running, 1000)
            assert (await retained(running, "offer"))["slots"][0] == closed
    assert (closed["open"], closed["up_kw"] > closed["up_capacity_kw"]) == (False, True)


def test_what_is_left_of_each_promise_is_known_as_soon_as_a_device_is_silent():
    loop = ClosedLoop(site({"b": CELL, "c": battery(charge_kw=1, discharge_kw=1, end_soc=0.5, wear_per_kwh=0.01)}), T0)
    loop.send(order("up", 4, 0, 900))
    loop.send(award("down", 2, 900, 1800))

    def left_kw():
        return [power_kw for _, power_kw in remaining_commitments(loop.engine, loop.now_s)()]

    assert left_kw() == [4, 2]
    loop.silent.add("b")
    loop.run_until(T0 + 7)
    assert left_kw() == approx([1, 1], abs=0.02)
    loop.silent = {"grid"}
    loop.run_until(T0 + 14)
    assert left_kw() == [0, 0]
    loop.silent.clear()
    loop.run_until(T0 + 30)
    assert left_kw() == [4, 2]


def test_offer_that_does_not_bind_is_what_the_plan_leaves_over():
    draining = ClosedLoop(
        site({"b": battery(capacity_kwh=1000, end_soc=0)}, load_kw=4, mfrr={"offer": {"load_error": 0}}), T0
    )
    slot = draining.offer(T0 + 4 * 3600)[0]
    assert (slot.baseline_kw, slot.up.power_kw, slot.down.power_kw) == approx((0, 1, 9))
    assert {slot.up.power_kw for slot in ClosedLoop(site({}), T0).offer(T0 + 4 * 3600)} == {0}
