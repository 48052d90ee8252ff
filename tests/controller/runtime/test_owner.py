"""Boosts and pauses, against the simulated physics. The kit's tank holds 1 kWh per °C."""

import math
from types import SimpleNamespace

import pytest
from pytest import approx

from controller.domain.offers import OfferSlot, ProductOffer
from controller.engine import diagnostics
from controller.runtime.metrics import Metrics
from controller.runtime.owner import OwnerRequests
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, award, battery, order, site, tank


def home(devices, **keys):
    loop = ClosedLoop(site(devices, control={"period_s": 10}, **keys), T0, planning=Planning(slots=12))
    clock = SimpleNamespace(now=lambda: loop.now_s, monotonic=lambda: loop.now_s)
    journal = SimpleNamespace(recall_lines=lambda key, model: [], write=lambda action: None)
    owner = OwnerRequests(loop.engine, clock, journal, loop.replan)
    loop.on_step = lambda now_s: owner.keep()
    return loop, owner, clock


def heater(at_c, **keys):
    return {"t": tank(initial={"temperature_c": at_c}, **keys)}


def level(loop):
    return loop.engine.states["t"].temperature_c


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"modulating": False},
        {"modulating": False, "min_on_minutes": 10, "min_off_minutes": 10},
        {"bands": [{"from": "11:00", "to": "18:00", "max_c": 50}]},
        {"legionella": {"day": "fri", "temperature_c": 65}},
    ],
    ids=str,
)
def test_boost_heats_to_the_maximum_and_ends_there(keys):
    loop, owner, _ = home(heater(58.4, **keys))
    assert loop.engine.plan.tracks["t"].power_kw[0] == approx(0)
    assert owner.boost("t", 90) is None
    assert owner.boosts == {"t": T0 + 5400}
    assert loop.engine.plan.tracks["t"].power_kw[:2] == approx([3, 3], abs=0.01)
    assert not loop.engine.plan.shortfalls
    loop.run_until(T0 + 600)
    assert loop.world.power_kw("t") == approx(3, abs=0.05)
    loop.run_until(T0 + 2400)  # 1.6 kWh take 32 minutes
    assert (owner.boosts, loop.failed_plans) == ({}, 0)
    loop.run_until(T0 + 2760)  # the rest of that quarter-hour keeps to its baseline
    assert level(loop) == approx(59.9, abs=0.2)
    assert loop.world.power_kw("t") == approx(0, abs=0.01)


def test_boost_ends_with_its_time_or_when_asked():
    loop, owner, _ = home(heater(45), mfrr={"gate_minutes": 0})
    owner.boost("t", 20)
    assert loop.engine.plan.tracks["t"].power_kw[:3] == approx([3, 1, 0], abs=0.01)
    assert diagnostics.owner_requests(loop.engine, T0) == ["t is boosted until it is hot, or until 2026-03-03 12:20"]
    loop.run_until(T0 + 1300)
    assert (owner.boosts, level(loop)) == ({}, approx(46, abs=0.15))
    owner.boost("t")
    assert owner.boost("t", 0) is None
    loop.run_until(T0 + 1340)
    assert (owner.boosts, loop.world.power_kw("t")) == ({}, approx(0, abs=0.01))


def test_boost_keeps_within_the_connection_and_a_battery_keeps_an_order():
    loop, owner, _ = home(heater(45), limits={"import_limit_kw": 2})
    owner.boost("t")
    loop.run_until(T0 + 60)
    assert loop.world.grid_kw == approx(2, abs=0.05)
    loop, owner, _ = home({**heater(45), "b": battery(end_soc=0.5, wear_per_kwh=0.01)})
    assert loop.send(order("up", 1, 0, 300)).status == "accepted"
    owner.boost("t")
    loop.run_until(T0 + 120)
    assert (loop.world.power_kw("t"), loop.world.grid_kw) == approx((3, -1), abs=0.05)


def test_wishes_that_cannot_be_met_are_refused_in_words():
    loop, owner, _ = home({**heater(60), "b": battery()})
    assert "no such water heater" in owner.boost("b")
    assert "60.0 °C already" in owner.boost("t")
    assert all("from 0 to 1440" in owner.boost("t", minutes) for minutes in (-1, 1441, math.nan))
    assert all("within 366 days" in owner.pause(until_s) for until_s in (T0, 1e18, math.nan))
    loop.silent.add("t")
    loop.run_until(T0 + 60)
    assert "silent" in owner.boost("t")
    assert (owner.boosts, owner.paused_until_s) == ({}, None)


def test_pause_keeps_what_is_promised_and_takes_nothing_new():
    loop, owner, _ = home({"b": battery()})
    assert loop.send(award("up", 2, 900, 1800)).status == "accepted"
    assert loop.send(order("down", 2, 60, 300, id="old")).status == "accepted"
    assert owner.pause(T0 + 400) is None
    for request, status in [
        (award("up", 1, 3600, 4500, id="new"), "rejected"),
        (award("up", 3, 900, 1800, revision=2), "rejected"),
        (order("up", 1, 0, 60), "rejected"),
        (order("down", 1, 900, 1200, id="other way"), "rejected"),
        (order("up", 1, 1500, 1900, id="too long"), "rejected"),
        (order("up", 1.5, 900, 1200, id="call"), "accepted"),
        (order("up", 1, 1000, 1300, id="too much"), "rejected"),
        (order("up", 2, 1200, 1500, id="next call"), "accepted"),
        (order("down", 3, 60, 300, id="old", revision=2), "rejected"),
        (order("down", 1, 60, 300, id="old", revision=2), "accepted"),
        (award("up", 0, 900, 1800, revision=2), "accepted"),
    ]:
        answer = loop.send(request, replans=False)
        assert answer.status == status, request
        assert status == "accepted" or "paused reserves until 2026-03-03T12:06:40" in answer.reason
    loop.run_until(T0 + 410)
    assert [delivery.passed for delivery in loop.deliveries] == [True]
    assert owner.paused_until_s is None
    assert loop.send(order("up", 1, 420, 480, id="after")).status == "accepted"


def test_binding_offer_that_has_closed_is_a_promise_too():
    loop, owner, _ = home({"b": battery()}, mfrr={"offer": {"binding": True, "closes_minutes": 45}})
    loop.engine.offers.take([OfferSlot(int(T0) + s, 0.0, ProductOffer(1.0), ProductOffer()) for s in (1800, 3600)], T0)
    owner.pause(math.inf)
    assert owner.paused_until_s == T0 + 366 * 86400
    assert loop.send(order("up", 1, 3600, 4500, id="open")).status == "rejected"
    assert loop.send(award("up", 1, 3600, 4500, id="open")).status == "rejected"
    assert loop.send(order("up", 1, 1800, 2700)).status == "accepted"
    assert loop.send(award("up", 1, 1800, 2700)).status == "accepted"


def test_health_fails_for_a_stalled_loop_and_for_an_old_plan():
    loop, owner, clock = home({"b": battery()})
    metrics = Metrics(loop.engine, clock, SimpleNamespace(errors={}), owner, SimpleNamespace(fault=None), lambda: None)
    assert metrics.health()[1]["problems"] == ["the control loop has not started"]
    metrics.looped()
    loop.now_s += 59
    assert metrics.health()[0]
    loop.now_s += 2
    assert metrics.health()[1]["problems"] == ["the control loop has stalled for 61 s"]
    loop.now_s = T0 + 1900
    metrics.looped()
    is_healthy, health = metrics.health()
    assert (is_healthy, health["plan_age_s"]) == (False, 1900)
    assert health["problems"] == ["the plan is old: it was made at 2026-03-03 12:00"]
