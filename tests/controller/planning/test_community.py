"""Members, shared devices and connection points, in the plan and in closed loop."""

from datetime import date

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from benchmarks.community import objective_of, posed, relaxed_bound
from controller.engine.engine import Engine
from controller.planning.solve import solve_checked
from simulators.closed_loop import ClosedLoop
from simulators.demo.rig import rig
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy
from tests.controller.planning.test_by_hand import column, grid, per_hour, plan
from tests.end_to_end.test_daemon import ask, report, until
from tests.kit import METER, T0, award, battery, charger, hourly, message, order, pv, site, surprise, with_a_buyer

SHARING = {"buy": 0.1, "sell": 0.08, "grid_fee": 0.02}
IDLE = {"end_soc": 0.5, "wear_per_kwh": 0.01}


def net(document, member):
    return [slot["members"][member]["net_kw"] for slot in document["slots"]]


@pytest.mark.parametrize(
    ("community", "cost"),
    [
        (None, 2 * 0.3 + 2 * 0.2 - 3 * 0.05),
        (SHARING, 3 * (0.1 + 0.02 - 0.08) + 1 * 0.2),  # the 3 kW go first to the member whose tariff is dearest
        ({"buy": 0.4, "sell": 0.05}, 2 * 0.3 + 2 * 0.2 - 3 * 0.05),  # sharing would raise the bills
    ],
)
def test_members_pay_their_own_tariffs_and_the_communitys_for_what_is_shared(community, cost):
    members = {"sunny": {}, "dear": {"load_kw": 2, "buy": 0.3}, "plain": {"forecast": {"load_kw": 2}}}
    document = plan({"roof": pv(3.0, member="sunny")}, 1, sell=0.05, members=members, community=community)
    assert document["cost"] == approx(cost)
    assert (net(document, "sunny")[0], grid(document)[0]) == approx((-3, 1))


@pytest.mark.parametrize(("fee", "given_kw"), [(0.0, 2), (0.2, 0)])
def test_shared_battery_serves_a_member_unless_the_fee_eats_the_gain(fee, given_kw):
    keys = {"members": {"a": {"load_kw": 2}}, "community": {**SHARING, "grid_fee": fee}}
    assert column(plan({"b": battery(end_soc=0, wear_per_kwh=0.01)}, 1, **keys), "b") == approx([-given_kw] * 4)


def test_member_with_the_cheaper_tariff_is_not_planned_to_buy_and_resell_at_once():
    members = {"cheap": {"buy": 0.05}, "dear": {"load_kw": 3, "buy": 0.5}}
    cell = battery(member="cheap", end_soc=0, initial={"soc": 0}, capacity_kwh=0.75)
    document = plan({"b": cell}, 0.5, members=members, community=SHARING)
    assert column(document, "b") == approx([3, -3])
    assert document["cost"] == approx((3 * 0.05 + 3 * 0.5 + 3 * 0.04) / 4)


@pytest.mark.parametrize(("connection", "first_hour_kw"), [("site", [5, 7]), ("own", [5, 11.04]), ("barn", [5, 6])])
def test_limits_hold_at_each_member_and_each_connection(connection, first_hour_kw):
    cars = {name: charger("12:00", "15:00", 12.0, member=name) for name in "ab"}
    members = {"a": {"import_limit_kw": 5, "buy": hourly([0.1], 0.5)}, "b": {"connection": connection}}
    keys = {
        "limits": {"import_limit_kw": 12},
        "connections": {"barn": {"import_limit_kw": 6}},
        "buy": hourly([0.1], 0.3),
    }
    document = plan(cars, 3, members=members, **keys)
    assert [per_hour(column(document, name))[0] for name in "ab"] == approx(first_hour_kw, abs=0.08)


def test_all_members_regulate_in_the_same_direction():
    # With b's full battery taking over, a could go on charging ever harder while the site delivers.
    cells = {"a": battery(member="a", end_soc=0.9, wear_per_kwh=0.001), "b": battery(member="b", **IDLE)}
    keys = {"members": {"a": {"buy": hourly([0.2], 0.21)}, "b": {}}, "community": SHARING}
    before, during = (plan(cells, 2, orders=orders, **keys) for orders in ([], [message("up", 2, 0, 1800)]))
    moved_kw = np.array([np.subtract(net(during, name), net(before, name))[:2] for name in "ab"])
    assert moved_kw.sum(axis=0) == approx([-2, -2])
    assert moved_kw.max() <= 1e-6


@pytest.mark.parametrize(
    ("devices", "tables", "fault"),
    [
        ({"b": battery(member="anne")}, {"members": {"anna": {}}}, 'did you mean "anna"'),
        ({"other": METER}, {}, "grid is the meter of site already"),
        ({}, {"members": {"a": {"connection": "shed"}}}, "no such connection"),
        ({}, {"members": {"a": {"meter": "nope"}}}, "no such meter"),
        ({}, {"members": {"site": {}}}, "this name is taken"),
        ({}, {"members": {"a": {"import_limit": 3}}}, 'did you mean "import_limit_kw"'),
        ({}, {"members": {"a": {"import_limit_kw": -3}}}, "not negative"),
    ],
)
def test_faults_in_a_community_are_named(devices, tables, fault):
    with pytest.raises(ValidationError, match=fault):
        site(devices, **tables)


def street(connection="site", a_kw=3, **keys):
    """Two metered members. Each has a battery and 1 kW of load, and a really draws `a_kw`."""
    devices = {f"{name}-meter": {**METER, "member": name} for name in "ab"}
    devices |= {name: battery(member=name, **IDLE) for name in "ab"}
    members = {"a": {"load_kw": 1, "import_limit_kw": 4}, "b": {"load_kw": 1, "connection": connection}}
    return site(devices, members=members, community=SHARING, simulation={"members": {"a": {"load_kw": a_kw}}}, **keys)


@pytest.mark.parametrize("connection", ["site", "own"])
def test_each_member_covers_its_own_surprise_and_an_order_respects_its_limit(connection):
    loop = surprise(with_a_buyer(ClosedLoop(street(connection, a_kw=1), T0)), 3, "a")
    loop.run_until(T0 + 30)
    assert [loop.world.power_kw(name) for name in "ab"] == approx([-2, 0], abs=0.03)
    assert loop.send(order("down", 12, 40, 340)).power_kw == approx(3 + 5, abs=0.1)
    loop.run_until(T0 + 200)
    assert 3.9 < loop.world.power_kw("a-meter") <= 4.01
    assert loop.world.power_kw("grid") == approx(10 if connection == "site" else 4, abs=0.1)
    loop.run_until(T0 + 350)
    assert loop.deliveries[0].delivered_kwh == approx(8 / 12, rel=0.02)


async def test_daemon_delivers_across_two_connection_points_over_sockets(tmp_path):
    async with rig(street("own", control={"period_s": 2}), T0, 1e6, tmp_path) as homes, homes.daemon():
        assert (await ask(homes, message("up", 6, 20, 200)))["status"] == "accepted"
        await until(homes, 205)
        assert (await report(homes)).delivered_kwh == approx(0.3, rel=0.03)


def test_replay_bills_each_member_and_what_is_shared():
    home = site({"roof": pv(3.0, member="a")}, sell=0.05, members={"a": {}, "b": {"load_kw": 2}}, community=SHARING)
    for result in (
        compare(home, date(2026, 3, 3), date(2026, 3, 3), [Strategy.NONE, Strategy.GRIDKEEL]).results().values()
    ):
        assert result.energy_cost == approx(24 * (2 * 0.04 - 1 * 0.05), abs=1e-3)


def test_plan_in_parts_is_within_a_percent_of_the_bound():
    problem = posed(13, 18)
    found = solve_checked(problem)
    assert (problem.is_large, found.shortfalls) == (True, ())
    assert 0 <= objective_of(problem, found) / relaxed_bound(problem) - 1 < 0.01


@pytest.fixture
def in_parts(monkeypatch):
    monkeypatch.setattr("controller.planning.problem._WHOLE_UP_TO", 0)


def test_plan_in_parts_gives_the_connection_to_the_cars_that_need_it(in_parts):
    # Ten could charge at any time, and would like the cheap first hour. Two can charge only then, and need it all.
    cars = {f"c{n}": charger("12:00", "13:00" if n < 2 else "23:00", 11.0, member=f"m{n}") for n in range(12)}
    keys = {"members": {f"m{n}": {} for n in range(12)}, "limits": {"import_limit_kw": 24}, "buy": hourly([0.1], 0.3)}
    engine = Engine(site(cars, **keys))
    found = solve_checked(engine.problem(T0, states=engine.start_from_initial(T0)))
    assert not [shortfall for shortfall in found.shortfalls if shortfall.amount > 0.05]


def test_large_community_with_a_shared_battery_holds_an_award_and_delivers_its_call(in_parts):
    devices = {f"b{n}": battery(member=f"m{n}", **IDLE) for n in range(10)} | {"shared": battery(**IDLE)}
    keys = {"members": {f"m{n}": {"load_kw": 1} for n in range(10)}, "community": SHARING, "control": {"period_s": 10}}
    loop = ClosedLoop(site(devices, limits={"import_limit_kw": 50}, **keys), T0)
    assert loop.send(award("down", 60, 900, 1800)).power_kw == approx(40, abs=0.5)
    assert loop.send(order("down", 39, 900, 1800)).status == "accepted"
    assert not [s for s in loop.engine.plan.shortfalls if s.kind == "order"]
    loop.run_until(T0 + 1820)
    assert loop.deliveries[0].delivered_kwh == approx(39 / 4, rel=0.02)


def test_plan_in_parts_lets_every_battery_see_one_members_big_roof(in_parts):
    sun = {"daily": [0] * 12 + [36] * 3 + [0] * 9}
    devices = {f"b{n}": battery(member=f"m{n}", end_soc=0, initial={"soc": 0}) for n in range(1, 12)}
    devices["roof"] = pv(sun, peak_kw=36, member="m0")
    engine = Engine(site(devices, members={f"m{n}": {"load_kw": 1} for n in range(12)}, community=SHARING))
    problem = engine.problem(T0, states=engine.start_from_initial(T0))
    assert problem.is_large
    assert objective_of(problem, solve_checked(problem)) == approx(relaxed_bound(problem), rel=0.02)


@pytest.mark.parametrize("keys", [{"sell": -0.1, "members": {"a": {}}}, {"members": {"a": {"sell": -0.1}}}])
def test_members_unforecast_sun_is_not_exported_at_a_negative_price(keys):
    devices = {"roof": pv(0.0, member="a"), "a-meter": {**METER, "member": "a"}}
    loop = ClosedLoop(site(devices, simulation={"devices": {"roof": {"output_kw": 5.0}}}, reserves={}, **keys), T0)
    loop.run_until(T0 + 30)
    assert loop.world.grid_kw == approx(0, abs=0.05)


def test_peak_counts_each_connections_import_and_not_their_net():
    devices = {"roof": pv(8.0), "b": battery(member="a", **IDLE), "a-meter": {**METER, "member": "a"}}
    prices = {"buy": 0.2, "sell": 0.2, "peak": {"per_kw": 5, "free_kw": 3}}
    keys = {"members": {"a": {"connection": "own", "load_kw": 1}}, "simulation": {"members": {"a": {"load_kw": 6}}}}
    loop = ClosedLoop(site(devices, prices=prices, reserves={}, **keys), T0)
    loop.run_until(T0 + 600)
    assert loop.world.power_kw("a-meter") == approx(3, abs=0.1)


@pytest.mark.parametrize(("load_kw", "meters"), [(0, ["a-meter"]), (2, [])])
def test_members_meters_stand_for_the_site_only_if_nothing_else_draws_power(load_kw, meters):
    homes = site({"a-meter": {**METER, "member": "a"}}, members={"a": {}}, load_kw=load_kw)
    assert homes.model_copy(update={"devices": {"a-meter": homes.devices["a-meter"]}}).network().grid_meters == meters
