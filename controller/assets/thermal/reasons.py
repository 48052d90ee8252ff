"""Why a plan heats or cools, or waits."""

from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.assets.thermal.comfort import Comfort
from controller.domain.plan import Trajectory

_SAME_C = 0.05


def explain_thermal(context: PlanContext, track: Trajectory, comfort: Comfort, sign: float, max_kw: float) -> list[str]:
    """`sign` is −1 for cooling."""
    assert track.level is not None
    verb = "heating" if sign > 0 else "cooling"
    low_c, wanted_c, _ = comfort.at_ends(context.plan.edges_s)
    ahead_c, margin_c = (sign * track.level - wanted_c).tolist(), (sign * track.level - low_c).tolist()
    dearer = context.dearer_later(track.power_kw < max_kw - RUNNING_KW)
    cheaper = context.cheaper_later(track.power_kw > RUNNING_KW)

    def reason(slot: int, power_kw: float, temperature_c: float) -> str:
        if power_kw > RUNNING_KW:
            if ahead_c[slot] > _SAME_C:
                return f"{verb} ahead: {context.why_now(slot, dearer[slot]) or 'for what is needed later'}"
            if margin_c[slot] < _SAME_C:
                return f"{verb}: keeping to the comfort band at {temperature_c:.1f} °C"
            return f"{verb}: towards {temperature_c - sign * ahead_c[slot]:.1f} °C"
        if (later := cheaper[slot]) is not None:
            return f"waiting: {context.compared(slot, later)}"
        if (bound := context.import_bound[slot]) and ahead_c[slot] < 0:
            return f"waiting: {bound}"
        return f"idle: {temperature_c:.1f} °C is enough"

    return list(map(reason, range(len(dearer)), track.power_kw.tolist(), track.level.tolist()))
