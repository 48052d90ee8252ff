"""Clock changes, a blocked loop, a bad broker, a solver short of time, and a broken installation."""

import asyncio
import sys
import time
import tracemalloc
from contextlib import closing, suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller import api
from controller.domain.clock import Clock
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.planning import self_check, solvers
from controller.planning.check import check_plan
from controller.planning.solve import solve_checked
from controller.runtime import schedule
from controller.runtime.mqtt import connection
from controller.runtime.mqtt.broker import embedded_broker
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.solver.process import SolverProcess
from controller.site.mqtt import BrokerUrl
from drivers.common.endpoint import Endpoint
from drivers.common.errors import InputError
from simulators.clock import VirtualClock
from simulators.demo.rig import free_port
from tests.kit import NOON, T0, battery, charger, hourly, site, tank


def posed(home, at_s=T0, slots=96):
    engine = Engine(home)
    return engine, engine.problem(at_s, slots, engine.start_from_initial(at_s))


@pytest.mark.parametrize(("day", "quarters"), [((2026, 10, 25), 100), ((2026, 3, 29), 92)])
def test_day_on_which_the_clocks_change_is_planned_saved_and_restored_slot_for_slot(tmp_path, day, quarters):
    zone = ZoneInfo("Europe/Berlin")
    starts_s = [round(datetime(*day, tzinfo=zone).timestamp()) + 900 * number for number in range(quarters)]
    rows = (f"{datetime.fromtimestamp(s, zone).isoformat()},{0.1 + n / 1000}\n" for n, s in enumerate(starts_s))
    (tmp_path / "buy.csv").write_text("time,value\n" + "".join(rows))
    home = site({}, buy={"file": str(tmp_path / "buy.csv")}, load_kw=1, limits={"timezone": "Europe/Berlin"})
    engine, problem = posed(home, starts_s[0], quarters)
    plan = solve_checked(problem)
    assert plan.edges_s[:-1].tolist() == starts_s
    document = api.plan(home, datetime(*day, tzinfo=zone), hours=quarters / 4)
    assert [slot["buy_per_kwh"] for slot in document["slots"]] == pytest.approx(0.1 + np.arange(quarters) / 1000)
    engine.adopt(plan, starts_s[0])
    slots = engine.take_changed_baseline()
    with closing(Journal(tmp_path / "j.sqlite", starts_s[0])) as journal:
        journal.write(lambda store: store.save_baseline(slots))
    with closing(Journal(tmp_path / "j.sqlite", starts_s[0])) as journal:
        assert sorted(slot.start_s for slot in journal.restored.position.baseline) == starts_s


async def test_hour_that_the_machines_own_zone_skips_leaves_no_gap(monkeypatch):
    start_s = datetime(2026, 3, 8, 9, 59, 50, tzinfo=UTC).timestamp()  # 01:59:50 in Los Angeles
    clock, fired = VirtualClock(start_s, 1e9), []
    try:
        with monkeypatch.context() as patch:
            patch.setenv("TZ", "America/Los_Angeles")
            time.tzset()
            jobs = schedule.every_quarter_hour(clock, lambda: fired.append(clock.now()), asyncio.Event()), clock.run()
            tasks = list(map(asyncio.create_task, jobs))
            await clock.sleep(4000)
            for task in tasks:
                task.cancel()
    finally:
        time.tzset()
    assert fired == [start_s + 10 + 900 * quarter for quarter in range(5)]


async def test_quarter_hours_that_pass_while_the_loop_is_blocked_give_one_late_solve(monkeypatch):
    late = [timedelta()]

    class Later(datetime):
        @classmethod
        def now(cls, tz=None):
            return NOON.astimezone(tz) - timedelta(seconds=0.05) + late[0]

    for module in ("schedulers.base", "executors.base"):
        monkeypatch.setattr(f"apscheduler.{module}.datetime", Later)
    fired, has_fired = [], asyncio.Event()
    job = schedule.every_quarter_hour(Clock(), lambda: (fired.append(1), has_fired.set()), asyncio.Event())
    task = asyncio.create_task(job)
    await asyncio.sleep(0.01)
    assert not fired
    late[0] = timedelta(minutes=15, seconds=3)  # 12:00 and 12:15 have both gone by
    await asyncio.wait_for(has_fired.wait(), 10)
    await asyncio.sleep(0.05)
    task.cancel()
    assert fired == [1]


def test_solver_short_of_time_gives_an_error_or_a_checked_plan_that_says_it_is_not_the_best(monkeypatch):
    devices = {"b": battery(), "t": tank(modulating=False), "car": charger("12:00", "18:00", 2.3)}
    _, problem = posed(site(devices, buy=hourly([0.3, 0.1, 0.4, -0.1], 0.2)))
    with suppress(PlanError):
        check_plan(problem, solve_checked(replace(problem, limit_s=1e-3)))
    solve = solvers._solve
    monkeypatch.setattr(solvers, "_solve", lambda *given: replace(solve(*given), is_optimal=False))
    assert solve_checked(replace(problem, integer_slots=96)).status == "feasible"


async def test_broker_that_stalls_the_first_connection_is_joined_once_it_answers(monkeypatch):
    monkeypatch.setattr(connection, "_TIMEOUT_S", 0.3)
    endpoint, has_called = Endpoint("127.0.0.1", free_port()), asyncio.Event()
    link, held = BrokerConnection(BrokerUrl("mqtt", endpoint), "test", print), []
    link.subscribe({"order": 1})

    def hold(_reader, writer):
        held.append(writer)
        has_called.set()

    mute = await asyncio.start_server(hold, "127.0.0.1", endpoint.port)
    async with asyncio.timeout(30):
        talking = asyncio.create_task(link.run())
        await has_called.wait()
        mute.close()
        link.send("delivery", b"{}", (is_sent := asyncio.Event()).set)
        assert not link.is_subscribed
        async with embedded_broker(endpoint):
            await is_sent.wait()
            assert link.is_subscribed
            link.close()
            await talking
    for writer in held:
        writer.close()


def test_what_waits_for_a_broker_that_is_down_stops_growing():
    link = BrokerConnection(BrokerUrl("mqtt", Endpoint("127.0.0.1", free_port())), "test", print)
    tracemalloc.start()
    used = []
    for cycles in (2000, 10_000):
        for _ in range(cycles):
            link.publish_state("telemetry", bytes(500), retain=False)
            link.send("order/response", bytes(500))
        used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 100_000


async def test_solver_that_cannot_be_loaded_is_named_with_its_mend():
    program = "import sys; sys.modules['ortools'] = None; from controller.runtime.solver.worker import main; main()"
    solver = SolverProcess([sys.executable, "-c", program], grace_s=30)
    with pytest.raises(PlanError, match=r"the solver does not work here \(ModuleNotFoundError.*fresh virtual"):
        await solver.plan(posed(site({}))[1])
    await solver.close()


def test_self_check_passes_here_and_catches_a_wrong_answer(monkeypatch):
    assert self_check.solver_fault() is None
    monkeypatch.setattr(self_check, "solver_fault", self_check.solver_fault.__wrapped__)
    monkeypatch.setattr(solvers, "solve_integer", lambda *_: solvers.Solution(np.array([2.5]), 2.5, True))
    with pytest.raises(InputError, match=r"a test problem gave \(2.5, 2.5\)"):
        api.plan(site({}), NOON)
