"""Why a plan charges a car, or lets it wait."""

import numpy as np

from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.domain.arrays import Array, runs_of


def explain_charger(context: PlanContext, power_kw: Array, max_kw: Array) -> list[str]:
    """`max_kw` is zero while no car is expected."""
    count = len(power_kw)
    reasons = ["idle: no car needs charging"] * count
    is_charging, is_below_max = power_kw > RUNNING_KW, power_kw < max_kw - RUNNING_KW
    for first, end in runs_of(max_kw > 0):
        is_here = (np.arange(count) >= first) & (np.arange(count) < end)
        dearer, cheaper = context.dearer_later(is_here & is_below_max), context.cheaper_later(is_here & is_charging)
        last_charging = np.flatnonzero(is_here & is_charging).max(initial=-1)
        for slot in range(first, end):
            if is_charging[slot]:
                due = f"to be ready by {context.times[end]}" if end < count else f"at {context.buy_words[slot]}"
                reasons[slot] = f"charging: {context.why_now(slot, dearer[slot]) or due}"
                if is_below_max[slot] and (bound := context.import_bound[slot]):
                    reasons[slot] += f", within {bound}"
            elif (later := cheaper[slot]) is not None:
                reasons[slot] = f"waiting: {context.compared(slot, later)}"
            elif slot < last_charging or end == count:
                reasons[slot] = f"waiting: {context.import_bound[slot] or 'a later time suits as well'}"
            else:
                reasons[slot] = "idle: the car has its energy"
    return reasons
