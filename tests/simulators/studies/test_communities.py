"""The studies mustika-2023 and rodrigues-2024."""

from datetime import date

import numpy as np
from pytest import approx

from controller.engine.engine import Engine
from simulators.studies import mustika, rodrigues
from simulators.studies.base import Inputs
from simulators.studies.mustika_case import DayMarket
from simulators.studies.mustika_model import solve_day
from tests.kit import T0, battery, pv, site

DAY = date(2026, 3, 3)


def test_activated_energy_is_paid_by_the_tso_and_bought_back_on_the_reference_profile():
    engine = Engine(site({"b": battery()}, load_kw=1))
    problem, first_hour = engine.problem(T0, 8, engine.start_from_initial(T0)), np.arange(8) < 4
    market = DayMarket(-1.0 * first_hour, np.full(8, 0.5), np.zeros(8), np.full(8, 0.01))
    day = solve_day(problem, market, 0.1, first_hour)
    # 5 kW are held for an hour, and a tenth of that is called.
    assert (day.revenue, day.gross.up_kwh) == approx((5 * 0.01 + 0.5 * 0.5, 0.5))
    assert day.net_kwh["site"].sum() == approx(2 + 0.5)


def test_members_save_alike_and_more_with_higher_prices():
    members, inside = {"a": {"load_kw": 4}, "b": {"load_kw": 8}}, {"buy": 0.1, "sell": 0.09}
    devices = {"cell": battery(member="a"), "roof": pv(5, member="a")}
    found = mustika.run(Inputs(site(devices, members=members, community=inside), DAY, DAY)).document
    base, *levels = found["scenarios"][:4]
    assert base["final_bill"] == approx(24 * (7 * 0.2 + 0.1 - 0.09), abs=0.02)
    assert base["ssr_percent"] == approx(100 * 5 / 12, abs=0.01)
    assert 0 <= levels[0]["saving_percent"] < levels[1]["saving_percent"] < levels[2]["saving_percent"]
    a, b = found["members"].values()
    assert a["relative_saving"] == approx(b["relative_saving"], abs=0.005)


def test_curves_of_a_site_of_ones_own():
    cases = rodrigues.run(Inputs(site({"b": battery(end_soc=0.5)}, load_kw=1), DAY, DAY)).document["cases"]
    up_kwh = [max((p["energy_kwh"] for p in case["curve"] if p["direction"] == "up"), default=0) for case in cases]
    # Noon: 21 other hours at 0.4 kWh. Evening: 5 kWh put in before it, and what two hours can put back after.
    assert up_kwh == approx([0, 8.4, 10, 10, 0, 5.8, 7, 10], abs=1e-3)
