"""Shares a goal for the grid meter among the devices.

Each device starts at its plan. Its range is narrowed by priority: device safety, the connection
limits, comfort and departures, the goal, the plan.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

from controller.assets.base import Asset
from controller.assets.operation import Envelope, clamp
from controller.domain.commitments import Direction
from controller.site.network import Network

_SETTLED_KW = 1e-6
_NEAR_KW = 0.1


@dataclass(frozen=True, slots=True)
class Goal:
    """What the meter should read, and what each device would do if nothing surprised the plan."""

    low_kw: float
    high_kw: float
    reason: str
    planned_kw: Mapping[str, float]
    """A device that is left out follows its rule."""
    is_firm: bool = False
    """Promised to the BSP, so every device helps. Otherwise only batteries do."""
    helping_pv: frozenset[str] = frozenset()
    """These help too, because the plan holds PV back or exporting costs money."""
    lead_kw: float = 0.0
    """How the goal will have changed by the time a car or a relay has followed a command."""
    ordered_kw: float = 0.0
    """The part of it that orders ask for."""
    lasting_kw: float = 0.0
    """The full power of the orders under way that last for a quarter-hour or more."""
    peak_kw: float = math.inf
    """Beyond this a peak tariff would charge more. Every device helps, within its comfort."""
    own_kw: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """In a community: the range in which each node's batteries first keep its own power."""
    metered: frozenset[str] = frozenset()
    """With any, the goal is for the sum of these devices, and not for the grid meter."""

    def enlists(self, asset: Asset) -> bool:
        if self.metered and asset.id not in self.metered:
            return False
        return self.is_firm or asset.storage is not None or asset.id in self.helping_pv


@dataclass(frozen=True, slots=True)
class Circuit:
    """The network at one instant."""

    network: Network
    load_kw: Mapping[str, float]
    """By node: all that is not a lever."""
    limits_kw: Mapping[str, tuple[float, float]]
    """By node: the least and the most that may flow into it."""
    phases_kw: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """The same on each phase of a node that has a fuse, with a third of the load counted on each."""


@dataclass(slots=True)
class _Fuse:
    low_kw: float
    high_kw: float
    flow_kw: float = 0.0
    allocations: list["DeviceAllocation"] = field(default_factory=list)


@dataclass(slots=True)
class DeviceAllocation:
    """A device while its setpoint is being decided."""

    asset: Asset
    envelope: Envelope
    allowed: tuple[float, float]
    """The range in which the goal may move it."""
    asked_kw: float
    limit: str
    """What decided `asked_kw`."""
    offset_kw: float = 0.0
    """How far from its setpoint it has been settling."""
    fuses: Sequence[tuple[_Fuse, float]] = ()
    """Each with the share of its power that flows there."""

    @classmethod
    def at_plan(
        cls, asset: Asset, envelope: Envelope, allowed: tuple[float, float], planned_kw: float
    ) -> "DeviceAllocation":
        planned_kw = max(planned_kw, envelope.unplanned_kw)
        allocation = cls(asset, envelope, allowed, planned_kw, "plan")
        if 0 < planned_kw < envelope.min_on_kw:
            planned_kw = envelope.min_on_kw if planned_kw >= envelope.min_on_kw / 2 else 0.0
        allocation.set(planned_kw, allowed, "plan")
        return allocation

    @property
    def expected_kw(self) -> float:
        low, high = self.envelope.safe
        return clamp(self.asked_kw + self.offset_kw, low, high)

    def room_kw(self, direction: Direction) -> float:
        """How far the limits above it let it move."""
        rooms = (
            (f.high_kw - f.flow_kw if direction is Direction.DOWN else f.flow_kw - f.low_kw) / share
            for f, share in self.fuses
        )
        return max(min(rooms, default=math.inf), 0.0)

    def set(self, wanted_kw: float, within: tuple[float, float], reason: str) -> None:
        self.asked_kw, self.limit = clamp(wanted_kw, *within), reason
        if abs(self.asked_kw - wanted_kw) > 1e-3 and math.isfinite(wanted_kw):
            side = int(wanted_kw > self.asked_kw)
            if self.asked_kw == self.envelope.safe[side]:
                self.limit = "device"
            else:
                self.limit = self.asset.need_name if self.asked_kw == self.envelope.need[side] else "dwell"


def allocate(allocations: Sequence[DeviceAllocation], circuit: Circuit, goal: Goal) -> float:
    """Moves the levers, and returns what the grid meters, or the goal's own, will read together."""
    fuses, by_node = _wire(allocations, circuit)
    for fuse in fuses.values():  # a limit takes from every device behind it, and only then from comfort
        for overrides_need in (False, True):
            excess_kw = fuse.flow_kw - clamp(fuse.flow_kw, fuse.low_kw, fuse.high_kw)
            _move(fuse.allocations, -excess_kw, "connection", at_least=True, overrides_need=overrides_need)
    for fuse, phase in _wire_phases(circuit, fuses):
        _relieve(fuse, phase)
    for name, (low_kw, high_kw) in goal.own_kw.items():
        own_kw = circuit.load_kw[name] + sum(allocation.expected_kw for allocation in by_node[name])
        # Where energy is shared, a neighbour may want the sun: only the site as a whole curtails it.
        helping_pv = frozenset() if circuit.network.shares else goal.helping_pv
        own = [
            allocation for allocation in by_node[name] if allocation.asset.storage or allocation.asset.id in helping_pv
        ]
        _move(own, clamp(own_kw, low_kw, high_kw) - own_kw, goal.reason)
    grid_kw = sum(circuit.load_kw.values()) + sum(allocation.expected_kw for allocation in allocations)
    if goal.metered:
        grid_kw = sum(allocation.expected_kw for allocation in allocations if allocation.asset.id in goal.metered)
    enlisted = [allocation for allocation in allocations if goal.enlists(allocation.asset)]
    grid_kw += _move_nearest(enlisted, clamp(grid_kw, goal.low_kw, goal.high_kw) - grid_kw, goal.reason)
    if goal.peak_kw < math.inf:
        points = [fuses[point.name] for point in circuit.network.points]
        for point in points:
            excess_kw = sum(max(other.flow_kw, 0.0) for other in points) - goal.peak_kw
            grid_kw += _move(point.allocations, -max(min(excess_kw, point.flow_kw), 0.0), "peak", at_least=True)
    return grid_kw


def _wire(
    allocations: Sequence[DeviceAllocation], circuit: Circuit
) -> tuple[dict[str, _Fuse], dict[str, list[DeviceAllocation]]]:
    """A fuse for each node, members' first, and each node's own levers."""
    network = circuit.network
    fuses = {name: _Fuse(*circuit.limits_kw[name]) for name in network.nodes}
    paths = {n: [fuses[n], fuses[node.parent]] if node.parent else [fuses[n]] for n, node in network.nodes.items()}
    by_node: dict[str, list[DeviceAllocation]] = {name: [] for name in network.nodes}
    for name, path in paths.items():
        for fuse in path:
            fuse.flow_kw += circuit.load_kw[name]
    for allocation in allocations:
        by_node[name := network.node_of[allocation.asset.id].name].append(allocation)
        allocation.fuses = [(fuse, 1.0) for fuse in paths[name]]
        for fuse in paths[name]:
            fuse.flow_kw += allocation.expected_kw
            fuse.allocations.append(allocation)
    return fuses, by_node


def _wire_phases(circuit: Circuit, fuses: Mapping[str, _Fuse]) -> list[tuple[_Fuse, int]]:
    wired = []
    for name, limits_kw in circuit.phases_kw.items():
        allocations = fuses[name].allocations
        load_kw = fuses[name].flow_kw - sum(allocation.expected_kw for allocation in allocations)
        for phase, (low_kw, high_kw) in enumerate(limits_kw):
            wired.append((fuse := _Fuse(low_kw, high_kw, load_kw / 3), phase))
            for allocation in allocations:
                if share := allocation.asset.phase_shares[phase]:
                    fuse.flow_kw += share * allocation.expected_kw
                    fuse.allocations.append(allocation)
                    allocation.fuses = [*allocation.fuses, (fuse, share)]
    return wired


def _relieve(fuse: _Fuse, phase: int) -> None:
    """One device at a time, since each has its own share of the phase. Those that are on it alone go first."""
    direction = Direction.UP if fuse.flow_kw > fuse.high_kw else Direction.DOWN
    allocations = sorted(
        fuse.allocations,
        key=lambda allocation: (-allocation.asset.phase_shares[phase], allocation.asset.merit[direction]),
    )
    # Every car is turned down before any is stopped.
    for overrides_need, may_stop, allocation in product((False, True), (False, True), allocations):
        if abs(excess_kw := fuse.flow_kw - clamp(fuse.flow_kw, fuse.low_kw, fuse.high_kw)) < _SETTLED_KW:
            return
        change_kw = -excess_kw / allocation.asset.phase_shares[phase]
        if allocation.envelope.min_on_kw and not may_stop:
            change_kw = max(change_kw, min(allocation.envelope.min_on_kw - allocation.asked_kw + 1e-9, 0.0))
        _move([allocation], change_kw, "fuse", at_least=True, overrides_need=overrides_need)


def _move_nearest(allocations: Sequence[DeviceAllocation], change_kw: float, reason: str) -> float:
    """In merit order, unless only steps are at hand and they come nearer in the opposite order."""
    if (
        has_a_trimmer(allocation.asset for allocation in allocations)
        or sum(bool(allocation.envelope.min_on_kw) for allocation in allocations) < 2
    ):
        return _move(allocations, change_kw, reason)
    before = [(allocation, allocation.asked_kw, allocation.limit) for allocation in allocations]

    def move(*, is_reversed: bool) -> float:
        for allocation, asked_kw, limit in before:
            _shift(allocation, asked_kw, (asked_kw, asked_kw), limit)
        moved_kw = _move(allocations, change_kw, reason, is_reversed=is_reversed)
        moved_kw += _move(allocations, change_kw - moved_kw, reason)  # one step may have made another needless
        running = [
            allocation
            for allocation in allocations
            if allocation.asked_kw > 0 and allocation.allowed[1] > allocation.envelope.min_on_kw
        ]
        return moved_kw + _move(running, change_kw - moved_kw, reason)

    moved_kw = move(is_reversed=False)
    if (miss_kw := abs(change_kw - moved_kw)) < _NEAR_KW:
        return moved_kw
    moved_kw = move(is_reversed=True)
    return moved_kw if abs(change_kw - moved_kw) < miss_kw - _NEAR_KW else move(is_reversed=False)


def has_a_trimmer(assets: Iterable[Asset]) -> bool:
    """Whether any can make up what stepped devices miss, by day and by night."""
    return any(asset.is_fast and not asset.generation for asset in assets)


def _move(
    allocations: Sequence[DeviceAllocation],
    change_kw: float,
    reason: str,
    *,
    at_least: bool = False,
    overrides_need: bool = False,
    is_reversed: bool = False,
) -> float:
    """Changes the levers' total by `change_kw` as nearly as they allow, and returns the change made."""
    if abs(change_kw) < _SETTLED_KW:
        return 0.0
    direction = Direction.DOWN if change_kw > 0 else Direction.UP
    left_kw, sign = change_kw, direction.sign
    smooth = [allocation for allocation in allocations if not allocation.envelope.min_on_kw]
    in_order = sorted(allocations, key=lambda allocation: allocation.asset.merit[direction])
    if is_reversed:
        stepped = [allocation for allocation in in_order if allocation.envelope.min_on_kw]
        in_order = [stepped.pop() if allocation.envelope.min_on_kw else allocation for allocation in in_order]
    for allocation in in_order:
        if left_kw * sign < _SETTLED_KW:
            break
        room_kw, step_kw = allocation.room_kw(direction), allocation.envelope.min_on_kw
        wanted_kw = allocation.asked_kw + sign * min(left_kw * sign, room_kw)
        if 0 < wanted_kw < step_kw:
            # Take the whole step when that comes nearer, once smooth devices have given the excess back.
            beyond_kw, short_kw = (step_kw, 0.0) if direction is Direction.DOWN else (0.0, step_kw)
            back_kw = sum(abs(other.asked_kw - other.allowed[direction is Direction.UP]) for other in smooth)
            is_nearer = abs(beyond_kw - wanted_kw) - back_kw < abs(short_kw - wanted_kw)
            fits = abs(beyond_kw - allocation.asked_kw) <= room_kw
            wanted_kw = beyond_kw if at_least or (is_nearer and fits) else short_kw
        # A limit may have pushed it out of its range already. Moving the other way must not pull it back.
        low_kw, high_kw = allocation.envelope.safe if overrides_need else allocation.allowed
        within = min(low_kw, allocation.asked_kw), max(high_kw, allocation.asked_kw)
        left_kw -= _shift(allocation, wanted_kw, within, reason if room_kw >= left_kw * sign else "connection")
    if not at_least and left_kw * sign < -_SETTLED_KW and len(smooth) < len(allocations):
        left_kw -= _move(smooth, left_kw, reason)
    return change_kw - left_kw


def _shift(allocation: DeviceAllocation, wanted_kw: float, within: tuple[float, float], reason: str) -> float:
    before_kw = allocation.expected_kw
    allocation.set(wanted_kw, within, reason)
    change_kw = allocation.expected_kw - before_kw
    for fuse, share in allocation.fuses:
        fuse.flow_kw += share * change_kw
    return change_kw
