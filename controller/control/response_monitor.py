"""Notices devices that take a command and do not do it."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.control.step import ControlMemory
from drivers.signals import Reading

_GRACE_S = 30.0
_MIN_MISS_KW = 0.3
_MISSED_SHARE = 0.75  # less than this is a taper or a ramp, which the other devices simply make up
_RETRY_S = 3600.0  # a device that has been asked for nothing since gets another chance after this


class ResponseMonitor:
    """Compares each device's power with its setpoint, and lists the devices that stay far from it."""

    def __init__(self, assets: Mapping[str, Asset]) -> None:
        self._assets = assets
        self._missed_since_s: dict[str, float] = {}
        self._faults: dict[str, tuple[float, str]] = {}
        """When each device was last seen not to follow, and the words for its first miss."""
        self.non_responding: dict[str, str] = {}
        """What is wrong with each. They are still commanded, but nothing is promised on them."""

    def update(
        self, now_s: float, states: Mapping[str, State], readings: Mapping[str, Reading], memory: ControlMemory
    ) -> bool:
        """Returns whether the set of non-responding devices has changed."""
        for name, state in states.items():
            asset, asked_kw = self._assets[name], memory.asked_kw(name)
            if asked_kw is None or not asset.must_follow(state, asked_kw):
                self._missed_since_s.pop(name, None)
                continue
            size_kw = max(abs(asked_kw), abs(state.power_kw))
            if abs(asked_kw - state.power_kw) <= max(_MIN_MISS_KW, _MISSED_SHARE * size_kw):
                self._missed_since_s.pop(name, None)
                if size_kw > 2 * _MIN_MISS_KW:  # resting proves nothing
                    self._faults.pop(name, None)
            # By the reading's own time: one that only grows old shows no lasting miss.
            elif state.at_s - self._missed_since_s.setdefault(name, now_s) > _GRACE_S + 6 * asset.reaction_s:
                words = f"asked for {asked_kw:.1f} kW, it stays at {state.power_kw + 0.0:.1f} kW"
                _, first_words = self._faults.get(name, (now_s, words))
                self._faults[name] = now_s, first_words
        self._faults = {name: (at_s, why) for name, (at_s, why) in self._faults.items() if now_s - at_s < _RETRY_S}
        non_responding = {name: words for name, (_, words) in self._faults.items() if name in states}
        non_responding |= {name: "it keeps dropping its setpoint" for name in states if not readings[name].is_obeying}
        has_changed = non_responding.keys() != self.non_responding.keys()
        self.non_responding = non_responding
        return has_changed
