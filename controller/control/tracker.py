"""Keeps each device's state from its readings, and says which devices cannot be trusted."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import Span, State
from controller.control.step import ControlMemory
from drivers.signals import Reading


def is_fresh(reading: Reading, monotonic_s: float, stale_s: float) -> bool:
    return monotonic_s - reading.at_s <= stale_s + 2 * reading.period_s


class StateTracker:
    """Holds the latest state of each device, and knows which devices are silent or overridden."""

    def __init__(self, assets: dict[str, Asset], stale_s: float, saved: Mapping[str, State]) -> None:
        """It keeps each of `assets` adapted to its latest state."""
        self._assets, self._stale_s = assets, stale_s
        self.last_known = {name: state for name, state in saved.items() if name in assets}
        """Also of devices that have gone silent."""
        self.states: dict[str, State] = {}
        """Of the devices that answer."""
        self.overridden: list[str] = []
        """These answer, but an occupant has taken them over. They count as load, and have no state."""
        self._last_readings: dict[str, Reading] = {}
        for name, state in self.last_known.items():
            self.adapt(name, state)

    @property
    def silent(self) -> list[str]:
        return [name for name in self._assets if name not in self.states and name not in self.overridden]

    def adapt(self, name: str, state: State) -> None:
        """An asset is never changed in place, since a problem or another thread may hold it."""
        if store := self._assets[name].heat_store:
            self._assets[name] = store.adapted(state)

    def amend(self, name: str, state: State) -> None:
        """Take in what was told rather than measured. A silent device stays silent."""
        self.last_known[name] = state
        self.adapt(name, state)
        if name in self.states:
            self.states = {**self.states, name: state}

    def update(
        self,
        now_s: float,
        monotonic_s: float,
        readings: Mapping[str, Reading],
        spans: Mapping[str, Span],
        memory: ControlMemory,
    ) -> bool:
        """Returns whether something happened that calls for a new plan."""
        fresh = {name: r for name, r in readings.items() if is_fresh(r, monotonic_s, self._stale_s)}
        self.overridden = [name for name, r in fresh.items() if r.is_overridden and name in self._assets]
        states, has_changed = {}, False
        for name, asset in self._assets.items():
            reading, before = fresh.get(name), self.last_known.get(name)
            if reading is None or reading.is_overridden:
                state = None
                if reading is not None and before is not None and asset.heat_store:
                    self.last_known[name] = asset.heat_store.taken_over(reading, before)
            elif reading is self._last_readings.get(name):
                state = self.states.get(name)
            else:
                state = asset.observe(reading, spans[name], before, memory.asked_kw(name))
            if state is not None:
                has_changed |= before is not None and asset.calls_for_a_plan(before, state)
                states[name] = self.last_known[name] = state
                self.adapt(name, state)
        has_changed |= states.keys() != self.states.keys()
        self.states, self._last_readings = states, fresh
        return has_changed
