"""Checks a plan against the problem by plain arithmetic, trusting neither the solver nor the MIP's constraints.

It shares each asset's bounds and coefficients with the MIP, so it cannot find a wrong one.
"""

from collections.abc import Mapping

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array, Mask
from controller.domain.clock import to_text
from controller.domain.plan import Plan, PlanError, Trajectory
from controller.planning.inverters import silent_sun_kw
from controller.planning.problem import Problem
from controller.site.network import Node

_TOLERANCE_KW = 2e-3
_LEVEL_TOLERANCES = {"soc": 1e-4, "temperature_c": 1e-2}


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
    net_kw = problem.planned_net_kw(plan.tracks)
    total_kw = np.add.reduce(list(net_kw.values()))
    _refuse(problem, np.abs(plan.grid_kw - total_kw) > _TOLERANCE_KW, "the power does not balance")
    for name, is_exceeded in problem.exceeded_limits(plan.tracks, _TOLERANCE_KW).items():
        _refuse(problem, is_exceeded, f"a connection limit of {name} is passed")
    if not problem.is_large:  # its parts see each other's devices as balanced load, so cannot keep each phase
        _check_fuses(problem, plan)
    power_kw = {name: track.power_kw for name, track in plan.tracks.items()}
    for inverter in problem.network.inverters:
        ac_kw = sum((power_kw[name] for name in inverter.devices if name in power_kw), problem.zeros())
        _refuse(problem, np.abs(ac_kw) > inverter.ac_kw + _TOLERANCE_KW, f"the inverter {inverter.name} is overloaded")
        room_kw = ac_kw + inverter.ac_kw - silent_sun_kw(inverter, power_kw, outlook)
        for name in problem.uncurtailable(inverter):
            clipped_kw = power_kw[name] - problem.bounds[name].low_kw
            _refuse(problem, np.minimum(clipped_kw, room_kw) > _TOLERANCE_KW, f"{name} cannot be curtailed")
    for battery in problem.ruled_batteries:
        # In parts, a shared battery is planned before some members. The control loop then keeps its rules.
        if not (problem.is_large and problem.network.children[battery.node.name]):
            _refuse(problem, battery.breaches(power_kw, _TOLERANCE_KW), "a house rule is broken")
    return plan


def _check_fuses(problem: Problem, plan: Plan) -> None:
    """Load and sun may overload a phase by themselves. The devices must not add to that."""
    at_rest_kw = {name: np.clip(0.0, bounds.low_kw, bounds.high_kw) for name, bounds in problem.bounds.items()}
    planned_kw = {name: track.power_kw for name, track in plan.tracks.items()}
    sunny_kw = at_rest_kw | {name: -kw for name, kw in problem.sun_kw({}).items()}
    for node in problem.network.fused:
        # Full PV relieves an overload by import, and full curtailment one by export.
        unavoidable_kw = np.minimum(*(_overload_kw(problem, node, power_kw) for power_kw in (at_rest_kw, sunny_kw)))
        is_exceeded = _overload_kw(problem, node, planned_kw) > unavoidable_kw + 3 * _TOLERANCE_KW
        _refuse(problem, is_exceeded, f"the fuse of {node.name} is overloaded")


def _overload_kw(problem: Problem, node: Node, power_kw: Mapping[str, Array]) -> Array:
    """Summed over the three phases, with the load taken to be balanced."""
    behind = problem.network.behind(node)
    phases_kw = np.array([sum(problem.outlook[each.load] for each in behind) / 3] * 3)
    for name in (name for each in behind for name in each.devices if name in power_kw):
        phases_kw += np.outer(problem.phase_shares(name), power_kw[name])
    overload_kw: Array = (np.abs(phases_kw) - (node.fuse_kw or np.inf)).clip(0.0).sum(axis=0)
    return overload_kw


def _check_track(problem: Problem, asset: Asset, track: Trajectory) -> None:
    outlook, state, bounds = problem.outlook_of(asset.id), problem.states[asset.id], problem.bounds[asset.id]
    power_kw = track.power_kw
    is_outside = _outside(power_kw, bounds.low_kw, bounds.high_kw, _TOLERANCE_KW)
    _refuse(problem, is_outside, f"{asset.id} is beyond its power")
    if bounds.min_on_kw is not None:
        is_between = (power_kw > _TOLERANCE_KW) & (power_kw < bounds.min_on_kw - _TOLERANCE_KW)
        _refuse(problem, is_between[: problem.integer_slots], f"{asset.id} is below its least power")
    if asset.level_name is None:
        return
    if track.level is None:
        raise PlanError(f"{asset.id} has no {asset.level_name}")
    tolerance = _LEVEL_TOLERANCES[asset.level_name]
    before = np.append(asset.level(state), track.level[:-1])
    reached = asset.next_level(before, power_kw, outlook.hours, outlook[asset.disturbance_series])
    drift = np.abs(np.cumsum(track.level - reached))
    _refuse(problem, drift > tolerance, f"the {asset.level_name} of {asset.id} does not follow from its power")
    is_outside = _outside(track.level, *asset.level_limits(state, outlook), tolerance)
    _refuse(problem, is_outside, f"the {asset.level_name} of {asset.id} is beyond its limit")


def _outside(values: Array, low: Array | float, high: Array | float, tolerance: float) -> Mask:
    return (values < low - tolerance) | (values > high + tolerance)


def _refuse(problem: Problem, is_wrong: Mask, fault: str) -> None:
    if is_wrong.any():
        raise PlanError(f"{fault} in the slot from {to_text(problem.outlook.edges_s[is_wrong.argmax()])}")
