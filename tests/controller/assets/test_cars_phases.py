"""A charger that switches between one phase (1.38 to 3.68 kW) and three (4.14 to 11.04 kW)."""

from itertools import pairwise
from random import Random

import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from controller.engine import diagnostics
from controller.runtime.offline.check import check_site
from simulators.physics.charger import Charger
from tests.controller.assets.cars import home, offered, planned_kw, restart
from tests.kit import NOON, T0, charger, hourly, order, pv, site

HOUR = 3600


def switching(*visit, **keys):
    return charger(*visit, phase_switching=True, **keys)


def switches(loop):
    return loop.world.device("car", Charger).switches


def powers_kw(house, **keys):
    return [slot["devices"]["car"]["power_kw"] for slot in api.plan(house, NOON, **keys)["slots"]]


def test_small_surplus_is_charged_on_one_phase_and_a_large_one_on_three():
    loop = home(switching("11:00", "14:00", 10), others={"roof": pv(hourly([2.3, 7.7], 0))}, period_s=5)
    loop.run_until(T0 + 600)
    assert (offered(loop).phases, loop.world.power_kw("car")) == (1, approx(2.3, abs=0.03))
    loop.run_until(T0 + HOUR + 600)
    assert (offered(loop).phases, loop.world.power_kw("car")) == (3, approx(7.7, abs=0.15))
    loop.run_until(T0 + 2 * HOUR + 10)
    assert loop.world.departures("car")[0].received_kwh >= 10 - 0.05
    assert not any(switch.was_under_load for switch in switches(loop))


@pytest.mark.parametrize("seed", range(4))
def test_changing_sun_and_new_plans_never_switch_under_load_or_within_ten_minutes(seed):
    random = Random(seed)
    loop = home(switching("11:00", "23:00", 30), period_s=5, slots=8)
    for minute in range(0, 60, 2):  # each plan asks for another power
        loop.engine.plan.tracks["car"].power_kw[:] = random.choice([0, 1.5, 3, 5, 11])
        loop.run_until(T0 + 60 * (minute + 2))
    assert len(switches(loop)) >= 2
    assert not any(switch.was_under_load for switch in switches(loop))
    assert min(later.at_s - earlier.at_s for earlier, later in pairwise(switches(loop))) >= 600


def test_plan_never_asks_for_a_power_between_the_two_ranges():
    house = site({"car": switching("11:00", "13:00", 3.9), "roof": pv(3.9)})
    for exact in (False, True):
        power_kw = powers_kw(house, hours=1, exact=exact)
        assert sum(power_kw) / 4 >= 3.9 - 1e-3
        assert all(1.38 - 1e-3 <= kw <= 3.68 + 1e-3 or kw >= 4.14 - 1e-3 for kw in power_kw)


def test_import_limit_below_three_phases_is_used_on_one():
    for keys, kwh in (({"phase_switching": True}, 3), ({}, 0)):
        house = site({"car": charger("11:00", "13:00", 10, **keys)}, limits={"import_limit_kw": 3})
        assert sum(powers_kw(house, hours=1)) / 4 == approx(kwh)


def test_plan_and_control_keep_one_phase_within_the_fuse():
    """The load takes 8 A of 16 A on each phase. One phase can then carry 1.84 kW, of the 3 kW that the limit leaves."""
    keys = {"limits": {"fuse_a": 16, "import_limit_kw": 8.52}, "load_kw": 5.52}
    assert powers_kw(site({"car": switching("11:00", "13:00", 10)}, **keys), hours=1) == approx([1.84] * 4)
    loop, currents_a = home(switching("11:00", "13:00", 10), period_s=1, **keys), []
    loop.run_until(T0 + 30)
    loop.on_step = lambda now_s: currents_a.append(max(loop.world.meter.currents_a))
    loop.run_until(T0 + 240)
    assert switches(loop)[0].phases == 1
    assert 8 + 5.9 <= max(currents_a) <= 16.1


def test_charger_that_does_not_switch_is_found_out_and_goes_back_to_three():
    loop = home(switching("11:00", "16:00", 8), {"phase_switching": False}, others={"roof": pv(2.3)}, period_s=2)
    loop.run_until(T0 + 180)
    assert "stayed on more" in diagnostics.problems(loop.engine, {})[0]
    assert offered(loop).phases == 3
    assert all(kw < 1e-3 or kw >= 4.14 - 1e-3 for kw in planned_kw(loop)[1:4])


def test_restart_stops_the_car_before_it_sets_the_phases(tmp_path):
    loop = home(switching("11:00", "16:00", 8), others={"roof": pv(2.3)}, period_s=2)
    loop.run_until(T0 + 120)
    restart(loop, tmp_path)
    assert (offered(loop).current_a, offered(loop).phases) == (0, None)
    loop.run_until(T0 + 240)
    assert (offered(loop).phases, loop.world.power_kw("car")) == (1, approx(2.3, abs=0.03))


def test_order_does_not_count_on_a_switch():
    loop = home(switching("11:00", "20:00", 16), others={"roof": pv(2.3)}, period_s=5)
    loop.run_until(T0 + 960)
    assert loop.send(order("down", 8, 970, 1270)).power_kw <= 3.68 - 2.3 + 2.3 + 0.01  # and all the sun curtailed


def test_one_phase_car_is_not_switched():
    loop = home(switching("11:00", "16:00", 12), {"phases": 1}, buy=hourly([0.1], 0.3), period_s=30)
    loop.run_until(T0 + 4 * HOUR + 30)
    assert (switches(loop), loop.world.departures("car")[0].received_kwh >= 12 - 0.05) == ([], True)


def test_check_says_where_the_profile_cannot_switch_and_the_plan_stays_on_three():
    house = site({"car": switching("11:00", "13:00", 10, profile="webasto-next")}, limits={"import_limit_kw": 3})
    assert any("webasto-next cannot switch phases" in warning for warning in check_site(house))
    assert not any(powers_kw(house, hours=1))


def test_switching_needs_three_phases():
    with pytest.raises(ValidationError, match="needs three phases"):
        site({"car": switching("11:00", "13:00", 10, phases=1)})
