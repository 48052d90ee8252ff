import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller.engine.engine import Engine
from controller.planning import solve
from controller.planning.reasons import reasons
from controller.planning.solve import solve_checked
from controller.series.forecasts import Forecasts
from controller.series.units import Quantity, convert
from drivers.common.errors import InputError
from simulators.replay.knowledge import RecordingFeed
from tests.kit import T0, battery, charger, csv_text, hourly, pv, shared, site, tank

# 4 kWh are needed in the third hour. Bought in the first they cost 0.40 and 1.6 kg, in the second 0.80 and 0.4 kg.
BUY, CARBON, LOAD = hourly([0.1, 0.2, 0.5], 0.5), hourly([400, 100, 500], 500), hourly([0, 0, 4], 0)
EMPTY = battery(initial={"soc": 0}, end_soc=0)


def home(goals, devices=None, carbon=CARBON):
    forecast = {"load_kw": LOAD, "carbon_g_per_kwh": carbon}
    return site(devices or {"b": EMPTY}, buy=BUY, limits={"export_limit_kw": 0}, forecast=forecast, goals=goals)


def problem_of(place, slots=12):
    engine = Engine(place)
    return engine.problem(T0, slots, engine.start_from_initial(T0))


@pytest.mark.parametrize(
    ("goals", "cost", "carbon_kg"),
    [({}, 0.4, 1.6), ({"carbon": 0.9}, 0.4, 1.6), ({"carbon": 1.1}, 0.8, 0.4), ({"money": 0, "carbon": 1}, 0.8, 0.4)],
)
def test_the_heavier_goal_wins_and_the_cost_stays_real_money(goals, cost, carbon_kg):
    plan = solve_checked(problem_of(home(goals)))
    assert (plan.cost, plan.carbon_kg) == approx((cost, carbon_kg))


def test_a_reason_names_the_carbon_that_decided():
    problem = problem_of(place := home({"carbon": 2}))
    said = reasons(problem, solve_checked(problem), place.site.timezone, "EUR")["b"]
    assert said[0].startswith("resting")
    assert any(text.startswith("charging: 20.0 c and 100 g CO2 now, 50.0 c and 500 g CO2 at 14:") for text in said)


def test_a_rate_is_the_ratio_of_the_weights_times_that_of_the_ranges():
    plan = solve_checked(problem_of(home({"money": 2, "carbon": 3})))
    assert plan.rates["site"].per_kg == approx(3 / 2 * (0.8 - 0.4) / (1.6 - 0.4))


@pytest.mark.parametrize(("weight", "import_kwh"), [(0.9, 4), (1.1, 0), (1e6, 0)])
def test_self_sufficiency_stores_sun_that_would_sell_well_and_curtails_none(weight, import_kwh):
    devices = {"b": EMPTY, "roof": pv(hourly([6], 0))}
    place = site(
        devices, buy=hourly([0.3], 0.1), sell=hourly([0.2], 0.01), load_kw=LOAD, goals={"self_sufficiency": weight}
    )
    plan = solve_checked(problem_of(place))
    assert (plan.grid_kw.clip(0).sum() / 4, plan.curtailed_kw.sum()) == approx((import_kwh, 0), abs=1e-6)


def test_a_goal_that_costs_no_money_is_still_pursued():
    forecast = {"load_kw": LOAD, "carbon_g_per_kwh": CARBON}
    place = site({"b": EMPTY}, buy=0.2, limits={"export_limit_kw": 0}, forecast=forecast, goals={"carbon": 0.5})
    assert solve_checked(problem_of(place)).carbon_kg == approx(0.4)


@pytest.mark.parametrize("carbon", [CARBON, 0, 300])
def test_departures_and_comfort_outrank_every_goal(carbon):
    devices = {"car": charger("12:00", "15:00", 9.0), "t": tank(draw_kw=2, initial={"temperature_c": 41})}
    plan = solve_checked(problem_of(home({"money": 0, "carbon": 1, "self_sufficiency": 1}, devices, carbon)))
    assert plan.shortfalls == ()
    assert plan.tracks["car"].power_kw.sum() / 4 == approx(9)


def test_rates_are_reused_for_six_hours_and_money_alone_needs_none(monkeypatch):
    solves, whole = [], solve.solve_whole
    monkeypatch.setattr(solve, "solve_whole", lambda *given, **keys: solves.append(1) or whole(*given, **keys))

    def count(engine, at_s):
        solves.clear()
        engine.adopt(solve_checked(engine.problem(at_s, 12, engine.start_from_initial(at_s))), at_s)
        return len(solves)

    engine = Engine(home({"carbon": 1}))
    assert [count(engine, T0 + 3600 * hours) for hours in (0, 5, 6)] == [4, 1, 4]
    assert count(Engine(home({})), T0) == 1


@pytest.mark.parametrize("in_parts", [False, True])
def test_each_member_follows_its_own_goals(in_parts, monkeypatch):
    monkeypatch.setattr("controller.planning.problem._WHOLE_UP_TO", 0 if in_parts else 60)
    members = {f"m{n}": {"load_kw": LOAD, "export_limit_kw": 0} | ({"goals": {}} if n % 2 else {}) for n in range(10)}
    devices = {f"{name}-b": {**EMPTY, "member": name} for name in members}
    forecast = {"load_kw": 0, "carbon_g_per_kwh": CARBON}
    problem = problem_of(site(devices, buy=BUY, members=members, forecast=forecast, goals={"money": 0, "carbon": 1}))
    assert problem.is_large == in_parts
    plan = solve_checked(problem)
    bought_kwh = [plan.net_kw[name].reshape(3, 4).mean(axis=1) for name in members]
    assert np.array(bought_kwh) == approx(np.array([[0, 4, 0], [4, 0, 0]] * 5), abs=1e-6)


def test_a_plan_without_an_intensity_reports_no_carbon():
    assert solve_checked(problem_of(site({"b": EMPTY}))).carbon_kg is None


@pytest.mark.parametrize(
    ("goals", "words"),
    [({"money": 0}, "all three weights are 0"), ({"carbon": 1}, "a carbon goal needs it"), ({"money": -1}, "money")],
)
def test_goals_that_cannot_be_pursued_are_refused(goals, words):
    with pytest.raises(ValidationError, match=words):
        site({}, goals=goals)


@pytest.mark.parametrize(
    ("unit", "value"),
    [("gCO2eq/kWh", 200), ("g CO₂/kWh", 200), ("kg/kWh", 0.2), ("kgCO2/MWh", 200), ("t/MWh", 0.2), ("lb/MWh", 440.925)],
)
def test_intensities_become_grams_per_kwh(unit, value):
    assert convert(np.array([value]), None, unit, Quantity.CARBON_INTENSITY, "EUR") == approx([200], abs=0.01)


def test_a_column_that_may_hold_kg_needs_its_unit(tmp_path):
    (path := tmp_path / "c.csv").write_text(csv_text([0.2, 0.3, 0.1]).replace("value", "intensity (kgCO2/kWh)"))
    with pytest.raises(InputError, match="set `unit`"):
        Forecasts(home({}, carbon={"file": str(path)}))
    assert problem_of(home({}, carbon={"file": str(path), "unit": "kg/kWh"})).outlook["carbon"][4] == approx(300)


def test_the_british_record_is_read_and_a_replay_sees_it_only_once_it_is_published():
    new_year_s = 1546300800.0
    place = home({"carbon": 1}, carbon={"file": str(shared("data/paper/Carbon_intensity_GB_2019.csv"))})
    outlook = RecordingFeed(place, new_year_s).engine.forecasts.outlook(new_year_s + 1800 * np.arange(97.0))
    assert outlook["carbon"][:2].tolist() == [103, 108]
    assert outlook.guessed["carbon"].tolist() == [False] * 48 + [True] * 48
