"""Learns how late a meter is, from how long it takes to show what the devices did."""

import math
from collections import deque

from controller.control.power_history import PowerHistory

_DELAYS_S = range(17)  # a meter that averages over 10 s and is 5 s late shows some of what happened 15 s ago
_LONGEST_REFRESH_S = 10.0  # unless a longer one has been seen
_LONGEST_LAG_S = 60.0
_CLEAR_KW = 0.15  # a smaller move of the devices tells nothing
_CALM_SHARE = 0.3  # nor does one during which the load changed by more than this share of it
_RULED_OUT = 0.75
_MAX_MISFIT = 6.0
"""A delay's misfit grows by up to 1 for each move that it explains badly. The cap lets a new delay be learned soon."""
_MOVES_KEPT = 8
_POLLS_KEPT = 600


class MeterLag:
    """Keeps the delays that fit what one meter has shown. At first all of them do."""

    def __init__(self) -> None:
        self._misfits = [0.0] * len(_DELAYS_S)
        self._shortest_s, self._longest_s = _DELAYS_S[0], _DELAYS_S[-1]
        self._lags_s: deque[float] = deque(maxlen=_MOVES_KEPT)
        self._power_kw = math.nan
        self._changed_s = self._polled_s = -math.inf
        self._devices_kw: list[float] = []
        """At the latest new value, for each delay: the devices' power that the value would include."""
        self._unshown: deque[tuple[float, float]] = deque(maxlen=_POLLS_KEPT)
        """For each poll since then: its time, and how far the devices had moved without the meter showing it."""

    @property
    def seen_s(self) -> float:
        """The longest that the meter has lately taken to show a move. Zero until it has been seen to be late."""
        return max(self._lags_s, default=0.0)

    def measured_between_s(self) -> tuple[float, float]:
        """The earliest and the latest instant at which the present value may have been measured."""
        unchanged_s = min(self._polled_s - self._changed_s, max(_LONGEST_REFRESH_S, 1.25 * self.seen_s))
        # The true delay may lie between two of those that are tried.
        longest_s, shortest_s = self._longest_s + _DELAYS_S.step, max(self._shortest_s - _DELAYS_S.step, 0)
        return self._polled_s - unchanged_s - longest_s, self._polled_s - shortest_s

    def forget_devices(self) -> None:
        """The devices behind the meter are other ones now, so the next value cannot be compared with the last."""
        self._power_kw, self._devices_kw = math.nan, []

    def see(self, at_s: float, power_kw: float, devices: PowerHistory) -> None:
        """Takes in a poll. A value that repeats the last one may be an old one."""
        if power_kw != self._power_kw:
            self._see_new_value(at_s, power_kw, devices)
        else:
            moved_kw = devices.measured_kw(at_s - self._shortest_s) - self._devices_kw[self._shortest_s]
            if abs(moved_kw) > _CLEAR_KW / 2 and at_s > self._polled_s:
                self._unshown.append((at_s, moved_kw))
        self._polled_s = at_s

    def _see_new_value(self, at_s: float, power_kw: float, devices: PowerHistory) -> None:
        if devices.is_steady_since(at_s - _DELAYS_S[-1]):
            devices_kw = [devices.measured_kw(at_s)] * len(_DELAYS_S)
        else:
            devices_kw = [devices.measured_kw(at_s - delay_s) for delay_s in _DELAYS_S]
        if self._devices_kw:
            moves_kw = [now - before for now, before in zip(devices_kw, self._devices_kw, strict=True)]
            self._learn(power_kw - self._power_kw, moves_kw)
        self._power_kw, self._devices_kw = power_kw, devices_kw
        self._changed_s = at_s
        self._unshown.clear()

    def _learn(self, change_kw: float, moves_kw: list[float]) -> None:
        """`moves_kw` has, for each delay, the change that the devices alone would have made to the reading."""
        misses_kw = [abs(change_kw - move_kw) for move_kw in moves_kw]
        spread_kw, best_kw = max(moves_kw) - min(moves_kw), min(misses_kw)
        waited_s = self._shortest_s + self._overdue_s(change_kw)
        if spread_kw > _CLEAR_KW and best_kw < _CALM_SHARE * spread_kw:
            misfits = [old + (kw - best_kw) / spread_kw for old, kw in zip(self._misfits, misses_kw, strict=True)]
            least = min(misfits)
            self._misfits = [min(misfit - least, _MAX_MISFIT) for misfit in misfits]
            fitting = [delay_s for delay_s in _DELAYS_S if self._misfits[delay_s] < _RULED_OUT]
            self._shortest_s, self._longest_s = fitting[0], fitting[-1]
        if abs(change_kw) > _CLEAR_KW and best_kw < _CALM_SHARE * abs(change_kw):
            self._lags_s.append(min(max(waited_s, self._shortest_s), _LONGEST_LAG_S))

    def _overdue_s(self, change_kw: float) -> float:
        """How long the meter kept its old value after the devices had made half of the change that it now shows."""
        made_s = next((at_s for at_s, moved_kw in self._unshown if moved_kw * change_kw >= change_kw**2 / 2), None)
        return 0.0 if made_s is None else self._polled_s - made_s + _DELAYS_S.step
