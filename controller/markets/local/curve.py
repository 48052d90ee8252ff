"""A site's bid curve, by the two stages of Rodrigues et al. (2024). It runs in the solver process."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.domain.commitments import Direction
from controller.domain.plan import PlanError, Trajectory
from controller.markets.local.breakpoints import trace
from controller.markets.local.request import Curve, CurvePoint, CurveRequest
from controller.markets.local.stage_one import StageOne
from controller.markets.local.stage_two import JUST_ABOVE, StageTwo
from controller.planning.decomposition import Decomposition
from controller.planning.problem import Problem
from controller.planning.solve import solve_plan, solve_whole
from controller.site.network import ROOT

_SOLVES, _GROUP_SOLVES = 60, 10  # in each direction
_WHOLE_UP_TO = 24  # devices
_GROUP_DEVICES = 8
_MAX_POINTS = 40


def make_curve(request: CurveRequest) -> Curve:
    """Raises PlanError if no baseline is found. What cannot be solved after that is not offered."""
    problem = request.problem
    deadline_s = time.monotonic() + problem.limit_s
    if not problem.assets:
        return Curve(problem.plan("optimal", {}, {}).settlement_kw, {}, [])
    groups, tracks = _groups(problem)
    baselines_by_s = _turn(deadline_s, 2)
    stages = [StageOne(group, _turn(baselines_by_s, (len(groups) - n) / 2)) for n, group in enumerate(groups)]
    tracks |= {name: track for stage in stages for name, track in stage.plan.tracks.items()}

    sides: dict[Direction, list[list[CurvePoint]]] = {direction: [] for direction in Direction}
    accuracy_kwh = dict.fromkeys(Direction, 0.0)
    warnings = []
    turns = [(stage, direction) for stage in stages for direction in Direction]
    for done, (stage, direction) in enumerate(turns):
        share = len(stage.problem.assets) / sum(len(group.assets) for group in groups)
        second = StageTwo(stage, replace(request, tolerance_kwh=share * request.tolerance_kwh), direction)
        try:
            solves = _SOLVES if len(groups) == 1 else _GROUP_SOLVES
            points, unfound_kwh = trace(second, solves, _turn(deadline_s, len(turns) - done))
        except PlanError as error:
            warnings.append(f"{direction.value}: some or all is left out, since {error}; raise control.solve_limit_s")
            continue
        sides[direction].append(points)
        accuracy_kwh[direction] += unfound_kwh
    if len(groups) > 1:
        warnings.append(f"the curve is the sum of {len(groups)} groups of members, so it may offer less than the whole")
    points = []
    for direction, parts in sides.items():
        if len(groups) > 1:
            side, thinned_kwh = _summed(parts, problem.price)
            points += side
            accuracy_kwh[direction] += thinned_kwh
        elif parts:
            points += parts[0]
    return Curve(
        baseline_kw=problem.plan("feasible", tracks, {}).settlement_kw,
        device_kw={name: track.power_kw for name, track in tracks.items()},
        points=points,
        accuracy_kwh=max(accuracy_kwh.values()),
        warnings=list(dict.fromkeys(warnings)),
    )


def _turn(deadline_s: float, turns: float) -> float:
    """The end of the first of so many equal shares of the time that is left."""
    return time.monotonic() + (deadline_s - time.monotonic()) / max(turns, 1.0)


def _groups(problem: Problem) -> tuple[list[Problem], dict[str, Trajectory]]:
    """A large community as small ones, each with its share of the load, the sun, the connections and the promises.

    The devices that belong to nobody then keep to the plan. Their tracks are returned too.
    """
    if len(problem.assets) <= _WHOLE_UP_TO or len(problem.owners - {ROOT}) < 2:
        return [problem], {}
    root, tracks = problem.network.nodes[ROOT], {}
    if common := [name for name in root.devices if name in problem.assets]:
        planned = solve_plan(replace(problem, limit_s=problem.limit_s / 3)).tracks
        tracks = {name: planned[name] for name in common}
        obligations = problem.obligations
        load_kw = sum((track.power_kw for track in tracks.values()), problem.outlook[root.load])
        settlement_kw = sum(track.power_kw for name, track in tracks.items() if name in obligations.metered)
        shares_kw = {name: kw for name, kw in obligations.device_baseline_kw.items() if name not in tracks}
        baseline_kw = obligations.baseline_kw - settlement_kw
        problem = replace(
            problem,
            assets={name: asset for name, asset in problem.assets.items() if name not in tracks},
            outlook=replace(problem.outlook, series={**problem.outlook.series, root.load: load_kw}),
            obligations=replace(obligations, baseline_kw=baseline_kw, device_baseline_kw=shares_kw),
        )
    decomposition = Decomposition(problem, solve_whole)
    members = decomposition.members_by_energy()
    count = min(math.ceil(len(problem.assets) / _GROUP_DEVICES), len(members))
    return [decomposition.subproblem(tuple(members[first::count]), []) for first in range(count)], tracks


def _summed(parts: Sequence[Sequence[CurvePoint]], scale: float) -> tuple[list[CurvePoint], float]:
    """The groups' curves added at every price. Also returns the most that is lost by keeping only some points."""
    reached: dict[int, CurvePoint] = {}
    points: list[CurvePoint] = []
    for number, step in sorted(((n, p) for n, part in enumerate(parts) for p in part), key=lambda s: s[1].price):
        reached[number] = step
        if points and step.price <= points[-1].price + JUST_ABOVE * scale:
            points.pop()
        taken = list(reached.values())
        energy_kwh, cost = sum(p.energy_kwh for p in taken), sum(p.cost for p in taken)
        moved_kw = sum(p.moved_kw for p in taken[1:]) + taken[0].moved_kw
        points.append(CurvePoint(step.direction, step.price, energy_kwh, cost, moved_kw, {}))
    if not points:
        return [], 0.0
    energies_kwh = np.array([0.0, *(point.energy_kwh for point in points)])
    added_kwh = np.diff(energies_kwh)
    added_kwh[-1] = np.inf  # the largest steps are kept, and always the last
    kept = np.sort(np.argsort(-added_kwh, kind="stable")[:_MAX_POINTS])
    lost_kwh = energies_kwh[kept] - energies_kwh[np.append(0, kept[:-1] + 1)]
    return [points[index] for index in kept], float(lost_kwh.max())
