"""Notices devices that take a command and do not do it."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.control.step import ControlMemory
from drivers.signals import Reading

_GRACE_S = 30.0
_MIN_MISS_KW = 0.3
_MISSED_SHARE = 0.75  # less than this is a taper or a ramp, which the other devices simply make up
_PARDON_S = 3600.0  # a device that has been asked for nothing since gets another chance after this


class ResponseMonitor:
    def __init__(self, assets: Mapping[str, Asset]) -> None:
        self._assets = assets
        self._missed_since_s: dict[str, float] = {}
        self._strayed: dict[str, tuple[float, str]] = {}
        self.non_responding: dict[str, str] = {}
        """What is wrong with each. They are still commanded, but nothing is promised on them."""

    def update(
        self, now_s: float, states: Mapping[str, State], readings: Mapping[str, Reading], memory: ControlMemory
    ) -> bool:
        """Returns whether the strays have changed."""
        for name, state in states.items():
            asset, asked_kw = self._assets[name], memory.asked_kw(name)
            if asked_kw is None or not asset.must_follow(state, asked_kw):
                self._missed_since_s.pop(name, None)
                continue
            size_kw = max(abs(asked_kw), abs(state.power_kw))
            if abs(asked_kw - state.power_kw) <= max(_MIN_MISS_KW, _MISSED_SHARE * size_kw):
                self._missed_since_s.pop(name, None)
                if size_kw > 2 * _MIN_MISS_KW:  # resting proves nothing
                    self._strayed.pop(name, None)
            # By the reading's own time: one that only grows old shows no lasting miss.
            elif state.at_s - self._missed_since_s.setdefault(name, now_s) > _GRACE_S + 6 * asset.reaction_s:
                first_words = f"asked for {asked_kw:.1f} kW, it stays at {state.power_kw + 0.0:.1f} kW"
                self._strayed[name] = now_s, self._strayed.get(name, (now_s, first_words))[1]
        if self._strayed:
            self._strayed = {name: entry for name, entry in self._strayed.items() if now_s - entry[0] < _PARDON_S}
        non_responding = {name: words for name, (_, words) in self._strayed.items() if name in states}
        non_responding |= {name: "it keeps dropping its setpoint" for name in states if not readings[name].is_obeying}
        has_changed, self.non_responding = non_responding.keys() != self.non_responding.keys(), non_responding
        return has_changed
