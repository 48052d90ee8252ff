"""Keys, bills and revenue shares, against cases worked out by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.community.settlement.bills import GrossEnergy, Rules, settle
from controller.planning.billing import Tariffs, energy_cost, tariffs_of
from controller.series.outlook import Outlook
from controller.site.network import Network, Node

PRICES = Tariffs(buy=0.30, sell=0.05, community_buy=0.12, community_sell=0.10)
DEAR_B = Tariffs(np.array([[0.3], [0.5], [0.3]]), 0.05, 0.12, 0.10)


def nets(**kwh):
    return {name: np.array(values, dtype=float, ndmin=1) for name, values in kwh.items()}


def each(settlement, key):
    return [getattr(bill, key) for bill in settlement.members.values()]


@pytest.mark.parametrize(
    ("rules", "tariffs", "keys", "bills"),
    [
        # a feeds in 90. With a third each, b uses 20 of its 30, c all 30, and 40 go to the grid.
        (Rules("static"), PRICES, [1 / 3] * 3, [-5 - 2, 2.4, 3.6 + 21]),
        (Rules("static", {"a": 0, "b": 0.1}), PRICES, [0, 0.1, 0.9], [-9, 1.08 + 3.3, 9.72 + 5.7]),
        (Rules("consumption"), PRICES, [0, 1 / 6, 5 / 6], [-9, 1.8 + 1.5, 9 + 7.5]),
        (Rules("optimal"), PRICES, [0, 1 / 6, 5 / 6], [-9, 1.8 + 1.5, 9 + 7.5]),
        (Rules("optimal"), DEAR_B, [0, 2 / 9, 7 / 9], [-9, 2.4, 8.4 + 9]),
        (Rules("optimal"), Tariffs(0.3, 0.05, 0.12, 0.1, grid_fee=0.3), [0, 0, 0], [-4.5, 6, 30]),
        (Rules(None), PRICES, [0, 0, 0], [-4.5, 6, 30]),
    ],
)
def test_keys_and_bills(rules, tariffs, keys, bills):
    found = settle(nets(a=-90, b=20, c=100), tariffs, rules)
    assert found.flows.keys[:, 0] == approx(keys)
    assert each(found, "energy_bill") == approx(bills)


@pytest.mark.parametrize("keys", ["consumption", "optimal"])
def test_surplus_is_sold_pro_rata_to_production_and_the_manager_keeps_the_margin(keys):
    found = settle(nets(a=-30, b=-10, c=20), PRICES, Rules(keys))
    assert each(found, "grid_bill") == [-0.75, -0.25, 0]
    assert each(found, "community_bill") == [-1.5, -0.5, 2.4]
    assert (found.manager_margin, found.self_sufficiency, found.self_consumption) == approx((0.4, 1, 0.5))


def test_ratios_count_activated_reserve_as_not_local():
    found = settle(nets(a=[-30, 10]), PRICES, Rules(), gross=GrossEnergy(load_kwh=50, pv_kwh=70, up_kwh=5, down_kwh=5))
    assert (found.self_sufficiency, found.self_consumption) == approx((1 - 15 / 50, 1 - 35 / 70))


@pytest.mark.parametrize(
    ("bills", "base", "revenue", "rules", "shares", "uncovered"),
    [
        ([100, 50], None, 15, {}, [10, 5], 0),
        ([110, 50], [100, 50], 25, {}, [20, 5], 0),  # both save 10 %
        ([70, 50], [100, 50], 5, {}, [0, 5], 0),  # a saves 30 % already
        ([100, -50, 0], None, 15, {}, [10, 5, 0], 0),  # a producer counts by the size of its bill
        ([0, 0, 0], None, 1, {}, [0.34, 0.33, 0.33], 0),
        ([2, 100], [0, 100], 5, {}, [2, 3], 0),
        ([120, 60], [100, 50], 15, {}, [10, 5], 15),  # both lose 10 %
        ([100, -50], None, -15, {}, [-10, -5], 15),
        ([100, 50], None, 30, {"manager_share": 0.2}, [16, 8], 0),
        ([110, 50], [100, 50], 11, {"manager_share": 0.2}, [10, 0], 0),  # losses come before the manager
        ([100, 50], None, -3, {"manager_share": 0.2}, [-2, -1], 3),
        ([110, 50], [100, 50], 30, {"sharing": "contribution"}, [15, 15], 0),
    ],
)
def test_revenue_shares(bills, base, revenue, rules, shares, uncovered):
    names = "abc"[: len(bills)]
    found = settle(
        nets(**dict(zip(names, bills, strict=True))),
        Tariffs(1.0, 1.0),
        Rules(None, **rules),
        revenue=revenue,
        base_bills=base and dict(zip(names, base, strict=True)),
        contributions={"a": 1, "b": 3},
    )
    assert (each(found, "reserve_share"), found.uncovered) == (shares, uncovered)
    assert sum(shares) + found.manager_share == approx(revenue)


def test_common_load_and_static_keys_are_split_among_those_who_are_members_at_the_time():
    present = {"b": np.array([False, True])}
    found = settle(nets(a=[0, 0], b=[9, 0], site=[10, 10]), PRICES, Rules("static"), present=present)
    assert each(found, "energy_bill") == [3 + 1.5, 1.5]
    assert found.flows.keys.tolist() == [[1, 0.5], [0, 0.5], [0, 0]]


def drawn(seed):
    random, names = np.random.default_rng(seed), ["a", "b", "c", "d", "site"]
    network = Network({name: Node(name, None, None, (), f"{name}.buy", f"{name}.sell") for name in names}, True)
    series = [f"{name}.{key}" for name in [*names, "community"] for key in ("buy", "sell", "grid_fee")]
    outlook = Outlook(np.arange(4) * 3600.0, {name: random.integers(-1, 5, 3) * 0.071 for name in series})
    return random, network, outlook, {name: random.integers(-3, 4, 3) * 17.3 for name in names}


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.integers(0, 10**6),
    st.sampled_from(["static", "consumption", "optimal"]),
    st.sampled_from(["max-min", "contribution"]),
    st.integers(-3000, 9000),
)
def test_energy_and_money_balance_and_nobody_loses_if_the_revenue_allows(seed, keys, sharing, revenue_cents):
    random, network, outlook, net = drawn(seed)
    tariffs, rules = tariffs_of(network, outlook, net), Rules(keys, {"a": 0.3}, sharing, manager_share=0.15)
    base = {name: bill.energy_bill + random.normal(0, 9) for name, bill in settle(net, tariffs, rules).members.items()}
    found = settle(net, tariffs, rules, revenue=revenue_cents / 100, base_bills=base, contributions={"b": 1, "c": 2})
    f = found.flows
    assert f.keys.sum(axis=0).max() <= 1 + 1e-9
    assert (
        np.min([f.keys, f.grid_import_kwh, f.grid_export_kwh, f.community_import_kwh, f.community_export_kwh]) > -1e-9
    )
    assert f.community_import_kwh.sum(axis=0) == approx(f.community_export_kwh.sum(axis=0))
    taken, fed = f.grid_import_kwh + f.community_import_kwh, f.grid_export_kwh + f.community_export_kwh
    assert taken - fed == approx(np.array(list(net.values())))
    assert sum(each(found, "reserve_share")) + found.manager_share == approx(revenue_cents / 100, abs=1e-9)
    outside = sum(each(found, "grid_bill")) + found.common["site"].grid_bill - found.revenue
    assert sum(each(found, "final_bill")) == approx(outside + found.manager_margin + found.manager_share, abs=1e-9)
    losses = sum(max(bill.energy_bill - bill.base_bill, 0) for bill in found.members.values())
    assert (min(each(found, "saving")) >= 0) or found.uncovered == approx(losses - found.revenue) != 0


@pytest.mark.parametrize("seed", range(15))
def test_optimal_keys_give_the_least_total_which_is_the_planners(seed):
    _, network, outlook, net = drawn(seed)
    t, kwh, minimum = tariffs_of(network, outlook, net), np.array(list(net.values())), 0.0
    for i, own in enumerate(kwh.T):
        inside = np.where(own > 0, t.community_buy[i] + t.grid_fee[i], t.community_sell[i])
        outside = np.where(own > 0, t.buy[:, i], t.sell[:, i])
        # Eq. 40 by LP duality: the dual is concave in the price of the balance, so its top is at a corner.
        extra = inside - outside
        minimum += outside @ own + max(np.minimum((extra - price) * own, 0).sum() for price in extra)
    assert sum(each(settle(net, t, Rules()), "unrounded_bill")) == approx(minimum)
    assert energy_cost(network, outlook, net).sum() == approx(minimum)
