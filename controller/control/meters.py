"""Keeps the meters' readings as they come. Delivery is proved from these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.control.counters import CounterCheck, Counters
from controller.control.tracker import is_fresh
from controller.site.network import Network
from drivers.signals import Reading


@dataclass(frozen=True, slots=True)
class GridSample:
    """The site as its grid meters see it, together."""

    at_s: float
    grid_kw: float
    frequency_hz: float | None
    counters: Counters | None = None
    """None unless every grid meter counts both import and export."""


class Meters:
    """The latest power of each meter that answers, and the site's total as its grid meters see it."""

    def __init__(self, network: Network, stale_s: float) -> None:
        self._network, self._stale_s = network, stale_s
        self._names = [node.meter for node in network.nodes.values() if node.meter]
        self.power_kw: dict[str, float] = {}
        """Of the meters that answer."""
        self.sample: GridSample | None = None
        self._sampled_s: float | None = None
        self._counter_check = CounterCheck(stale_s)

    @property
    def silent(self) -> list[str]:
        return [name for name in self._names if name not in self.power_kw]

    @property
    def import_kw(self) -> float:
        """Summed over the connection points that import. Only while there is a sample."""
        # A point without a meter of its own is the sum of its members' meters.
        nodes = ([p] if p.meter else self._network.children[p.name] for p in self._network.points)
        return sum(max(sum(self.power_kw[node.meter or ""] for node in behind), 0.0) for behind in nodes)

    def update(self, now_s: float, monotonic_s: float, readings: Mapping[str, Reading]) -> bool:
        """Returns whether there is a new sample."""
        self.power_kw = {}
        for name in self._names:
            reading = readings.get(name)
            if reading and reading.power_kw is not None and is_fresh(reading, monotonic_s, self._stale_s):
                self.power_kw[name] = reading.power_kw
        names = self._network.grid_meters
        if not names or any(name not in self.power_kw for name in names):
            self.sample = self._sampled_s = None
            return False
        oldest_s = min(readings[name].at_s for name in names)
        if oldest_s == self._sampled_s:
            return False
        self._sampled_s = oldest_s
        grid_kw = sum(self.power_kw[name] for name in names)
        counters = self._counters([readings[name] for name in names], oldest_s, grid_kw)
        self.sample = GridSample(now_s - (monotonic_s - oldest_s), grid_kw, readings[names[0]].frequency_hz, counters)
        return True

    def _counters(self, readings: Sequence[Reading], at_s: float, grid_kw: float) -> Counters | None:
        imports_kwh = [reading.import_kwh for reading in readings if reading.import_kwh is not None]
        exports_kwh = [reading.export_kwh for reading in readings if reading.export_kwh is not None]
        if not len(imports_kwh) == len(exports_kwh) == len(readings):
            return None
        return self._counter_check.see(at_s, grid_kw, sum(imports_kwh), sum(exports_kwh))
