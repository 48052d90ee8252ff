"""Notices a plan that no longer fits, so that a new one need not wait for the next quarter-hour."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.control.observations import ObservationAggregator
from controller.domain.clock import HOUR_S
from controller.domain.plan import Plan
from controller.engine.expectations import Expectations

_SETTLED_S = 240.0  # after a plan or a slot has begun. It also limits how often plans are made.
_LAST_S = 120.0  # of a slot, in which the next plan is near anyway
_SOC_ERROR = 0.05
_ERROR_KW = 1.0
_ERROR_SHARE = 0.3  # of load and sun together


class PlanWatch:
    """Compares the plan in force with the time, with the load and the sun, and with the batteries' charge."""

    def __init__(
        self, assets: Mapping[str, Asset], expectations: Expectations, observer: ObservationAggregator
    ) -> None:
        self._assets, self._expectations, self._observer = assets, expectations, observer
        self._expired: Plan | None = None
        self._drifted: Plan | None = None

    def has_just_failed(self, plan: Plan | None, now_s: float, states: Mapping[str, State]) -> bool:
        """True once for a plan that the site has drifted from, and once for a plan that the time lies outside of."""
        if plan is None or plan is self._expired:
            return False
        if (slot := plan.slot_at(now_s)) is None:
            self._expired = plan
            return True
        left_s = plan.edges_s.item(slot + 1) - now_s
        is_time = now_s >= plan.edges_s.item(slot) + _SETTLED_S and left_s >= _LAST_S
        if plan is self._drifted or plan.status == "rules" or not is_time:
            return False
        if self._is_forecast_wrong(now_s) or self._is_soc_off(plan, slot, left_s, states):
            self._drifted = plan
        return plan is self._drifted

    def _is_forecast_wrong(self, now_s: float) -> bool:
        expected_kw = self._expectations.values(now_s)
        error_kw = size_kw = 0.0
        for name, measured_kw in self._observer.latest_kw.items():
            is_sun = name in self._assets
            error_kw += (measured_kw - expected_kw[name]) * (-1 if is_sun else 1)
            size_kw += abs(expected_kw[name])
        return abs(error_kw) > max(_ERROR_KW, _ERROR_SHARE * size_kw)

    def _is_soc_off(self, plan: Plan, slot: int, left_s: float, states: Mapping[str, State]) -> bool:
        """Whether the planned power would end this slot far from the planned SOC."""
        error_kwh = capacity_kwh = 0.0
        for name, track in plan.tracks.items():
            asset = self._assets[name]
            if asset.storage and name in states and track.level is not None:
                end_soc = asset.next_level(asset.level(states[name]), track.power_kw.item(slot), left_s / HOUR_S, 0.0)
                error_kwh += abs(end_soc - track.level.item(slot)) * asset.storage.capacity_kwh
                capacity_kwh += asset.storage.capacity_kwh
        return error_kwh > _SOC_ERROR * capacity_kwh
