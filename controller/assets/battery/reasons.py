"""Why a plan charges, discharges or rests a battery."""

import numpy as np

from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.domain.plan import Trajectory

_AT_LIMIT_SOC = 1e-3


def explain_battery(context: PlanContext, track: Trajectory, floor_soc: float, ceiling_soc: float) -> list[str]:
    assert track.level is not None
    dearer = context.dearer_later(track.power_kw < -RUNNING_KW)
    cheaper = context.cheaper_later(track.power_kw > RUNNING_KW)
    will_hold = np.cumsum(context.is_held[::-1])[::-1] > 0  # in this slot or a later one

    def reason(slot: int, power_kw: float, soc: float) -> str:
        if power_kw > RUNNING_KW:
            otherwise = "for an award" if will_hold[slot] else f"{context.buy_words[slot]} now, for later use"
            return f"charging: {context.why_now(slot, dearer[slot]) or otherwise}"
        if power_kw < -RUNNING_KW:
            return f"discharging: {_why_discharge(context, slot, cheaper[slot])}"
        if soc <= floor_soc + _AT_LIMIT_SOC:
            return f"resting: at its lowest charge of {100 * soc:.0f} %"
        if soc >= ceiling_soc - _AT_LIMIT_SOC:
            return f"resting: at its highest charge of {100 * soc:.0f} %"
        if context.is_held[slot]:
            return "resting: holding reserve for an award"
        if (later := dearer[slot]) is None:
            return "resting: no gain would cover wear and losses"
        return f"waiting: {context.compared(slot, later)}"

    return list(map(reason, range(len(dearer)), track.power_kw.tolist(), track.level.tolist()))


def _why_discharge(context: PlanContext, slot: int, cheaper: int | None) -> str:
    if bound := context.import_bound[slot]:
        return f"keeping within {bound}"
    if not context.imports[slot]:
        return f"selling at {context.sell_words[slot]}"
    return f"saving {context.buy_words[slot]}" if cheaper is None else context.compared(slot, cheaper)
