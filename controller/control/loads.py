"""Works out the load behind each meter: what it reads, less what its devices drew when it measured."""

from collections.abc import Mapping

from controller.control.meter_lag import MeterLag
from controller.control.phases import Phases, Shares, imbalance_kw
from controller.control.power_history import PowerRange, Remainder, weighted_sum
from controller.site.network import Network, Node
from drivers.signals import Reading

_SETTLED_KW = 0.05


class _MeteredNode:
    """One meter, aligned in time with all the devices behind it."""

    def __init__(self) -> None:
        self.lag = MeterLag()
        self._names: list[str] = []
        self._between_s = 0.0, 0.0
        self._at_s = 0.0
        self._start_afresh()

    def _start_afresh(self) -> None:
        self.total = Remainder()
        self._phases = [Remainder() for _ in range(3)]
        self.lag.forget_devices()

    def load_kw(
        self, meter: str, powers: Mapping[str, PowerRange], readings: Mapping[str, Reading], margin_s: float
    ) -> float:
        """`powers` has the devices behind it that answer. The meter may be `margin_s` later than was learned."""
        reading = readings[meter]
        assert reading.power_kw is not None
        if list(powers) != self._names:  # a device that goes silent becomes load
            self._names = list(powers)
            self._start_afresh()
        self._at_s = max(readings[name].at_s for name in (meter, *powers))
        self.total.devices.add(self._at_s, weighted_sum((power, 1.0) for power in powers.values()))
        self.lag.see(reading.at_s, reading.power_kw, self.total.devices)
        earliest_s, latest_s = self.lag.measured_between_s()
        self._between_s = earliest_s - margin_s, reading.at_s if margin_s else latest_s
        return self.total.estimate_kw(reading.power_kw, *self._between_s)

    def skews_kw(self, metered_kw: Phases, powers: Mapping[str, PowerRange], shares: Shares) -> Phases:
        """The part of the meter's imbalance that the devices do not explain. Call it after `load_kw`."""
        for phase, remainder in enumerate(self._phases):
            known = weighted_sum((power, shares[name][phase] - 1 / 3) for name, power in powers.items())
            remainder.devices.add(self._at_s, known)
        return tuple(own.estimate_kw(kw, *self._between_s) for own, kw in zip(self._phases, metered_kw, strict=True))


class Loads:
    """The uncontrolled load of each node whose meter answers, and how late the meters are."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._metered = {name: _MeteredNode() for name, node in network.nodes.items() if node.meter}
        self.power_kw: dict[str, float] = {}
        """By node: the power that neither its devices nor its members explain."""
        self.skews_kw: dict[str, Phases] = {}
        """By node with a fuse: what each phase carries beyond the devices' shares and a third of everything else."""
        self.grid_kw = 0.0
        """What the grid meters would read together, if they were not late."""

    @property
    def is_settled(self) -> bool:
        """Whether every meter must have caught up with the devices' latest moves."""
        return all(self._metered[name].total.doubt_kw < _SETTLED_KW for name in self.power_kw)

    def lag_s(self, meter: str) -> float:
        """The longest that a meter has lately taken to show a move of the devices."""
        nodes = self._network.nodes
        return next((own.lag.seen_s for name, own in self._metered.items() if nodes[name].meter == meter), 0.0)

    def update(
        self,
        meters: Mapping[str, float],
        readings: Mapping[str, Reading],
        powers: Mapping[str, PowerRange],
        shares: Shares,
        expected_kw: Mapping[str | None, float],
        margin_s: float,
    ) -> None:
        """`meters` and `powers` have the meters and the devices that answer."""
        self.power_kw, self.skews_kw = {}, {}
        behind_kw: dict[str, float] = {}  # each node's load together with its members'
        for name, node in self._network.nodes.items():
            members_kw = sum(behind_kw[child.name] for child in self._network.children[name])
            if node.meter is None or node.meter not in meters:
                behind_kw[name] = members_kw + expected_kw[node.load]
                continue
            own, behind = self._metered[name], self._powers_behind(node, powers)
            behind_kw[name] = own.load_kw(node.meter, behind, readings, margin_s)
            self.power_kw[name] = behind_kw[name] - members_kw
            if node.fuse_kw is not None and (metered_kw := imbalance_kw(readings[node.meter])):
                self.skews_kw[name] = own.skews_kw(metered_kw, behind, shares)
        loads_kw = sum(behind_kw[point.name] for point in self._network.points)
        self.grid_kw = loads_kw + sum(power.measured_kw for power in powers.values())

    def _powers_behind(self, node: Node, powers: Mapping[str, PowerRange]) -> dict[str, PowerRange]:
        names = (name for each in self._network.behind(node) for name in each.devices)
        return {name: powers[name] for name in names if name in powers}
