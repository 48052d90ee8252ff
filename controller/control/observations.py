"""Averages what the devices show of the load, the sun and the hot water, for the forecasts to learn."""

import math
from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.domain.clock import SLOT_S, slot_of
from controller.series.forecasts import Observation

_LATEST_S = 120.0  # "now" is this long, so that a kettle does not set the next hour's forecast
_MIN_SEEN_S = SLOT_S / 3


class ObservationAggregator:
    """Turns each tick's powers into quarter-hour means, and into a smoothed present value."""

    def __init__(self, assets: Mapping[str, Asset], max_step_s: float) -> None:
        self._assets, self._max_step_s = assets, max_step_s
        self.latest_kw: dict[str, float] = {}
        """The loads, and the power that each PV plant has available."""
        self._at_s = -math.inf
        self._present_kw: dict[str, float] = {}
        self._states: Mapping[str, State] = {}
        self._sums: dict[str, tuple[float, float]] = {}
        """By series: the kJ and the seconds that have been seen of this quarter-hour."""

    def see(
        self,
        now_s: float,
        loads_kw: Mapping[str, float],
        states: Mapping[str, State],
        clipped_kw: Mapping[str, float] | None = None,
    ) -> list[Observation]:
        """`loads_kw` goes by the names of series. Returns the means of a quarter-hour once it is over.

        `clipped_kw` has the forecast of each plant whose inverter is at its limit. What it shows cannot refute that.
        """
        passed_s = now_s - self._at_s
        slot_s = slot_of(max(self._at_s, 0.0))
        if 0 <= passed_s <= self._max_step_s:
            for name, power_kw in self._present_kw.items():
                self._add(name, power_kw * passed_s, passed_s)
            for name in states.keys() & self._states.keys():
                before, after = self._states[name], states[name]
                if (drawn_kj := self._assets[name].drawn_kj(before, after)) is not None:
                    self._add(name, drawn_kj, after.at_s - before.at_s)

        present_kw = {
            name: pv.available_kw(state) for name, state in states.items() if (pv := self._assets[name].generation)
        }
        present_kw |= {name: max(present_kw[name], kw) for name, kw in (clipped_kw or {}).items() if name in present_kw}
        present_kw |= loads_kw
        kept = math.exp(-abs(passed_s) / _LATEST_S)
        self.latest_kw = {name: kw + (self.latest_kw.get(name, kw) - kw) * kept for name, kw in present_kw.items()}
        self._at_s, self._present_kw, self._states = now_s, present_kw, states

        if slot_of(now_s) == slot_s:
            return []
        sums, self._sums = self._sums, {}
        return [Observation(name, slot_s, kj / s) for name, (kj, s) in sums.items() if s >= _MIN_SEEN_S]

    def _add(self, name: str, kj: float, seconds: float) -> None:
        total_kj, total_s = self._sums.get(name, (0.0, 0.0))
        self._sums[name] = total_kj + kj, total_s + seconds
