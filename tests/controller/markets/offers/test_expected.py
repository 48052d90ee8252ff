import numpy as np
import pytest

from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.engine.engine import Engine
from controller.markets.offers.battery_dp import BatteryModel, best_schedules
from controller.markets.offers.expected import expected_quantities
from controller.markets.offers.request import OfferRequest
from controller.planning.solve import solve_plan
from controller.planning.solvers import solve_integer
from tests.kit import T0, battery, charger, hourly, pv, site, tank


def request_of(devices, block, *, sigma_kw=0.0, now_s=T0, offer=None, metered=(), **keys):
    home = site(devices, mfrr={"offer": offer or {}, "metered": list(metered)}, **keys)
    engine = Engine(home)
    problem = engine.problem(now_s, len(block), engine.start_from_initial(now_s))
    nothing = {direction: np.zeros(len(block)) for direction in Direction}
    return OfferRequest(problem, home.mfrr, np.array(block), np.full(len(block), sigma_kw), nothing, nothing)


def offered(devices, hours, **keys):
    """Up and down, hour by hour from noon."""
    power_kw = expected_quantities(request_of(devices, np.arange(4 * hours) // 4, **keys)).power_kw
    return power_kw[Direction.UP][::4], power_kw[Direction.DOWN][::4]


def exact_kwh(store, demand_kwh):
    """The paper's equations 1 to 14 for one scenario, as a MIP."""
    model, steps = Model(), len(demand_kwh)
    max_in, max_out = store.rise_kwh / store.charge_efficiency, store.fall_kwh * store.discharge_efficiency
    charge, discharge, up = (model.variables(steps) for _ in range(3))
    stored, charges, counts = (
        model.variables(steps, high=store.window_kwh),
        model.binaries(steps),
        model.binaries(steps),
    )
    gained = charge * store.charge_efficiency - discharge / store.discharge_efficiency
    model.require(stored.equals(stored.previous(store.start_kwh) + gained))
    model.require(charge <= charges * max_in)
    model.require(discharge + charges * max_out <= max_out)
    model.require(up <= counts * (max_out + abs(demand_kwh)))
    model.require(up <= discharge - counts * demand_kwh)
    costs = np.zeros(model.size)
    costs[charge.cols] = costs[up.cols] = -1
    return -solve_integer(model, costs, 30, 1e-6, None).objective


@pytest.mark.parametrize("seed", range(12))
def test_swings_can_be_run_and_come_within_half_a_percent_of_the_exact_mip(seed):
    random = np.random.default_rng(seed)
    window_kwh, hours = random.uniform(20, 150), random.choice([0.25, 1.0, 1.0], 8)
    rise_kwh, fall_kwh = random.uniform(20, 70, (2, 1)) * hours
    store = BatteryModel(window_kwh, random.uniform(0, window_kwh), rise_kwh, fall_kwh, *random.uniform(0.75, 1, 2))
    demand_kwh = random.normal(15, 30, (8, 3)) * hours[:, None]

    battery_kwh = best_schedules(store, demand_kwh)

    charge_kwh, discharge_kwh = battery_kwh.clip(0), (-battery_kwh).clip(0)
    change_kwh = charge_kwh * store.charge_efficiency - discharge_kwh / store.discharge_efficiency
    stored_kwh = store.start_kwh + change_kwh.cumsum(axis=0)
    assert -1e-9 <= stored_kwh.min() <= stored_kwh.max() <= window_kwh + 1e-9
    assert np.all((-fall_kwh - 1e-9 <= change_kwh.T) & (rise_kwh + 1e-9 >= change_kwh.T))
    found_kwh = (charge_kwh + (discharge_kwh - demand_kwh).clip(0)).sum(axis=0)
    assert found_kwh == pytest.approx([exact_kwh(store, column) for column in demand_kwh.T], rel=0.005)


def test_it_counts_on_calls_that_alternate_to_suit_the_battery():
    up_kw, down_kw = offered({"b": battery(capacity_kwh=5, initial={"soc": 0})}, 4, load_kw=1)
    assert down_kw == pytest.approx([5, 0, 5, 0])
    assert up_kw == pytest.approx([0, 4, 0, 4])  # only what is left after the load


def test_without_a_battery_it_offers_the_mean_surplus_and_the_cars_steady_power():
    devices = {"sun": pv(hourly([2, 9], 0)), "car": charger("13:00", "15:00", 8)}
    up_kw, down_kw = offered(devices, 4, load_kw=2, sigma_kw=0.5, offer={"scenarios": 20_001})
    assert up_kw == pytest.approx([0.5 / np.sqrt(2 * np.pi), 3, 0, 0], abs=0.01)  # the mean of a normal's upper half
    assert down_kw == pytest.approx([0, 4, 4, 0])


@pytest.mark.parametrize(
    ("soc", "window", "up", "down"),
    [
        (0.4, [0.4, 0.6], [0, 2], [2, 0]),
        (0.2, [0.4, 0.6], [0, 2], [2, 0]),
        (0.7, [0.4, 0.6], [2, 0], [0, 2]),
        (0.2, [0.0, 0.5], [0, 3], [3, 0]),
        (0.5, [0.9, 1.0], [0, 0], [0, 0]),
    ],
)
def test_the_window_bounds_the_swing_and_never_widens_the_band(soc, window, up, down):
    devices = {"b": battery(soc_min=0.1, backup_soc=0.2, soc_max=0.8, initial={"soc": soc})}
    up_kw, down_kw = offered(devices, 2, offer={"soc_window": window})
    assert (up_kw, down_kw) == (pytest.approx(up), pytest.approx(down))


def test_batteries_add_up_and_a_small_one_lends_no_power_that_it_cannot_keep_up():
    empty = {"soc": 0}
    devices = {"slow": battery(charge_kw=2, initial=empty), "small": battery(capacity_kwh=1, initial=empty)}
    assert offered(devices, 1)[1] == pytest.approx([3])


def test_blocks_begin_from_the_plans_soc_and_the_baseline_is_the_plans():
    devices = {"b": battery(capacity_kwh=4, initial={"soc": 0})}
    block = [-1] * 4 + [0] * 4 + [-1] * 2
    request = request_of(devices, block, now_s=T0 + 300, buy=hourly([0.01], 0.3), sell=hourly([0], 0.25))
    found = expected_quantities(request)
    assert found.baseline_kw == pytest.approx(solve_plan(request.problem).baseline_kw)
    assert found.power_kw[Direction.UP] == pytest.approx([0] * 4 + [4] * 4 + [0] * 2)  # filled in the cheap hour
    assert not found.power_kw[Direction.DOWN].any()


def test_a_block_that_has_begun_spreads_the_energy_over_what_is_left_of_it():
    request = request_of({"b": battery(capacity_kwh=1, initial={"soc": 1})}, [0, 0], now_s=T0 + 600)
    assert expected_quantities(request).power_kw[Direction.UP] == pytest.approx([3, 3])


def test_nothing_is_offered_without_a_block():
    found = expected_quantities(request_of({"b": battery(), "tank": tank()}, [-1] * 4))
    assert not any(kw.any() for kw in found.power_kw.values())


def test_a_battery_on_its_own_meter_need_not_cover_the_load_first():
    devices = {"b": battery(initial={"soc": 1})}
    assert offered(devices, 1, load_kw=3)[0] == pytest.approx([2])
    assert offered(devices, 1, load_kw=3, metered=["b"])[0] == pytest.approx([5])
