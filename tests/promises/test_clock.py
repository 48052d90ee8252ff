"""A clock that is set costs one solve and a notice."""

import asyncio
import time
from datetime import UTC, datetime, timedelta

import pytest
from apscheduler.triggers.cron import CronTrigger
from pytest import approx

from controller.domain.clock import Clock
from controller.runtime.schedule import every_quarter_hour
from controller.series.outlook import Outlook
from tests.kit import NOON, T0, battery, message
from tests.promises.bench import Bench

HOME = {"b": battery(end_soc=0.5, wear_per_kwh=0.01)}


@pytest.fixture
def set_clock(monkeypatch):
    """Sets the clock that the real APScheduler reads. It runs on from there."""
    offsets_s = [0.0]

    class Shown(datetime):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromtimestamp(time.monotonic() + offsets_s[-1], tz)

    for module in ("schedulers.base", "executors.base", "job"):
        monkeypatch.setattr(f"apscheduler.{module}.datetime", Shown, raising=False)
    return lambda at: offsets_s.append(at.timestamp() - time.monotonic())


async def test_real_scheduler_that_wakes_after_a_step_from_1970_lists_no_missed_quarter_hours(set_clock, monkeypatch):
    asked, ask = [], CronTrigger.get_next_fire_time

    def counted(*given):
        asked.append(given)
        assert len(asked) < 10
        return ask(*given)

    monkeypatch.setattr(CronTrigger, "get_next_fire_time", counted)
    set_clock(datetime(1970, 1, 1, 0, 14, 59, 500_000, UTC))
    fired = asyncio.Queue()
    task = asyncio.create_task(every_quarter_hour(Clock(), lambda: fired.put_nowait(1), asyncio.Event()))
    await asyncio.sleep(0.01)
    set_clock(NOON + timedelta(minutes=5))
    await asyncio.wait_for(fired.get(), 10)
    await asyncio.sleep(0.1)
    task.cancel()
    assert fired.empty()


@pytest.mark.parametrize("step", [timedelta(days=-1), timedelta(days=20_000)])
async def test_real_scheduler_finds_the_next_quarter_hour_anew_once_the_clock_was_set(set_clock, step):
    set_clock(NOON + timedelta(minutes=1))
    fired, was_set = asyncio.Queue(), asyncio.Event()
    task = asyncio.create_task(every_quarter_hour(Clock(), lambda: fired.put_nowait(1), was_set))
    await asyncio.sleep(0.01)
    set_clock(NOON + step - timedelta(seconds=1))
    was_set.set()
    await asyncio.wait_for(fired.get(), 10)
    await asyncio.sleep(0.1)
    task.cancel()
    assert fired.empty()


@pytest.mark.parametrize(("before_s", "after_s"), [(-T0, 0), (0, 86400), (0, -3600), (0, 45)])
def test_step_costs_one_solve_and_a_notice(before_s, after_s):
    with Bench(HOME) as bench:
        bench.clock.errors_s["step"] = before_s
        bench.wait(20)
        plans = len(bench.heard["plan"])
        bench.clock.errors_s["step"] = after_s
        bench.wait(60)
        assert len(bench.heard["plan"]) == plans + 1
        status, direction = bench.heard["status"][-1], "forward" if after_s > before_s else "back"
        assert status["state"] == "ready"
        assert status["notices"][0].startswith(
            f"the clock was set {direction} by {abs(after_s - before_s):.0f} s, to 2026"
        )


def test_step_back_names_the_order_that_it_stops():
    with Bench(HOME) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 2, 10, 600, id="evening", ramp_s=0))
        bench.until(60)
        bench.clock.errors_s["step"] = -3600
        bench.until(70)
        assert bench.world.grid_kw == approx(1, abs=0.05)
        assert bench.heard["status"][-1]["notices"][0].endswith("orders go by the new time, so evening stopped")


def test_start_in_1970_looks_ahead_to_no_promise_of_today_and_takes_them_up_once_the_clock_is_set(monkeypatch):
    def short_cut(outlook, edges_s):
        assert edges_s[-1] - edges_s[0] < 9 * 86400
        return cut(outlook, edges_s)

    cut = Outlook.cut
    monkeypatch.setattr(Outlook, "cut", short_cut)
    with Bench(HOME, makes_offers=True) as bench:
        bench.wait(3)
        bench.ask("order", message("up", 2, 100, 600, ramp_s=0))
        bench.ask("award", message("down", 1, 3600, 4500))
        bench.kill()
        bench.clock.errors_s["step"] = -T0
        bench.start()
        bench.until(60)
        assert bench.heard["status"][-1]["state"] != "starting"
        bench.clock.errors_s["step"] = 0
        bench.until(120)
        assert bench.world.grid_kw == approx(-1, abs=0.05)
