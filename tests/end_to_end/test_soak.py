"""A few of the seeded fault runs, and broken controllers that each invariant must catch."""

import asyncio
import json
from dataclasses import replace
from operator import itemgetter
from unittest.mock import Mock

import pytest

from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.markets.reserves.book import CommitmentBook
from controller.reports import messages
from controller.runtime.mqtt.connection import BrokerConnection
from drivers.modbus.link import Link
from simulators.soak.__main__ import main
from simulators.soak.invariants import breaches
from simulators.soak.parts import Solver
from simulators.soak.run import play
from simulators.soak.scenario import FAULTS, Call, InjectedFault, Scenario, scenario_of
from simulators.soak.virtual_loop import VirtualTimeLoop

CALLS = (
    Call("first", "order", "down", 9.0, 5, 10, 120),  # more than the connection carries
    Call("second", "order", "up", 1.5, 20, 130, 300),
    Call("last", "order", "up", 1.5, 365, 365, 600),
)
MISHAPS = (
    InjectedFault("broker", "gone", 110, 140),
    InjectedFault("kill", "-9", 145, 150),
    InjectedFault("grid", "silence", 250, 310),
)
SCENARIO = Scenario(0, CALLS, MISHAPS, lead_s=600)


def broken(scenario, *misread):
    return {breach.invariant for breach in breaches(scenario, play(scenario, *misread))}


def test_sound_controller_holds_the_story_that_the_broken_ones_fail():
    evidence = play(SCENARIO)
    assert breaches(SCENARIO, evidence) == []
    assert [evidence.grants(call)[0][1]["power_kw"] for call in CALLS] == [6, 1.5, 1.5]  # 7 kW less the load
    [(heard_s, report)] = evidence.on("delivery", "first")
    assert heard_s > 140
    assert report["delivered_kwh"] == pytest.approx(6 * 110 / 3600, rel=0.05)


def test_controller_that_ignores_the_connection_limit_fails():
    def heedless(site):
        return site.model_copy(update={"site": site.site.model_copy(update={"import_limit_kw": None})})

    assert broken(SCENARIO, heedless) == {"limits"}


def test_controller_that_saves_no_order_fails(monkeypatch):
    monkeypatch.setattr(Store, "save_commitment", lambda self, c: None)
    assert "kept" in broken(SCENARIO)


def test_controller_that_takes_a_repeat_for_another_order_fails(monkeypatch):
    answered_before = CommitmentBook.answered_before

    def twice(self, request, now_s):
        if earlier := answered_before(self, request, now_s):
            self.add(replace(earlier, request=replace(request, id=f"{request.id} again")))
        return earlier

    monkeypatch.setattr(CommitmentBook, "answered_before", twice)
    assert "once" in broken(SCENARIO)


def test_controller_that_reports_what_was_ordered_fails(monkeypatch):
    report = messages.delivery_report
    monkeypatch.setattr(messages, "delivery_report", lambda d: report(replace(d, delivered_kwh=d.ordered_kwh)))
    assert broken(SCENARIO) == {"metered"}


def test_controller_that_drops_reports_while_the_broker_is_away_fails(monkeypatch):
    send = BrokerConnection.send
    monkeypatch.setattr(BrokerConnection, "send", lambda self, *sent: self.is_subscribed and send(self, *sent))
    assert broken(SCENARIO) == {"reported"}


def test_controller_that_releases_nothing_fails(monkeypatch):
    async def cling(self):
        pass

    monkeypatch.setattr(Link, "_release_all", cling)
    assert broken(SCENARIO) == {"released"}


def test_proof_outlasts_wrong_clocks_a_crash_at_the_report_and_a_stalling_broker():
    calls = Call("first", "order", "up", 2, 5, 10, 139), Call("second", "order", "up", 2, 9, 160, 320), CALLS[2]
    mishaps = (
        InjectedFault("clock", "-3600", 80, 100),
        InjectedFault("kill", "-9", 141.262, 150),  # while the first report is on its way to the disk
        InjectedFault("kill", "-9, and a start in 1970", 250, 255),
        InjectedFault("battery", "drop", 245, 270),  # so that it asks, in 1970, what is left of the order
        InjectedFault("broker", "stalling", 300.5, 309),  # the daemon's old and new connections then arrive together
    )
    evidence = play(scenario := Scenario(0, calls, mishaps, lead_s=600))
    assert breaches(scenario, evidence) == []
    [(_, second)] = evidence.on("delivery", "second")
    assert second["gap_s"] == pytest.approx(5 + 30, abs=11)  # down, and then in 1970


def test_solver_nonsense_of_every_kind_is_a_plan_error():
    async def ask():
        engine = Engine(SCENARIO.site())
        problem = engine.problem(SCENARIO.origin_s, 4, engine.start_from_initial(SCENARIO.origin_s))
        for index in range(12):
            solver = Solver(lambda: "returning nonsense", Mock(choice=itemgetter(index)))
            with pytest.raises(PlanError):
                await solver.plan(problem)

    with asyncio.Runner(loop_factory=VirtualTimeLoop) as runner:
        runner.run(ask())


def test_any_run_of_consecutive_seeds_has_every_kind_of_fault():
    kinds = {(part, how) for part, hows in FAULTS.items() for how in hows}
    assert {(m.part, m.how) for seed in range(70, 70 + len(kinds)) for m in scenario_of(seed).mishaps} == kinds


def test_first_seeds_hold(capsys, monkeypatch):
    monkeypatch.setattr("simulators.soak.__main__.configure_logs", lambda level: None)
    monkeypatch.setattr("simulators.soak.__main__.gc", Mock())
    code = main(["--runs", "2", "--jobs", "1", "--json"])
    assert (code, json.loads(capsys.readouterr().out.splitlines()[-1])["failures"]) == (0, [])


def test_order_that_the_clock_leaps_over_is_delivered_once_the_clock_is_back():
    assert not broken(Scenario(0, CALLS[1:], (InjectedFault("clock", "+3600", 60, 110),), lead_s=600))


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(90, id="a clock that is put right in two leaps holds up no report"),
        pytest.param(174, id="the embedded broker takes the daemon back after a stall"),
        pytest.param(183, id="an order's quarter-hour keeps its baseline without a solver"),
    ],
)
def test_hard_story_holds(seed):
    assert not broken(scenario_of(seed))
