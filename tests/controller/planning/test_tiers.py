"""Prices with tiers by the quantity of a day or a month."""

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller.control.tiers import TierLog
from controller.engine.engine import Engine
from controller.planning.solve import solve_checked
from controller.series.outlook import slot_edges
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, battery, charger, hourly, pv, site

MIDNIGHT_S = T0 + 12 * 3600


def tiers(per, above_kwh, add, **keys):
    return {"per": per, "steps": [{"above_kwh": above_kwh, "add": add}], **keys}


def plan_of(devices, prices, slots=96, **tables):
    engine = Engine(site(devices, prices=prices, reserves={}, **tables))
    return solve_checked(engine.problem(T0, slots, engine.start_from_initial(T0)))


def test_plans_cost_counts_each_day_from_nothing():
    # Until midnight, 12 kWh come on top of 5, of which 7 are beyond 10. After it, 2 of 12 are.
    plan = plan_of({}, {"buy": 0.2, "buy_tiers": tiers("day", 10, 0.1, initial_kwh=5)}, load_kw=1)
    assert plan.cost == approx(24 * 0.2 + (7 + 2) * 0.1)


def test_car_fills_todays_cheap_tier_and_takes_the_rest_after_midnight():
    prices = {"buy": {"daily": [0.22] * 12 + [0.2] * 12}, "buy_tiers": tiers("day", 20, 0.1, initial_kwh=12)}
    power_kw = plan_of({"car": charger("11:00", "07:00", 20)}, prices).tracks["car"].power_kw
    assert (power_kw[:48].sum() / 4, power_kw[48:76].sum() / 4) == approx((8, 12), abs=0.01)


def test_battery_keeps_the_sun_that_is_beyond_the_days_well_paid_export():
    def exported_kwh(**more):
        devices = {"roof": pv(hourly([4] * 4, 0)), "b": battery(capacity_kwh=50, initial={"soc": 0}, end_soc=0)}
        plan = plan_of(devices, {"buy": 0.2, "sell": 0.3, **more}, 48, load_kw=hourly([0] * 4 + [1] * 8, 0))
        return plan.grid_kw

    # Without tiers every kWh is worth more sold than kept.
    assert -exported_kwh()[:48].clip(max=0).sum() / 4 >= 16
    assert -exported_kwh(sell_tiers=tiers("day", 10, -0.25)).clip(max=0).sum() / 4 == approx(10, abs=0.01)


@pytest.mark.parametrize(("above_kwh", "buys"), [(2000, True), (500, False)])
def test_tier_that_the_month_will_reach_counts_from_its_first_days(above_kwh, buys):
    """At 1 kW, March ends near 744 kWh. Storing for the dear hours loses 10 %, which pays only at the low price."""
    cell = battery(charge_efficiency=0.9, initial={"soc": 0}, end_soc=0)
    prices = {"buy": hourly([0.1], 0.13), "buy_tiers": tiers("month", above_kwh, 0.4, initial_kwh=60)}
    assert (plan_of({"b": cell}, prices, load_kw=1).tracks["b"].power_kw[0] > 1) == buys


@pytest.mark.parametrize(("initial_kwh", "today_kwh"), [(0, 0), (28, 10)])
def test_discount_is_counted_on_only_where_it_is_reached(initial_kwh, today_kwh):
    prices = {"buy": {"daily": [0.19] * 12 + [0.2] * 12}, "buy_tiers": tiers("day", 30, -0.1, initial_kwh=initial_kwh)}
    plan = plan_of({"car": charger("11:00", "07:00", 10)}, prices)
    assert plan.tracks["car"].power_kw[:48].sum() / 4 == approx(today_kwh, abs=0.01)


def test_running_site_counts_its_import_and_starts_again_at_midnight():
    prices = {"buy": 0.2, "buy_tiers": tiers("day", 10, 0.1, initial_kwh=3)}
    loop = ClosedLoop(site({}, prices=prices, load_kw=2, control={"period_s": 10}), MIDNIGHT_S - 1800)
    loop.run_until(MIDNIGHT_S - 10)
    assert loop.engine.tiers.counts["buy"].kwh == approx(4, abs=0.02)
    loop.run_until(MIDNIGHT_S + 900)
    assert loop.engine.tiers.counts["buy"].kwh == approx(0.5, abs=0.02)


def test_time_that_was_not_measured_counts_at_the_usual_power_and_a_wrong_clock_loses_nothing():
    one = site({}, prices={"buy": 0.2, "buy_tiers": tiers("day", 10, 0.1)})
    log = TierLog("buy", one.prices.buy_tiers, one.site.timezone)
    for at_s in (T0 - 3600, T0, 5.0, T0 + 90 * 86400, T0):
        log.add(at_s, 2.0, max_step_s=3600)
    assert log.charge(slot_edges(T0, 4), np.full(4, 2.0)).before_kwh == approx([24])


@pytest.mark.parametrize(
    ("steps", "tables", "words"),
    [([(9, 0.1), (5, 0.2)], {}, "out of order"), ([(9, 0.1)], {"members": {"a": {}}}, "one bill")],
)
def test_wrong_tiers_are_refused(steps, tables, words):
    table = {"per": "day", "steps": [{"above_kwh": kwh, "add": add} for kwh, add in steps]}
    with pytest.raises(ValidationError, match=words):
        site({}, prices={"buy": 0.2, "buy_tiers": table}, **tables)
