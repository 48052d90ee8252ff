"""What the meter should read at an instant, given all that the site has planned, offered and sold."""

from collections.abc import Mapping
from dataclasses import replace

from controller.assets.base import Asset
from controller.control.allocation import Goal
from controller.control.goals import goal_at, sun_followers
from controller.control.peak import PeakLog
from controller.control.step import LEAD_S
from controller.domain.clock import slot_of
from controller.domain.plan import Plan
from controller.markets.reserves.position import ReservePosition


def meter_goal(
    now_s: float, plan: Plan | None, position: ReservePosition, assets: Mapping[str, Asset], peak: PeakLog | None
) -> Goal:
    has_a_buyer = position.has_a_buyer(now_s)
    is_agreed = position.baseline.is_frozen(slot_of(now_s), now_s, has_gate=False)
    keeps_baseline = position.publishes_a_schedule and (has_a_buyer or is_agreed)
    metered = frozenset(position.rules.metered)
    goal = goal_at(now_s, plan, position.promised_kw(now_s), keeps_baseline=keeps_baseline, metered=metered)
    if plan is None and (slot := position.baseline.slots.get(slot_of(now_s))):
        # PV gives what it has, and the others start from their shares of the baseline.
        plants = {name for name, asset in assets.items() if asset.generation}
        goal = replace(goal, planned_kw={name: kw for name, kw in slot.device_kw.items() if name not in plants})
    if goal.is_firm:
        ordered_kw = position.ordered_kw(now_s)
        lead_kw = position.ordered_kw(now_s + LEAD_S) - ordered_kw
        return replace(goal, ordered_kw=ordered_kw, lead_kw=lead_kw, lasting_kw=position.lasting_kw(now_s))
    if plan is None or plan.status == "rules":
        return goal
    # Where the plan keeps room in the devices for calls, they must stay where it has them.
    holds_room = is_agreed or (has_a_buyer and position.rules.is_binding)
    if not holds_room and (sun := sun_followers(plan, now_s)):
        goal = replace(goal, sun=sun)
    return replace(goal, peak_kw=peak.cap_kw(now_s, plan.peak_kw or 0.0)) if peak else goal
