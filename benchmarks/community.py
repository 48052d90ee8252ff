"""Generated communities of 15, 50 and 150 homes: time, distance from the bound, and how both grow.

    python -m benchmarks.community

The bound is the optimum of the whole site's relaxation, in one LP at full resolution. A plan is
scored by that same objective: energy, wear, what is left in the batteries, and comfort.
"""

import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from statistics import median

from benchmarks.figures import Figure, report
from benchmarks.homes import community
from controller.domain.plan import Plan
from controller.engine.engine import Engine
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem
from controller.planning.search import SCALE, objective
from controller.planning.solve import solve_checked
from controller.planning.solvers import solve_integer

HOURS = (18, 11, 2)
"""When the plans start. The first is also compared with the bound for 150 homes, which takes a minute."""
_LIMIT_S = 3600.0


def posed(homes: int, hour: int) -> Problem:
    engine, at_s = Engine(community(homes)), datetime(2026, 3, 3, hour, tzinfo=UTC).timestamp()
    return engine.problem(at_s, states=engine.start_from_initial(at_s))


def relaxed_bound(problem: Problem) -> float:
    return _optimum(SiteModel(problem))


def objective_of(problem: Problem, plan: Plan) -> float:
    site = SiteModel(replace(problem))
    for name, block in site.blocks.items():
        site.model.require(block.power >= plan.tracks[name].power_kw - 1e-6)
        site.model.require(block.power <= plan.tracks[name].power_kw + 1e-6)
    return _optimum(site)


def _optimum(site: SiteModel) -> float:
    """No binaries have been added, so this is the relaxation. HiGHS is the quicker on an LP this large."""
    price = site.problem.price
    return solve_integer(site.model, objective(site.model, price), _LIMIT_S, 0.0, None).objective * price / SCALE


def timed(homes: int) -> tuple[list[Plan], float]:
    """In a process of its own, so that its peak memory, with its second process's, is this size's alone."""
    solve_checked(posed(1, 0))
    plans = [solve_checked(posed(homes, hour)) for hour in HOURS]
    return plans, sum(
        resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    ) / 1000


def main() -> int:
    figures, seconds, megabytes = [], {}, {}
    runs = {}
    for homes in (15, 50, 150):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            runs[homes], megabytes[homes] = pool.submit(timed, homes).result()
        seconds[homes] = median(plan.seconds for plan in runs[homes])
    for homes, limit_s in ((50, 2), (150, 10)):
        figures.append(
            Figure(f"{homes} homes: slowest plan", max(p.seconds for p in runs[homes]), "s", at_most=limit_s)
        )
        figures.append(Figure(f"{homes} homes: shortfalls", sum(len(p.shortfalls) for p in runs[homes]), ""))
        for hour, plan in list(zip(HOURS, runs[homes], strict=True))[: 1 if homes > 50 else None]:
            above = objective_of(problem := posed(homes, hour), plan) / relaxed_bound(problem) - 1
            figures.append(Figure(f"{homes} homes from {hour}:00: above the bound", 100 * above, "%", at_most=1))
    figures.append(Figure("150 against 15 homes: time", seconds[150] / seconds[15], "times", at_most=20))
    figures.append(Figure("150 against 15 homes: peak memory", megabytes[150] / megabytes[15], "times", at_most=10))
    figures.append(Figure("150 homes: peak memory", megabytes[150], "MB"))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
