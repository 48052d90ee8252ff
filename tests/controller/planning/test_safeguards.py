"""The independent check, the solver process and the fallbacks."""

import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.domain.plan import PlanError, Trajectory
from controller.engine.engine import PLAN_LIFE_S, Engine
from controller.planning.check import check_plan
from controller.planning.fallback import plan_by_rules
from controller.planning.solve import solve_plan
from controller.runtime.solver.process import WORKER, SolverProcess
from tests.kit import T0, battery, charger, pv, site, tank


def posed(devices, at_s=T0, **keys):
    engine = Engine(site(devices, **keys))
    states = {name: asset.initial(at_s) for name, asset in engine.assets.items()}
    return engine, engine.problem(at_s, states=states)


def forged(problem, name, power_kw, level=None):
    power = np.full(96, float(power_kw))
    return replace(solve_plan(problem), tracks={name: Trajectory(power, level)}, grid_kw=power)


@pytest.mark.parametrize(
    ("device", "power_kw", "level", "fault"),
    [
        (battery(), -5, np.full(96, 0.5), "soc of x does not follow"),
        (battery(), -5, 0.5 - 0.125 * np.arange(1, 97), "soc of x is beyond its limit"),
        (battery(), 6, np.full(96, 0.5), "beyond its power"),
        (battery(), np.nan, np.full(96, 0.5), "values missing"),
        (battery(), 0, None, "has no soc"),
        (charger("12:00", "12:00", 48.0), 2, None, "below its least power"),
        (charger("12:00", "13:00", 5.0), 5, None, "beyond its power in the slot from 2026-03-03T13:00"),
        (
            tank(litres=3600 / 4.186),
            3,
            40 + 0.75 * np.arange(1, 97),
            "temperature_c of x is beyond its limit",
        ),
    ],
)
def test_check_refuses_a_plan_that_cannot_be_carried_out(device, power_kw, level, fault):
    _, problem = posed({"x": device})
    with pytest.raises(PlanError, match=fault):
        check_plan(problem, forged(problem, "x", power_kw, level))


def test_check_refuses_a_broken_balance_a_passed_limit_and_a_stranger():
    _, problem = posed({"car": charger("12:00", "12:00", 48.0)}, limits={"import_limit_kw": 5})
    with pytest.raises(PlanError, match="does not balance"):
        check_plan(problem, replace(solve_plan(problem), grid_kw=np.zeros(96)))
    with pytest.raises(PlanError, match="connection limit"):
        check_plan(problem, forged(problem, "car", 6))
    with pytest.raises(PlanError, match="not a plan"):
        check_plan(problem, 42)


@pytest.mark.parametrize(
    ("program", "fault"),
    [
        ("import time; time.sleep(600)", "no answer within"),
        ("raise SystemExit(1)", "process failed"),
        ("import os, time; os.write(1, (3).to_bytes(8) + b'abc'); time.sleep(600)", "process failed"),
    ],
)
async def test_solver_that_hangs_crashes_or_babbles_is_ended(program, fault):
    _, problem = posed({"b": battery()})
    solver = SolverProcess([sys.executable, "-c", program], grace_s=1.5)
    process = await solver.start()
    with pytest.raises(PlanError, match=fault):
        await solver.plan(replace(problem, limit_s=0.1))
    assert process.returncode is not None


async def test_solver_process_comes_back_after_it_was_killed():
    _, problem = posed({}, load_kw=1)
    solver = SolverProcess()
    process = await solver.start()
    process.kill()
    await process.wait()
    assert (await solver.plan(problem)).cost == approx(24 * 0.2)
    await solver.close()


def test_failed_solve_keeps_the_last_good_plan_for_a_while_and_then_uses_rules():
    engine, problem = posed({"b": battery()})
    engine.adopt(good := solve_plan(problem), T0)
    engine.fall_back(problem, "it broke", T0 + 900)
    assert (engine.plan, engine.plan_fault) == (good, "it broke")
    engine.fall_back(problem, "it broke", T0 + PLAN_LIFE_S)
    assert engine.plan.status == "rules"


def test_rules_store_the_surplus_charge_on_arrival_and_respect_the_connection():
    devices = {"roof": pv(3.0), "b": battery(initial={"soc": 0}), "car": charger("13:00", "20:00", 30.0)}
    _, problem = posed(devices, load_kw=1, limits={"import_limit_kw": 6})
    plan = check_plan(problem, plan_by_rules(problem))
    assert plan.tracks["b"].power_kw[:4] == approx([2] * 4)
    assert plan.tracks["car"].power_kw[3:5] == approx([0, 11.04])
    assert plan.grid_kw.max() == approx(6)
    assert not plan.shortfalls


def test_first_slot_is_what_is_left_of_the_quarter():
    _, problem = posed({}, at_s=T0 + 600, load_kw=1)
    assert solve_plan(problem).cost == approx((24 - 1 / 6) * 0.2)


def test_what_the_solver_prints_never_reaches_standard_output():
    script = "import ctypes\nfrom controller.planning.solver_output import stdout_silenced\nprint('{', end='')\n"
    script += "with stdout_silenced():\n    ctypes.CDLL(None).printf(b'noise')\nprint('}')"
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "{}\n"


def test_solver_whose_daemon_is_gone_ends_without_a_word():
    pipe = subprocess.PIPE
    with subprocess.Popen(WORKER, stdin=pipe, stdout=pipe, stderr=pipe) as solver:
        solver.stdout.close()
        solver.stdin.write(pickle.dumps(("solve_plan", (posed({"b": battery()})[1],))))
        solver.stdin.close()
        assert solver.stderr.read() == b""
