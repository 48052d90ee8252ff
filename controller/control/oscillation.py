"""Notices a control loop that oscillates, and has it follow the meter more slowly."""

import math
from collections import deque
from collections.abc import Mapping
from itertools import pairwise

import structlog

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.control.step import Setpoint
from controller.domain.clock import DAY_S
from controller.site.model import Site

log = structlog.get_logger()

_SMOOTHING_S = (0.0, 20.0, 60.0)
"""For each step of backing off."""
_MIN_SWING_KW = 0.5
_MIN_SWING_SHARE = 0.1  # of the steered devices' ratings
_SWINGS = 6
_LONGEST_SWING_S = 120.0
_UNEVEN_PERIODS, _UNEVEN_SWINGS = 1.25, 2.0
"""An oscillation's periods, and its swings up and down, differ by less than these factors. A household's do not."""
_POLL_S = 1.0
_FIRST_RETRY_S = 600.0


class OscillationGuard:
    """Watches the sum of the quick devices' setpoints for regular swings that neither sun nor orders explain.

    A load that pulses, such as a hob, looks the same. Chasing it through a late meter does no good either.
    """

    def __init__(self, site: Site, assets: Mapping[str, Asset]) -> None:
        self._plants = [name for name, asset in assets.items() if asset.generation]
        self._steered = [n for n, asset in assets.items() if asset.storage or (asset.is_fast and not asset.generation)]
        rated_kw = sum(site.devices[name].rated_kw or 0.0 for name in self._steered)
        self._min_swing_kw = max(_MIN_SWING_KW, _MIN_SWING_SHARE * rated_kw)
        self._level = 0
        self._retry_s = _FIRST_RETRY_S
        self._backed_off_s = -math.inf
        self._turns_s: deque[float] = deque(maxlen=_SWINGS)
        self._direction = 1.0
        self._furthest: tuple[float, float] | None = None
        """The setpoint at the far end of the present swing, and what sun and orders asked for then."""

    @property
    def smoothing_s(self) -> float:
        """The time constant with which the loop is to follow the load. Zero while all is well."""
        return _SMOOTHING_S[self._level]

    def see(
        self, monotonic_s: float, setpoints: Mapping[str, Setpoint], states: Mapping[str, State], ordered_kw: float
    ) -> None:
        setpoint_kw = sum(setpoints[name].power_kw for name in self._steered if name in setpoints)
        sun_kw = -sum(states[name].power_kw for name in self._plants if name in states)
        if self._has_turned(setpoint_kw, sun_kw + ordered_kw):
            self._turns_s.append(monotonic_s)
            if self._is_regular():
                self._back_off(monotonic_s)
        if self._level and monotonic_s - self._backed_off_s > self._retry_s:
            # If the cause is still there, the next try comes later.
            self._level, self._retry_s = 0, min(4 * self._retry_s, DAY_S)
            log.info("control_speed_restored")
        elif monotonic_s - self._backed_off_s > 2 * self._retry_s:
            self._retry_s = _FIRST_RETRY_S

    def _has_turned(self, setpoint_kw: float, explained_kw: float) -> bool:
        furthest_kw, then_kw = self._furthest or (setpoint_kw, explained_kw)
        back_kw = self._direction * (furthest_kw - setpoint_kw)
        if 0 < back_kw < self._min_swing_kw:
            return False
        self._furthest = setpoint_kw, explained_kw
        if back_kw <= 0:
            return False
        self._direction = -self._direction
        return abs(explained_kw - then_kw) < back_kw / 2

    def _is_regular(self) -> bool:
        if len(self._turns_s) < _SWINGS:
            return False
        swings_s = [later - earlier for earlier, later in pairwise(self._turns_s)]
        periods_s = [there + back for there, back in pairwise(swings_s)]
        has_even_swings = max(swings_s) <= min(_UNEVEN_SWINGS * min(swings_s) + _POLL_S, _LONGEST_SWING_S)
        return has_even_swings and max(periods_s) <= _UNEVEN_PERIODS * min(periods_s) + _POLL_S

    def _back_off(self, monotonic_s: float) -> None:
        self._level = min(self._level + 1, len(_SMOOTHING_S) - 1)
        self._backed_off_s = monotonic_s
        self._turns_s.clear()
        log.warning("control_oscillates", smoothing_s=self.smoothing_s)
