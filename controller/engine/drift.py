"""Whether the site has moved so far from its plan that a new one should not wait for the next quarter-hour."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.domain.clock import HOUR_S
from controller.domain.plan import Plan

_SETTLED_S = 240.0  # after a plan or a slot has begun. It also limits how often plans are made.
_LAST_S = 120.0  # of a slot, in which the next plan is near anyway
_SOC_ERROR = 0.05
_ERROR_KW = 1.0
_ERROR_SHARE = 0.3  # of load and sun together


def has_drifted(
    plan: Plan,
    now_s: float,
    assets: Mapping[str, Asset],
    states: Mapping[str, State],
    series_kw: Mapping[str, tuple[float, float]],
) -> bool:
    """`series_kw` has, for each load and each PV plant, what is measured and what the plan expected."""
    slot = plan.slot_at(now_s)
    if slot is None or plan.status == "rules":
        return False
    left_s = plan.edges_s.item(slot + 1) - now_s
    if now_s < plan.edges_s.item(slot) + _SETTLED_S or left_s < _LAST_S:
        return False
    error_kw = sum((now - then) * (-1 if name in assets else 1) for name, (now, then) in series_kw.items())
    if abs(error_kw) > max(_ERROR_KW, _ERROR_SHARE * sum(abs(then) for _, then in series_kw.values())):
        return True
    error_kwh = capacity_kwh = 0.0
    for name, track in plan.tracks.items():
        if (battery := assets[name].storage) and name in states and track.level is not None:
            soc, planned_kw = battery.soc(states[name]), track.power_kw.item(slot)
            end_soc = assets[name].next_level(soc, planned_kw, left_s / HOUR_S, 0.0)
            error_kwh += abs(end_soc - track.level.item(slot)) * battery.capacity_kwh
            capacity_kwh += battery.capacity_kwh
    return error_kwh > _SOC_ERROR * capacity_kwh
