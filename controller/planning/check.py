"""Checks a plan against the problem by plain arithmetic, trusting neither the solver nor the MIP's constraints.

It shares each asset's bounds and coefficients with the MIP, so it cannot find a wrong one.
"""

from collections.abc import Mapping

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array, Mask
from controller.domain.clock import to_text
from controller.domain.plan import Plan, PlanError, Trajectory
from controller.planning.problem import Problem
from controller.site.network import Node

_KW = 2e-3
_LEVEL = {"soc": 1e-4, "temperature_c": 1e-2}


def check_plan(problem: Problem, plan: object) -> Plan:
    """Returns the plan if it can be carried out, and raises PlanError if not."""
    outlook = problem.outlook
    if not isinstance(plan, Plan) or not np.array_equal(plan.edges_s, outlook.edges_s):
        raise PlanError("the answer is not a plan for this horizon")
    if plan.tracks.keys() != problem.assets.keys():
        raise PlanError("the plan is for other devices")
    arrays = [plan.grid_kw, plan.baseline_kw, plan.curtailed_kw, *(track.power_kw for track in plan.tracks.values())]
    arrays += [plan.settlement_kw, *plan.net_kw.values()]  # the baseline, and each member's goal
    arrays += [track.level for track in plan.tracks.values() if track.level is not None]
    if any(np.shape(array) != (len(outlook),) or not np.isfinite(array).all() for array in arrays):
        raise PlanError("the plan has values missing")
    for name, asset in problem.assets.items():
        _check_track(problem, asset, plan.tracks[name])
    net_kw = problem.net_kw({name: track.power_kw for name, track in plan.tracks.items()})
    total_kw = np.add.reduce(list(net_kw.values()))
    _refuse(problem, np.abs(plan.grid_kw - total_kw) > _KW, "the power does not balance")
    for name, is_passed in problem.passed_limits(plan.tracks, _KW).items():
        _refuse(problem, is_passed, f"a connection limit of {name} is passed")
    if not problem.is_large:  # whose parts see each other's devices as balanced load
        _check_fuses(problem, plan)
    return plan


def _check_fuses(problem: Problem, plan: Plan) -> None:
    """Load and sun may overload a phase by themselves. The devices must not add to that."""
    at_rest_kw = {name: np.clip(0.0, bounds.low_kw, bounds.high_kw) for name, bounds in problem.bounds.items()}
    planned_kw = {name: track.power_kw for name, track in plan.tracks.items()}
    for node in problem.network.fused:
        # With all of the sun, or none: curtailing it may be what the import needs, or the export.
        sunny_kw = at_rest_kw | {name: problem.bounds[name].low_kw for name in problem.pv}
        unavoidable_kw = np.minimum(*(_overload_kw(problem, node, power_kw) for power_kw in (at_rest_kw, sunny_kw)))
        is_passed = _overload_kw(problem, node, planned_kw) > unavoidable_kw + 3 * _KW
        _refuse(problem, is_passed, f"the fuse of {node.name} is overloaded")


def _overload_kw(problem: Problem, node: Node, power_kw: Mapping[str, Array]) -> Array:
    """Summed over the three phases, with the load taken to be balanced."""
    behind = list(problem.network.behind(node))
    phases_kw = np.array([sum(problem.outlook[each.load] for each in behind) / 3] * 3)
    for name in (name for each in behind for name in each.devices if name in power_kw):
        phases_kw += np.outer(problem.assets[name].phase_shares, power_kw[name])
    overload_kw: Array = (np.abs(phases_kw) - (node.fuse_kw or np.inf)).clip(0.0).sum(axis=0)
    return overload_kw


def _check_track(problem: Problem, asset: Asset, track: Trajectory) -> None:
    outlook, state, power_kw = problem.outlook_of(asset.id), problem.states[asset.id], track.power_kw
    bounds = problem.bounds[asset.id]
    _refuse(problem, _outside(power_kw, bounds.low_kw, bounds.high_kw, _KW), f"{asset.id} is beyond its power")
    if bounds.min_on_kw is not None:
        is_between = (power_kw > _KW) & (power_kw < bounds.min_on_kw - _KW)
        _refuse(problem, is_between[: problem.integer_slots], f"{asset.id} is below its least power")
    if asset.level_name is None:
        return
    if track.level is None:
        raise PlanError(f"{asset.id} has no {asset.level_name}")
    tolerance = _LEVEL[asset.level_name]
    reached = asset.next_level(
        np.append(asset.level(state), track.level[:-1]), power_kw, outlook.hours, outlook[asset.disturbance_series]
    )
    drift = np.abs(np.cumsum(track.level - reached))
    _refuse(problem, drift > tolerance, f"the {asset.level_name} of {asset.id} does not follow from its power")
    is_outside = _outside(track.level, *asset.level_limits(state, outlook), tolerance)
    _refuse(problem, is_outside, f"the {asset.level_name} of {asset.id} is beyond its limit")


def _outside(values: Array, low: Array | float, high: Array | float, tolerance: float) -> Mask:
    return (values < low - tolerance) | (values > high + tolerance)


def _refuse(problem: Problem, is_wrong: Mask, fault: str) -> None:
    if is_wrong.any():
        raise PlanError(f"{fault} in the slot from {to_text(problem.outlook.edges_s[is_wrong.argmax()])}")
