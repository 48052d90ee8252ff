from datetime import date
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pytest import approx

from drivers.common.errors import InputError
from simulators.replay import report
from simulators.replay.comparison import Comparison
from simulators.replay.imbalance import DayAhead, imbalance_of
from simulators.replay.knowledge import perfect_forecasts
from simulators.replay.outcome import DEFAULT_STRATEGIES, Strategy
from simulators.replay.run import run_strategy
from tests.kit import T0, battery, site

MIDNIGHT, HOUR, DAY = T0 - 12 * 3600, 3600, date(2026, 3, 3)


def replayed(home, hours, *strategies):
    runs = {key: run_strategy(home, key, MIDNIGHT, MIDNIGHT + hours * HOUR) for key in strategies}
    return Comparison(home, DAY, DAY, perfect_forecasts(home).outlook(runs[strategies[0]].edges_s), runs, [])


def test_members_errors_cancel_at_the_site():
    # In the second hour, a takes 2 kW more than it planned, and b takes 1 kW less.
    real = {"a": {"load_kw": {"daily": [1, 3] * 12}}, "b": {"load_kw": {"daily": [2, 1] * 12}}}
    home = site({}, members={"a": {"load_kw": 1}, "b": {"load_kw": 2}}, simulation={"members": real})
    comparison = replayed(home, 2, Strategy.RULES, Strategy.GRIDKEEL)
    rules, ours = (result.imbalance for result in comparison.results().values())
    assert rules is None
    assert [d.absolute_kwh for d in (ours.site, *ours.members.values())] == approx([1, 2, 1], abs=0.02)
    assert (ours.site.planned_kwh, ours.site.realised_kwh) == approx((6, 7), abs=0.02)
    assert ours.members["a"].net_load_factor_imbalance == approx(1 - 2 / 3, abs=0.01)
    assert ours.days == {"2026-03-03": ours.site}
    assert report.imbalance_rows(comparison)[1] == ["Gridkeel", "6.0", "7.0", "1.0", "1.0", "1.00", "0.88"]


def test_a_day_of_25_hours_takes_its_last_from_later_plans():
    zone = ZoneInfo("Europe/Berlin")
    edges_s = 1792879200.0 + HOUR * np.arange(28)  # from midnight on 25 October 2026
    ahead = DayAhead(edges_s, zone)
    for step, now_s in enumerate(edges_s[:-1]):  # each plan is for 24 h, at a power that names it
        slot_at = lambda at_s, now_s=now_s: 0 if at_s < now_s + 24 * HOUR else None  # noqa: E731
        ahead.see(step, SimpleNamespace(status="optimal", net_kw={"site": [step]}, slot_at=slot_at))
    assert ahead.net_kw["site"].tolist() == [0] * 24 + [1, 25, 25]
    days = imbalance_of(edges_s, zone, (ahead.net_kw["site"], np.ones(27)), {}).days
    assert {day: found.absolute_kwh for day, found in days.items()} == {"2026-10-25": 24, "2026-10-26": 48}


def test_cooperative_holds_the_meter_to_the_agreed_plans():
    # Each home plans for 1 kW with its battery idle. When a takes 2 kW, only an agreed plan is worth the wear.
    home = site(
        {"store": battery(member="a", wear_per_kwh=0.2)},
        members={"a": {"load_kw": 1}, "b": {"load_kw": 1}},
        simulation={
            "members": {"a": {"load_kw": {"value": 2, "periods": [{"from": "00:00", "to": "00:01", "value": 1}]}}}
        },
    )
    alone, together = (
        r.imbalance.site for r in replayed(home, 1, Strategy.GRIDKEEL, Strategy.COOPERATIVE).results().values()
    )
    assert (alone.realised_kwh, together.planned_kwh, together.realised_kwh) == approx((3, 2, 2), abs=0.1)


def test_cooperative_is_opt_in_and_needs_members():
    assert Strategy.COOPERATIVE not in DEFAULT_STRATEGIES
    with pytest.raises(InputError, match=r"members.*none to cooperate"):
        run_strategy(site({}), Strategy.COOPERATIVE, MIDNIGHT, MIDNIGHT + HOUR)
