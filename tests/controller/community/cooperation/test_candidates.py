import pickle

import numpy as np
import pytest
from pytest import approx

from controller.community.cooperation.candidate_plans import make_candidates
from controller.community.cooperation.candidates import levels_of
from controller.engine.candidates import candidate_requests
from controller.engine.engine import Engine
from controller.runtime.solver.process import SolverProcess
from controller.series.forecasts import Observation
from tests.kit import T0, ac, battery, charger, hourly, pv, site, tank

HOUR = 3600


def requests_of(place, count=3, lead_h=0, hours=3):
    engine, start_s = Engine(place), T0 + lead_h * HOUR
    return candidate_requests(engine, start_s, start_s + hours * HOUR, engine.start_from_initial(T0), count)


@pytest.mark.parametrize("count", [1, 2, 6, 19])
def test_every_input_takes_every_level_once(count):
    for kind in ("load", "pv", "draw", "carbon"):
        assert sorted(levels_of(kind, count)) == approx([(n + 1) / (count + 1) for n in range(count)])


def test_inputs_do_not_move_together_but_meet_at_the_median():
    levels = np.array([levels_of(kind, 19) for kind in ("load", "pv", "draw", "carbon")])
    assert levels[:, 9] == approx(0.5)
    assert np.abs(np.corrcoef(levels) - np.eye(4)).max() < 0.5


def test_a_home_without_devices_offers_the_quantiles_of_its_load_and_prefers_the_median():
    (request,) = requests_of(site({}, load_kw=2, mfrr={"offer": {"load_error": 0.1}}), 19)
    made = make_candidates(request)
    assert made.levels[[0, 9, 18]] == approx([0.95, 0.5, 0.05])
    assert made.net_kw[[0, 9, 18], 0] == approx([2 + 0.2 * 1.6449, 2, 2 - 0.2 * 1.6449], abs=1e-4)
    assert made.local_cost[[0, 9, 18]] == approx([1, 0, 1])


def test_a_learned_load_brings_its_own_quantiles():
    engine, draw = Engine(site({}, load_kw=None)), np.random.default_rng(1)
    engine.forecasts.learn(Observation("load", int(T0) - 900 * n, draw.uniform(1, 3)) for n in range(2000, 0, -1))
    made = make_candidates(candidate_requests(engine, T0, T0 + 6 * HOUR, {}, 3)[0])
    assert made.net_kw.mean(axis=1) == approx([2.5, 2, 1.5], abs=0.2)


def test_every_plan_keeps_both_limits_and_the_cars_departure():
    devices = {
        "b": battery(),
        "roof": pv(hourly([8], 0)),
        "car": charger("13:00", "15:00", 6.0),
        "t": tank(),
        "ac": ac(),
    }
    limits = {"import_limit_kw": 6, "export_limit_kw": 1}
    place = site(devices, buy=hourly([0.4, 0.05], 0.4), sell=hourly([0.3], 0.0), load_kw=1, limits=limits)
    made = make_candidates(pickle.loads(pickle.dumps(requests_of(place)[0])))
    assert made.net_kw.max(axis=1) == approx(6)
    assert made.net_kw.min(axis=1) == approx(-1)
    assert [plan["car"].sum() / 4 for plan in made.device_kw] == approx([6] * 3)
    assert (made.local_cost.min(), made.local_cost.max()) == (0, 1)


def test_members_and_the_shared_devices_are_agents_that_carry_only_their_own_data():
    members = {"ann": {"load_kw": 1}, "bo": {"load_kw": 2}}
    requests = requests_of(site({"a": battery(member="ann"), "shared": battery()}, members=members))
    assert {r.agent: set(r.problem.assets) for r in requests} == {"ann": {"a"}, "bo": set(), "site": {"shared"}}
    assert b"bo.load" not in pickle.dumps(requests[0])
    assert make_candidates(requests[1]).net_kw[1] == approx(2)


@pytest.mark.parametrize(("price", "sold_kw"), [(0.05, 4), (0.0, 0)])
def test_capacity_is_kept_for_a_product_that_pays(price, sold_kw):
    # A quarter of the capacity is reserved on top, so 5 kW carry 4.
    product = {"capacity_price": price, "reserved": 1.25, "endurance_minutes": 15}
    place = site({"b": battery(profile=None, end_soc=0.5)}, reserves={"products": {"fcr-n": product}})
    made = make_candidates(requests_of(place, 1)[0])
    assert made.frequency_capacity_kw[0].get("fcr-n", np.zeros(12)) == approx(sold_kw)


async def test_plans_that_start_later_all_begin_where_the_hours_before_them_end():
    # The dear first hour takes 2 of the 5 kWh, so every plan has 3 left for the hours after it.
    devices = {"b": battery(initial={"soc": 0.5}, end_soc=0)}
    (request,), solver = requests_of(site(devices, buy=hourly([0.5], 0.2), load_kw=2), lead_h=1), SolverProcess()
    try:
        made = await solver.candidates(request)
    finally:
        await solver.close()
    assert made.edges_s[[0, -1]].tolist() == [T0 + HOUR, T0 + 4 * HOUR]
    assert [plan["b"].sum() / 4 for plan in made.device_kw] == approx([-3] * 3)
