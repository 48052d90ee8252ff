"""What the meter should read at an instant, from the plan and from what was promised."""

import math

from controller.control.allocation import Goal, SunFollowers
from controller.domain.plan import Plan

SELF_CONSUMPTION = Goal(0.0, 0.0, "self-consumption", {})
_NOTHING_KW = 0.01


def goal_at(
    at_s: float,
    plan: Plan | None,
    promised_kw: float | None,
    *,
    keeps_baseline: bool,
    metered: frozenset[str] = frozenset(),
) -> Goal:
    """`promised_kw` is the baseline plus what is ordered, while an order or an award is in force.

    A site that `keeps_baseline` holds its planned power at all times, so that the baseline it
    publishes is what it really does. Any other site only avoids crossing zero against the plan.
    """
    slot = None if plan is None else plan.slot_at(at_s)
    if plan and slot is not None and promised_kw is None and plan.is_ordered[slot]:
        promised_kw = plan.baseline_kw.item(slot)  # its order has ended or was cancelled since
    if plan is None or slot is None or plan.status == "rules":
        if promised_kw is None:
            return SELF_CONSUMPTION
        return Goal(promised_kw, promised_kw, "reserve", {}, is_firm=True, metered=metered)
    planned_kw = {name: track.power_kw.item(slot) for name, track in plan.tracks.items()}
    curtails = plan.curtailed_kw.item(slot) > _NOTHING_KW
    # Unless the plan holds it back, PV gives what it has, also beyond its forecast.
    planned_kw.update({name: -math.inf for name, kw in plan.sun_kw.items() if planned_kw[name] + kw[slot] < 1e-3})
    is_exact = keeps_baseline or curtails or promised_kw is not None
    nets_kw = plan.net_kw if len(plan.net_kw) > 1 and not (metered and is_exact) else {}
    own_kw = {name: _band(net_kw.item(slot), is_exact=is_exact) for name, net_kw in nets_kw.items()}
    if promised_kw is not None:
        return Goal(promised_kw, promised_kw, "reserve", planned_kw, is_firm=True, own_kw=own_kw, metered=metered)
    if metered and keeps_baseline:
        settlement_kw = plan.settlement_kw.item(slot)
        return Goal(settlement_kw, settlement_kw, "baseline", planned_kw, metered=metered)
    low_kw, high_kw = _band(plan.grid_kw.item(slot), is_exact=is_exact)
    if own_kw and not plan.shares and not is_exact:  # nothing is gained by covering for a neighbour
        low_kw, high_kw = -math.inf, math.inf
    helping_pv = frozenset(name for name, costs in plan.export_costs.items() if curtails or costs[slot])
    reason = "baseline" if keeps_baseline else "self-consumption"
    return Goal(low_kw, high_kw, reason, planned_kw, helping_pv=helping_pv, own_kw=own_kw)


def sun_followers(plan: Plan, at_s: float) -> SunFollowers | None:
    """None where the plan has none, or holds PV back itself."""
    slot = plan.slot_at(at_s)
    if slot is None or plan.status == "rules" or plan.curtailed_kw.item(slot) > _NOTHING_KW:
        return None
    give_way = frozenset(name for name, slots in plan.gives_way.items() if slots[slot])
    take_more = frozenset(name for name, slots in plan.takes_surplus.items() if slots[slot])
    if not (give_way or take_more):
        return None
    return SunFollowers(give_way, take_more, {name: net_kw.item(slot) for name, net_kw in plan.net_kw.items()})


def _band(planned_kw: float, *, is_exact: bool) -> tuple[float, float]:
    """The planned power itself, or else everything on its side of zero."""
    if is_exact or abs(planned_kw) < _NOTHING_KW:
        return planned_kw, planned_kw
    return (0.0, math.inf) if planned_kw > 0 else (-math.inf, 0.0)
