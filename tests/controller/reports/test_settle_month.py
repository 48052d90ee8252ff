"""Recording members' quarter-hours, and settling a month from the journal."""

import asyncio
import json
from contextlib import closing
from dataclasses import replace
from datetime import date

import pytest
from pytest import approx

from controller.community.settlement import base_case
from controller.community.settlement.records import AccountMean, QuarterRecord
from controller.engine.account_recorder import AccountRecorder
from controller.journal.history import open_history
from controller.journal.store import Store
from controller.markets.reserves.acceptance import granted
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.metering import Interval
from controller.reports.settlement.documents import document_of
from controller.reports.settlement.month import RecordedMonth
from controller.runtime.settlement.worker import settle_months
from drivers.common.errors import InputError
from simulators.closed_loop import ClosedLoop
from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import retained, until
from tests.kit import METER, T0, battery, order, site

MARCH, APRIL_S = date(2026, 3, 1), int(T0) + 28 * 86400 + 12 * 3600


def street(**keys):
    devices = {f"{name}-meter": {**METER, "member": name} for name in "ab"}
    devices["cell"] = battery(member="a", end_soc=0.5, wear_per_kwh=0.001)
    tables = {"members": {"a": {"load_kw": 4}, "b": {"load_kw": 2}}, "community": {"buy": 0.1, "sell": 0.1}}
    return site(devices, **{"control": {"period_s": 10}, **tables, **keys})


def record(start_s, cell_kw=0.0, soc=0.5, buy=0.2, response_kw=0.0):
    a = AccountMean(4 + cell_kw, 1, response_kw, abs(response_kw), 0)
    return QuarterRecord(int(start_s), 900, {"a": a, "b": (2, 1, 0, 0, 0)}, {"cell": (cell_kw, soc)}, {"buy": buy})


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "test.sqlite")) as store:
        yield store


def settled(tmp_path, home, month=MARCH, **keys):
    with open_history(tmp_path / "test.sqlite") as history:
        return document_of(RecordedMonth(home, history, month, APRIL_S + 9000).settle(**keys))


def test_recorder_takes_meters_first_and_never_mistakes_a_silent_member_for_common_load():
    loop = ClosedLoop(street(load_kw=1, simulation={"members": {"b": {"load_kw": 3}}, "load_kw": 1.5}), T0)
    loop.silent.add("cell")
    recorder, records = AccountRecorder(loop.engine), []
    loop.on_step = lambda now_s: records.append(recorder.see(now_s))
    loop.run_until(T0 + 850)
    loop.silent.add("b-meter")
    loop.run_until(T0 + 1810)
    first, second = filter(None, records)
    assert first.prices == approx({"buy": 0.2, "sell": 0, "community.buy": 0.1, "community.sell": 0.1} | NO_FEE)
    assert [first.accounts[name].net_kw for name in ("b", "site")] == approx([3, 1.5], abs=0.05)
    assert first.accounts["b"].metered > 0.95
    assert ("b" in second.accounts, second.accounts["site"][:2]) == (False, approx((1, 0)))


NO_FEE = {"community.grid_fee": 0}


def sell_one_kwh(store):
    """At noon a's battery gives 1 kWh for 0.90. It is bought back at 0.40, though 0.20 was to be had."""
    store.save_commitment(granted(replace(order("up", 4, 0, 900), price=900.0), T0 - 60, 4.0))
    store.save_baseline([BaselineSlot(int(T0), 6.0, {"cell": 0.0})])
    store.save_measurements([Interval(T0 + s, T0 + s + 5, 2.0, {"cell": -4.0}, {}) for s in range(0, 900, 5)], {})
    for one in (record(T0 - 900), record(T0, -4, 0.4), record(T0 + 900, 4, 0.5, buy=0.4)):
        store.save_record(one)


def test_month_bills_the_reference_profile_at_the_prices_of_the_time_and_makes_good_the_loss(tmp_path, store):
    sell_one_kwh(store)
    document = settled(tmp_path, street(buy=9.0))
    a, b = document.members.values()
    assert (document.revenue, document.base_case, a.reserve_kwh) == (0.9, "replanned", -1)
    assert (a.energy_bill, b.energy_bill) == approx((0.2 + 0.2 + 0.8, 0.4))
    # Left alone, the battery would have moved its 1.25 kWh into the dear quarter-hour: 1 for a, and 0.25 for b.
    assert (a.base_bill, b.base_bill) == approx((0.2 + 2.25 * 0.2 - 0.025, 0.1 + 0.1 + 0.025 + 0.1), abs=0.0051)
    assert (a.reserve_share + b.reserve_share, a.relative_saving) == approx((0.9, b.relative_saving), abs=0.02)
    assert settled(tmp_path, street(), replans=False, revenue=1.6).members["a"].reserve_share == 1.2


def test_frequency_response_is_not_billed_and_counts_as_contribution(tmp_path, store):
    store.save_record(record(T0, 2, response_kw=2))
    home = street(community={"buy": 0.1, "sell": 0.1, "sharing": "contribution"})
    a, b = settled(tmp_path, home, revenue=3).members.values()
    assert (a.energy_bill, a.reserve_kwh, a.reserve_share, b.reserve_share) == (0.2, 0.5, 3, 0)


def test_gaps_and_members_without_any_reading_are_named(tmp_path, store):
    for quarter in (0, 1, 3):
        store.save_record(record(T0 + 900 * quarter))
    store.save_record(replace(record(T0, 5), seen_s=10))  # after a restart
    store.save_record(QuarterRecord(int(T0) + 1800, 9, {"a": (11, 0.01, 0, 0, 0)}, {}, {}))  # a kettle's seconds
    document = settled(tmp_path, street(members={"a": {}, "b": {}, "c": {}}))
    a = document.members["a"]
    assert (a.energy_bill, a.estimated_kwh, document.unbilled_members) == (0.8, 1, ("c",))
    with pytest.raises(InputError, match="no member's readings for 2026-02"):
        settled(tmp_path, street(), date(2026, 2, 1))


def test_a_day_is_solved_once_and_a_month_is_settled_only_when_it_is_over(tmp_path, store, monkeypatch):
    sell_one_kwh(store)
    closed = settle_months(street(), tmp_path / "test.sqlite", T0 + 86400)
    assert (closed.summary, closed.base_cases) == (None, {(T0, T0 + 1800): {"cell": approx([5, -5])}})
    store.save_base_cases(closed.base_cases)
    monkeypatch.delattr(base_case, "solve")
    assert settled(tmp_path, street()).members["b"].base_bill < 0.4


async def test_daemon_that_was_down_at_the_turn_of_the_month_settles_it(tmp_path):
    with closing(Store(tmp_path / "test.sqlite")) as store:
        for quarter in (4, 3, 2):
            store.save_record(record(APRIL_S - 900 * quarter))
    async with asyncio.timeout(90), rig(street(), APRIL_S + 850, 1e6, tmp_path) as homes, homes.daemon():
        await until(homes, APRIL_S + 920 - T0)
        summary = await retained(homes, "settlement")
    assert (summary["members"]["a"]["final_bill"], summary["is_provisional"]) == (0.8, True)
    folder = tmp_path / "settlements/test/2026-03"
    assert json.loads((folder / "settlement.json").read_text())["members"]["b"]["estimated_kwh"] == 0.5
    assert "Meter readings are missing" in (folder / "statement-b.html").read_text()
