"""The daemon's offer, and what it tells the BSP when a device drops out."""

import asyncio
from contextlib import asynccontextmanager

from pytest import approx

from controller.availability import survey
from simulators.demo.rig import rig
from simulators.loop import ClosedLoop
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


def test_what_is_left_of_each_promise_is_known_as_soon_as_a_device_is_silent():
    loop = ClosedLoop(site({"b": CELL, "c": battery(charge_kw=1, discharge_kw=1, end_soc=0.5, wear_per_kwh=0.01)}), T0)
    loop.send(order("up", 4, 0, 900))
    loop.send(award("down", 2, 900, 1800))

    def left_kw():
        return [power_kw for _, power_kw in survey(loop.dispatch, loop.now_s)()]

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
