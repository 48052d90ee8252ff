"""Promises are checked against the state in which they are entered, and a failure undoes all of the entry."""

import asyncio
import sqlite3
from dataclasses import replace
from datetime import datetime
from functools import partial
from importlib.resources import files

import numpy as np
import pytest
from pytest import approx

from controller.domain.commitments import Commitment, Direction
from controller.engine.admission import Admission
from controller.engine.availability import reserve_at_hand_kw
from controller.engine.curve_sale import SaleRefusedError
from controller.journal.store import Store
from controller.markets.reserves.book import asks_no_more
from controller.markets.reserves.slot_obligations import obligations_of
from controller.site.model import load_site
from simulators.closed_loop import ClosedLoop, Planning
from simulators.inline import InlineHost, SetClock, finish
from tests.controller.engine import test_curve_sales as curves
from tests.kit import T0, ac, award, battery, charger, hourly, message, order, site
from tests.promises.bench import Bench

IDLE = {"end_soc": 0.5, "wear_per_kwh": 0.01}
QUICK = {"grid": {"kind": "meter", "profile": "janitza-umg"}, "b": battery(**IDLE)}
FCR_D = message("up", 5, 60, 960, id="a", product="fcr-d")


def home(devices=None, **keys):
    return ClosedLoop(site(devices or {"b": battery(**IDLE)}, **{"load_kw": 1, **keys}), T0)


def granted_kw(bench):
    return [bench.heard[f"{kind}/response"][0]["power_kw"] for kind in ("award", "order")]


@pytest.mark.parametrize("length_s", [900, 60], ids=["for a quarter-hour", "for too short to show in a plan"])
def test_award_and_order_that_arrive_together_share_the_battery(length_s):
    with Bench(QUICK) as bench:
        bench.wait(3)
        bench.publish("award", FCR_D)
        bench.wait(0.1)
        bench.publish("order", message("up", 3, 60, 60 + length_s, ramp_s=0))
        bench.wait(0.1)
        assert bench.heard["order/response"] and not bench.heard["award/response"]  # it waits for no solver
        bench.wait(5)
        assert granted_kw(bench) == approx([2, 3], abs=0.03)


def test_award_is_sized_again_if_an_order_takes_its_energy_during_the_solve():
    with Bench(QUICK | {"b": battery(capacity_kwh=4, charge_kw=0.001, **IDLE)}, load_kw=0) as bench:
        bench.wait(3)
        bench.publish("award", message("up", 4, 900, 1800, id="a"))
        bench.wait(0.1)
        bench.publish("order", message("up", 5, 60, 900, ramp_s=0))
        bench.wait(5)
        assert granted_kw(bench) == approx([(2 - 5 * 840 / 3600) * 4, 5], abs=0.03)


@pytest.mark.parametrize("product", ["mfrr", "fcr-d"])
@pytest.mark.parametrize("start_s", [0, 5 * 3600])
@pytest.mark.parametrize(("direction", "opposite"), [("up", "down"), ("down", "up")])
def test_award_counts_on_no_room_that_an_opposite_order_makes(product, start_s, direction, opposite):
    loop = home(QUICK | {"b": battery(capacity_kwh=60, **IDLE)})
    assert loop.send(order(opposite, 3, start_s, start_s + 3600)).status == "accepted"
    assert loop.send(replace(award(direction, 9, start_s, start_s + 3600), product=product)).power_kw == approx(
        5, abs=0.02
    )


def test_offer_counts_on_no_room_that_an_opposite_order_makes():
    loop = home({"b": battery(capacity_kwh=60, **IDLE)})
    loop.send(order("down", 3, 5 * 3600, 6 * 3600))
    (slot,) = (slot for slot in loop.offer(T0 + 8 * 3600) if slot.start_s == T0 + 5 * 3600)
    assert (slot.up.power_kw, slot.down.power_kw) == approx((4.8, 1.8))


def test_frequency_award_still_fits_once_the_smaller_of_two_opposite_orders_is_cancelled():
    loop = home(QUICK)
    loop.send(order("up", 4, 0, 900))
    loop.send(order("down", 2, 0, 900, id="opposite"))
    assert loop.send(replace(award("up", 5, 0, 900), product="fcr-d")).power_kw == approx(1, abs=0.03)


def test_frequency_award_that_ends_on_a_ramp_gets_the_room_of_that_instant():
    loop = home(QUICK)
    assert loop.send(order("up", 4, 900, 1800, ramp_s=600)).status == "accepted"
    assert loop.send(replace(award("up", 5, 60, 900), product="fcr-d")).power_kw == approx(5 - 4 / 2, abs=0.03)


def test_order_that_is_weighed_while_the_baseline_moves_is_weighed_again():
    loop = home({"b": battery(initial={"soc": 0.9}, **IDLE | {"end_soc": 0.9})}, mfrr={"gate_minutes": 0})

    class Interrupted(InlineHost):
        async def compute(self, work):
            if not self.wants_plan:  # dearer power now has the new plan discharge at 1 kW
                loop.engine.forecasts.feeds["buy"] = home(buy=hourly([0.9], 0.1)).engine.forecasts.feeds["buy"]
                loop.replan()
            self.wants_plan = True
            return work()

    answer = finish(Admission(loop.engine, SetClock(T0), Interrupted()).answer(order("up", 5, 900, 1800)))
    assert (loop.engine.baseline.at(T0 + 900), answer.power_kw) == approx((0, 4), abs=0.02)


@pytest.mark.parametrize(
    ("revision", "now_s", "is_less"),
    [
        (order("up", 4, 100, 1600), 0, False),  # the outer ends are kept, and the ramps dropped
        (order("up", 4, 400, 1300, ramp_s=240), 0, False),
        (order("up", 4, 400, 1120, ramp_s=240), 700, True),  # the standard early deactivation
        (order("up", 4, 400, 1130, ramp_s=240), 700, False),
        (order("up", 2, 400, 1300), 0, True),
        (order("up", 2.1, 400, 1300), 0, False),
        (order("up", 4, 0, 1300, ramp_s=600), 800, True),  # its earlier start has passed
        (order("down", 1, 700, 800), 0, False),
    ],
)
def test_revision_passes_unchecked_only_if_it_asks_for_no_more_at_any_instant(revision, now_s, is_less):
    promised = Commitment(order("up", 4, 400, 1300, ramp_s=600), T0, "accepted", 4)
    assert asks_no_more(revision, promised, T0 + now_s) == is_less


def test_revision_without_ramps_gets_only_the_energy_there_is_and_nothing_more_in_a_pause():
    loop = home({"b": battery(capacity_kwh=2.6, **IDLE)}, load_kw=0)
    assert loop.send(order("up", 4, 400, 1300, ramp_s=600)).status == "accepted"
    loop.engine.pause(T0 + 9000)
    assert "paused" in loop.send(order("up", 4, 100, 1600, revision=2)).reason
    loop.engine.pause(None)
    assert loop.send(order("up", 4, 100, 1600, revision=3)).power_kw == approx(1.3 / (1500 / 3600), rel=0.02)


class FullDisk(InlineHost):
    async def save(self, commitments, notes):
        return "the disk is full"


def traces(loop):
    """All that an entry may change, as the next plan and the next day's baseline would see it."""
    position, edges_s = loop.engine.position, T0 + 900 * np.arange(17.0)
    obligations = obligations_of(position, edges_s)
    frozen = (
        position.baseline.frozen_since(loop.now_s),
        dict(position.baseline.slots),
        dict(position.baseline._rectangles),
    )
    return frozen, obligations.ordered_kw.tolist(), len(obligations.rebound), set(position.past._activation_days)


@pytest.mark.parametrize("method", ["schedule", "rectangle", "10-day-mean"])
def test_order_that_cannot_be_saved_leaves_no_trace(method):
    loop = home(mfrr={"baseline": method})
    before = traces(loop)
    answer = finish(Admission(loop.engine, SetClock(T0), host := FullDisk()).answer(order("up", 3, 7200, 8100)))
    assert (answer.status, answer.reason) == ("rejected", "it could not be saved: the disk is full")
    assert traces(loop) == before
    assert [(c.status, c.power_kw) for c in host.saved] == [("rejected", 0)]  # in case the write lands after all
    assert loop.send(order("up", 3, 7200, 8100)).status == "accepted"
    assert traces(loop) != before


async def test_award_gets_no_room_from_a_revision_that_is_then_undone():
    class Stalls(InlineHost):
        async def save(self, commitments, notes):
            if commitments[0].request.revision == 2:
                await asyncio.sleep(0.01)
                return "the disk does not answer"
            return None

    loop = home(QUICK)
    gate = Admission(loop.engine, SetClock(T0), Stalls())
    await gate.answer(order("up", 4, 60, 900))
    later, frequency = order("up", 4, 3600, 4500, revision=2), replace(award("up", 5, 60, 900), product="fcr-d")
    answers = await asyncio.gather(gate.answer(later), gate.answer(frequency))
    assert [answer.power_kw for answer in answers] == approx([0, 1], abs=0.03)


def test_sale_that_cannot_be_saved_leaves_no_trace():
    loop = curves.running(curves.HOMES["battery"])
    (enquiry, curve), before = curves.ask(loop), traces(loop)
    check = partial(curves.sell, loop, enquiry, curve, curve.points[-1])
    with pytest.raises(SaleRefusedError, match="could not be saved"):
        finish(Admission(loop.engine, SetClock(T0), FullDisk()).sell(check, lambda sale, frozen_s: {}))
    assert traces(loop) == before


def test_orders_of_one_sale_reach_the_disk_together_or_not_at_all(tmp_path):
    good, bad = (Commitment(order("up", 1, 0, 900, id=id), T0, "accepted", kw) for id, kw in (("a", 1), ("b", None)))
    with pytest.raises(sqlite3.IntegrityError):
        (store := Store(tmp_path / "j.sqlite")).save_entry([good, bad], {"note": "sold"})
    assert (store.restore(T0).position.commitments, store.restore(T0).notes) == ([], {})


def test_revision_that_lowers_an_order_stands_on_a_full_disk():
    loop = home()
    loop.send(order("up", 3, 0, 900))
    answer = finish(Admission(loop.engine, SetClock(T0), host := FullDisk()).answer(order("up", 1, 0, 900, revision=2)))
    assert (answer.status, loop.engine.position.ordered_kw(T0 + 1), host.saved) == ("accepted", -1, [answer])


@pytest.mark.parametrize("question", ["offer", "bids"])
def test_offer_that_an_order_overtakes_does_not_grow(monkeypatch, question):
    def renew():
        slot = loop.offer(T0 + 4 * 3600)[0] if question == "offer" else loop.bid()
        return slot.up.callable_kw

    async def overtaken(self, request):
        answer = await solve(self, request)
        assert loop.send(order("up", 2, 0, 3600), replans=False).status == "accepted"
        return answer

    loop, solve = home(mfrr={"offer": {"binding": True}}), getattr(InlineHost, question)
    with monkeypatch.context() as patch:
        patch.setattr(InlineHost, question, overtaken)
        assert renew() == 0
    loop.replan()
    assert renew() > 0


@pytest.mark.parametrize("direction", ["up", "down"])
def test_order_that_lies_hours_ahead_counts_on_the_time_to_prepare_and_is_delivered(direction):
    soc = 0.05 if direction == "up" else 0.95
    cell = battery(initial={"soc": soc}, end_soc=soc, wear_per_kwh=0.01)
    loop = home({"b": cell}, load_kw=0, control={"period_s": 10})
    assert loop.send(order(direction, 3, 900, 4500, id="near")).power_kw == approx(0.5, abs=0.02)
    loop.send(order(direction, 0, 900, 4500, id="near", revision=2))
    assert loop.send(order(direction, 3, 12 * 3600, 13 * 3600)).status == "accepted"
    loop.run_until(T0 + 13 * 3600 + 100)
    assert loop.deliveries[0].delivered_kwh == approx(3, rel=0.03)


def test_no_time_to_prepare_is_counted_while_the_opposite_is_promised():
    loop = home({"b": battery(initial={"soc": 0.05}, end_soc=0.05, wear_per_kwh=0.01)}, load_kw=0)
    assert loop.send(award("down", 4, 0, 4 * 3600)).status == "accepted"
    assert loop.send(order("up", 3, 4 * 3600, 5 * 3600)).power_kw < 1


@pytest.mark.parametrize(("direction", "from_s", "status"), [("down", 600, "rejected"), ("up", 60, "accepted")])
def test_order_in_the_same_burst_takes_no_time_that_an_earlier_one_needs_to_prepare(direction, from_s, status):
    cell = battery(initial={"soc": 0.05}, end_soc=0.05, wear_per_kwh=0.01)
    loop = home({"b": cell}, load_kw=0, control={"period_s": 10})
    assert loop.send(order("up", 3, 4 * 3600, 5 * 3600, id="far"), replans=False).status == "accepted"
    assert loop.send(order(direction, 0.1, from_s, 4 * 3600 if direction == "down" else 900)).status == status
    loop.replan()
    loop.run_until(T0 + 5 * 3600 + 100)
    assert loop.deliveries[-1].delivered_kwh == approx(3, rel=0.03)


@pytest.mark.parametrize(("start_h", "granted"), [(3, (0.1, 1)), (9, (5, 5))])
def test_far_order_leaves_an_earlier_award_its_energy(start_h, granted):
    cell = battery(initial={"soc": 0.3}, end_soc=0.3, wear_per_kwh=0.01)
    loop = home({"b": cell}, load_kw=0, control={"period_s": 10}, mfrr={"activation_hours_per_day": 2})
    assert loop.send(award("up", 1.4, 900, 3 * 3600)).status == "accepted"
    far = loop.send(order("up", 5, start_h * 3600, (start_h + 1.5) * 3600, id="far"))
    assert granted[0] <= far.power_kw <= granted[1]
    loop.run_until(T0 + 3500)
    assert loop.send(order("up", 1.4, 3600, 3 * 3600, id="call")).status == "accepted"
    loop.run_until(T0 + (start_h + 1.6) * 3600)
    assert [delivery.passed for delivery in loop.deliveries] == [True, True]


def test_car_covers_for_a_slow_heat_pump_while_the_battery_is_at_its_limit():
    devices = {"car": charger("11:00", "18:00", 40), "ac": ac(initial={"temperature_c": 20})}
    loop = home(devices, buy=hourly([0.1] * 2, 0.3), outdoor_c=5)
    loop.run_until(T0 + 300)
    assert (loop.world.power_kw("car"), loop.world.power_kw("ac")) == approx((11, 2), abs=0.2)
    assert loop.send(order("up", 2, 300, 360), replans=False).status == "accepted"
    loop.engine.plan.tracks["ac"].power_kw[0] = 0  # as a new plan may have it
    loop.run_until(T0 + 365)
    assert loop.deliveries[0].delivered_kwh == approx(2 / 60, rel=0.1)


def test_car_that_is_about_to_leave_spoils_no_order_by_a_last_burst():
    loop = home({"b": battery(**IDLE), "car": charger("11:00", "12:15", 1.25, top_up=False)}, load_kw=0)
    car_kw = []
    loop.on_step = lambda now_s: car_kw.append(loop.world.power_kw("car"))
    loop.run_until(T0 + 840)
    assert loop.send(order("up", 2, 840, 900)).status == "accepted"
    loop.run_until(T0 + 905)
    assert loop.deliveries[0].passed
    assert sum(car_kw) / 3600 == approx(1.25, abs=0.02)
    assert max(car_kw) < 6.5


def test_cars_last_few_watt_hours_wait_for_an_order_and_are_charged_after_it():
    car = charger("11:00", "18:00", 0.08, top_up=False)
    loop = home({"b": battery(**IDLE), "car": car}, load_kw=0)
    assert loop.send(order("up", 4, 0, 120)).status == "accepted"
    loop.run_until(T0 + 400)
    assert loop.deliveries[0].passed
    assert loop.engine.states["car"].charged_kwh == approx(0.08, abs=0.01)


@pytest.mark.parametrize("hours", [range(start, start + 6) for start in (0, 6, 12, 18)], ids=lambda h: f"from {h[0]}")
def test_manuals_order_passes_on_the_starter_site_in_every_quarter_hour_just_after_a_drill(hours):
    starter = load_site(files("controller.site") / "starter.toml")
    midnight_s = datetime(2026, 3, 3, tzinfo=starter.site.timezone).timestamp() - T0
    loop = ClosedLoop(starter, T0 + midnight_s + 3600 * hours[0], planning=Planning(slots=48))
    for quarter in range(4 * hours[0], 4 * hours[-1] + 4):
        at_s = midnight_s + 900 * quarter + 30 + 190 * (quarter % 5)
        loop.engine.period_s = 60  # between the trials, only to save time
        loop.run_until(T0 + at_s - 20)
        loop.engine.period_s = 1
        for direction, start_s in ((Direction.UP, at_s + 10), (Direction.DOWN, at_s + 43)):
            loop.run_until(T0 + start_s - 2)
            power_kw = max(round(reserve_at_hand_kw(loop.engine, loop.now_s)[direction] / 4, 1), 0.1)
            loop.send(
                order(direction.value, power_kw, start_s, start_s + 25, id=f"{direction.value}{quarter}", ramp_s=4)
            )
        loop.run_until(T0 + at_s + 72)
        loop.send(replace(order("up", 2, at_s + 72, at_s + 132), id=f"manual{quarter}"))
        loop.run_until(T0 + at_s + 136)
    assert [answer.status for answer in loop.commitments if "manual" in answer.request.id] == ["accepted"] * 24
    assert [d.order.request.id for d in loop.deliveries if not d.passed] == []
    assert len(loop.deliveries) == sum(answer.status != "rejected" for answer in loop.commitments)
