"""What the meter should read at an instant, from the plan and from what was promised."""

import math

from controller.control.allocation import Goal
from controller.planning.plan import Plan

SELF_CONSUMPTION = Goal(0.0, 0.0, "self-consumption", {})
_NOTHING_KW = 0.01


def goal_at(at_s: float, plan: Plan | None, promised_kw: float | None, *, keeps_baseline: bool) -> Goal:
    """`promised_kw` is the baseline plus what is ordered, while an order or an award is in force.

    A site that `keeps_baseline` holds its planned power at all times, so that the baseline it
    publishes is what it really does. Any other site only avoids crossing zero against the plan.
    """
    slot = None if plan is None or plan.status == "rules" else plan.slot_at(at_s)
    if plan is None or slot is None:
        return SELF_CONSUMPTION if promised_kw is None else Goal(promised_kw, promised_kw, "reserve", {}, True)
    planned_kw = {name: float(track.power_kw[slot]) for name, track in plan.tracks.items()}
    curtails = bool(plan.curtailed_kw[slot] > _NOTHING_KW)
    if not curtails:  # then PV gives what it has, also beyond its forecast
        planned_kw.update(dict.fromkeys(plan.pv, -math.inf))
    if promised_kw is None and plan.is_ordered[slot]:  # its order has ended or was cancelled since
        promised_kw = float(plan.baseline_kw[slot])
    if promised_kw is not None:
        return Goal(promised_kw, promised_kw, "reserve", planned_kw, True)
    grid_kw = float(plan.grid_kw[slot])
    if keeps_baseline or curtails or abs(grid_kw) < _NOTHING_KW:
        return Goal(grid_kw, grid_kw, "baseline", planned_kw, curtails=curtails)
    low_kw, high_kw = (0.0, math.inf) if grid_kw > 0 else (-math.inf, 0.0)
    return Goal(low_kw, high_kw, "self-consumption", planned_kw)
