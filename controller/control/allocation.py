"""Shares a goal for the grid meter among the devices.

Each device starts at its plan. Its range is narrowed by priority: device safety, the connection
limits, comfort and departures, the goal, the plan.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from controller.assets.base import Asset
from controller.assets.operation import Envelope, Span, State, clamp
from controller.domain.commitments import Direction
from controller.site.network import Network

_SETTLED_KW = 1e-6
_NEAR_KW = 0.1  # a smaller gain is not worth leaving the merit order for


@dataclass(frozen=True, slots=True)
class Goal:
    """What the meter should read, and what each device would do if nothing surprised the plan."""

    low_kw: float
    high_kw: float
    reason: str
    """What a setpoint records when this goal decided it."""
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

    def shifted(self, by_kw: float) -> "Goal":
        return replace(self, low_kw=self.low_kw + by_kw, high_kw=self.high_kw + by_kw) if by_kw else self

    def letting_through(self, load_kw: Mapping[str, float]) -> "Goal":
        """The goal that leaves this much of each node's load to the grid."""
        own_kw = {name: (low + load_kw[name], high + load_kw[name]) for name, (low, high) in self.own_kw.items()}
        return replace(self.shifted(sum(load_kw.values())), own_kw=own_kw)

    def may_move(self, asset: Asset) -> bool:
        if self.metered and asset.id not in self.metered:
            return False
        return self.is_firm or asset.storage is not None or asset.id in self.helping_pv


@dataclass(frozen=True, slots=True)
class Circuit:
    """The network at one instant."""

    network: Network
    load_kw: Mapping[str, float]
    """By node: the power of everything but the devices that are being allocated."""
    limits_kw: Mapping[str, tuple[float, float]]
    """By node: the least and the most that may flow into it."""
    phases_kw: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    """The same on each phase of a node that has a fuse, with a third of the load counted on each."""


@dataclass(slots=True)
class _Branch:
    """A node's connection, or one phase of its fuse: its limits, its flow, and the devices behind it."""

    low_kw: float
    high_kw: float
    flow_kw: float = 0.0
    devices: list["DeviceAllocation"] = field(default_factory=list)

    @property
    def excess_kw(self) -> float:
        """How far the flow lies outside the limits. Negative below the lower one."""
        return self.flow_kw - clamp(self.flow_kw, self.low_kw, self.high_kw)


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
    branches: Sequence[tuple[_Branch, float]] = ()
    """Each with the share of its power that flows there."""

    @classmethod
    def at_plan(
        cls, asset: Asset, envelope: Envelope, allowed: tuple[float, float], planned_kw: float
    ) -> "DeviceAllocation":
        """Starts a device at its planned power, rounded to a step and kept within `allowed`."""
        planned_kw = max(planned_kw, envelope.unplanned_kw)
        device = cls(asset, envelope, allowed, planned_kw, "plan")
        if 0 < planned_kw < envelope.min_on_kw:
            planned_kw = envelope.min_on_kw if planned_kw >= envelope.min_on_kw / 2 else 0.0
        device.set(planned_kw, allowed, "plan")
        return device

    @property
    def expected_kw(self) -> float:
        """The power at which it will settle."""
        low, high = self.envelope.safe
        return clamp(self.asked_kw + self.offset_kw, low, high)

    def room_kw(self, direction: Direction) -> float:
        """How far the limits of its branches let it move."""
        rooms = (
            (b.high_kw - b.flow_kw if direction is Direction.DOWN else b.flow_kw - b.low_kw) / share
            for b, share in self.branches
        )
        return max(min(rooms, default=math.inf), 0.0)

    def set(self, wanted_kw: float, within: tuple[float, float], reason: str) -> None:
        """Asks for the nearest power within a range, and records `reason` or else the limit that was hit."""
        self.asked_kw = clamp(wanted_kw, *within)
        self.limit = reason
        if abs(self.asked_kw - wanted_kw) > 1e-3 and math.isfinite(wanted_kw):
            end = 1 if wanted_kw > self.asked_kw else 0  # of each range: the upper or the lower
            if self.asked_kw == self.envelope.safe[end]:
                self.limit = "device"
            elif self.asked_kw == self.envelope.need[end]:
                self.limit = self.asset.need_name
            else:
                self.limit = "dwell"


def planned_allocation(
    asset: Asset, state: State, span: Span, goal: Goal, *, held_kw: float | None = None, can_cycle: bool = False
) -> DeviceAllocation:
    """A device at its planned power, or at that of its rule, with its envelope there.

    It may not switch away from a `held_kw`. One that `can_cycle` reaches any mean power by switching on and off.
    """
    planned_kw = goal.planned_kw[asset.id] if asset.id in goal.planned_kw else asset.rule_kw(state, span)
    envelope = asset.envelope(state, span, planned_kw)
    if can_cycle:
        envelope = envelope._replace(min_on_kw=0.0)
    allowed = envelope.need
    if held_kw is not None:
        low_kw, high_kw = asset.unswitched(held_kw, envelope)
        allowed = clamp(low_kw, *allowed), clamp(high_kw, *allowed)
    return DeviceAllocation.at_plan(asset, envelope, allowed, planned_kw)


def allocate(devices: Sequence[DeviceAllocation], circuit: Circuit, goal: Goal) -> float:
    """Moves the devices, and returns what the grid meters, or the goal's sub-meters, will read together."""
    branches, by_node = _node_branches(devices, circuit)
    for branch in branches.values():  # a limit takes from every device behind it, and only then from comfort
        for overrides_need in (False, True):
            _move(branch.devices, -branch.excess_kw, "connection", at_least=True, overrides_need=overrides_need)
    for branch, phase in _phase_branches(circuit, branches):
        _relieve_phase(branch, phase)
    # Where energy is shared, a neighbour may want the sun: only the site as a whole curtails it.
    helping_pv = frozenset() if circuit.network.shares else goal.helping_pv
    for name, (low_kw, high_kw) in goal.own_kw.items():
        own_kw = circuit.load_kw[name] + sum(device.expected_kw for device in by_node[name])
        own = [device for device in by_node[name] if device.asset.storage or device.asset.id in helping_pv]
        _move(own, clamp(own_kw, low_kw, high_kw) - own_kw, goal.reason)
    if goal.metered:
        grid_kw = sum(device.expected_kw for device in devices if device.asset.id in goal.metered)
    else:
        grid_kw = sum(circuit.load_kw.values()) + sum(device.expected_kw for device in devices)
    movable = [device for device in devices if goal.may_move(device.asset)]
    grid_kw += _move_nearest(movable, clamp(grid_kw, goal.low_kw, goal.high_kw) - grid_kw, goal.reason)
    if goal.peak_kw < math.inf:
        points = [branches[point.name] for point in circuit.network.points]
        for point in points:
            excess_kw = sum(max(other.flow_kw, 0.0) for other in points) - goal.peak_kw
            grid_kw += _move(point.devices, -max(min(excess_kw, point.flow_kw), 0.0), "peak", at_least=True)
    return grid_kw


def _node_branches(
    devices: Sequence[DeviceAllocation], circuit: Circuit
) -> tuple[dict[str, _Branch], dict[str, list[DeviceAllocation]]]:
    """A branch for each node, members' first, and each node's own devices."""
    network = circuit.network
    branches = {name: _Branch(*circuit.limits_kw[name]) for name in network.nodes}
    paths = {name: [branches[name]] for name in network.nodes}
    by_node: dict[str, list[DeviceAllocation]] = {name: [] for name in network.nodes}
    for name, node in network.nodes.items():
        if node.parent:
            paths[name].append(branches[node.parent])
        for branch in paths[name]:
            branch.flow_kw += circuit.load_kw[name]
    for device in devices:
        name = network.node_of[device.asset.id].name
        by_node[name].append(device)
        device.branches = [(branch, 1.0) for branch in paths[name]]
        for branch in paths[name]:
            branch.flow_kw += device.expected_kw
            branch.devices.append(device)
    return branches, by_node


def _phase_branches(circuit: Circuit, branches: Mapping[str, _Branch]) -> list[tuple[_Branch, int]]:
    """A branch for each phase of each fuse, with the phase's index."""
    phases = []
    for name, limits_kw in circuit.phases_kw.items():
        devices = branches[name].devices
        load_kw = branches[name].flow_kw - sum(device.expected_kw for device in devices)
        for phase, (low_kw, high_kw) in enumerate(limits_kw):
            branch = _Branch(low_kw, high_kw, load_kw / 3)
            phases.append((branch, phase))
            for device in devices:
                if share := device.asset.phase_shares[phase]:
                    branch.flow_kw += share * device.expected_kw
                    branch.devices.append(device)
                    device.branches = [*device.branches, (branch, share)]
    return phases


def _relieve_phase(branch: _Branch, phase: int) -> None:
    """One device at a time, since each has its own share of the phase. Those that are on it alone go first."""
    direction = Direction.UP if branch.flow_kw > branch.high_kw else Direction.DOWN
    devices = sorted(
        branch.devices, key=lambda device: (-device.asset.phase_shares[phase], device.asset.merit[direction])
    )
    # Every car is turned down before any is stopped.
    for overrides_need, may_stop, device in product((False, True), (False, True), devices):
        if abs(branch.excess_kw) < _SETTLED_KW:
            return
        change_kw = -branch.excess_kw / device.asset.phase_shares[phase]
        if device.envelope.min_on_kw and not may_stop:
            change_kw = max(change_kw, min(device.envelope.min_on_kw - device.asked_kw + 1e-9, 0.0))
        _move([device], change_kw, "fuse", at_least=True, overrides_need=overrides_need)


def _move_nearest(devices: Sequence[DeviceAllocation], change_kw: float, reason: str) -> float:
    """Moves in merit order, unless there are only stepped devices and they come nearer in the opposite order."""
    if has_a_trimmer(device.asset for device in devices) or len([d for d in devices if d.envelope.min_on_kw]) < 2:
        return _move(devices, change_kw, reason)
    before = [(device, device.asked_kw, device.limit) for device in devices]

    def move(*, is_reversed: bool) -> float:
        for device, asked_kw, limit in before:
            _set_power(device, asked_kw, (asked_kw, asked_kw), limit)
        moved_kw = _move(devices, change_kw, reason, is_reversed=is_reversed)
        moved_kw += _move(devices, change_kw - moved_kw, reason)  # one step may have made another needless
        running = [d for d in devices if d.asked_kw > 0 and d.allowed[1] > d.envelope.min_on_kw]
        return moved_kw + _move(running, change_kw - moved_kw, reason)

    moved_kw = move(is_reversed=False)
    miss_kw = abs(change_kw - moved_kw)
    if miss_kw < _NEAR_KW:
        return moved_kw
    moved_kw = move(is_reversed=True)
    return moved_kw if abs(change_kw - moved_kw) < miss_kw - _NEAR_KW else move(is_reversed=False)


def has_a_trimmer(assets: Iterable[Asset]) -> bool:
    """Whether any can make up what stepped devices miss, by day and by night."""
    return any(asset.is_fast and not asset.generation for asset in assets)


def _move(
    devices: Sequence[DeviceAllocation],
    change_kw: float,
    reason: str,
    *,
    at_least: bool = False,
    overrides_need: bool = False,
    is_reversed: bool = False,
) -> float:
    """Changes the devices' total by `change_kw` as nearly as they allow, and returns the change made.

    With `at_least`, a step that goes too far is better than one that falls short.
    """
    if abs(change_kw) < _SETTLED_KW:
        return 0.0
    direction = Direction.DOWN if change_kw > 0 else Direction.UP
    left_kw, sign = change_kw, direction.sign
    smooth = [device for device in devices if not device.envelope.min_on_kw]
    in_order = sorted(devices, key=lambda device: device.asset.merit[direction])
    if is_reversed:  # the stepped devices swap places, and the smooth ones keep theirs
        stepped = [device for device in in_order if device.envelope.min_on_kw]
        in_order = [stepped.pop() if device.envelope.min_on_kw else device for device in in_order]
    for device in in_order:
        if left_kw * sign < _SETTLED_KW:
            break
        room_kw, step_kw = device.room_kw(direction), device.envelope.min_on_kw
        wanted_kw = device.asked_kw + sign * min(left_kw * sign, room_kw)
        if 0 < wanted_kw < step_kw:
            # Take the whole step when that comes nearer, once smooth devices have given the excess back.
            beyond_kw, short_kw = (step_kw, 0.0) if direction is Direction.DOWN else (0.0, step_kw)
            back_end = 1 if direction is Direction.UP else 0  # of their ranges
            back_kw = sum(abs(other.asked_kw - other.allowed[back_end]) for other in smooth)
            is_nearer = abs(beyond_kw - wanted_kw) - back_kw < abs(short_kw - wanted_kw)
            fits = abs(beyond_kw - device.asked_kw) <= room_kw
            wanted_kw = beyond_kw if at_least or (is_nearer and fits) else short_kw
        # A limit may have pushed it out of its range already. Moving in the other direction must not pull it back.
        low_kw, high_kw = device.envelope.safe if overrides_need else device.allowed
        within = min(low_kw, device.asked_kw), max(high_kw, device.asked_kw)
        left_kw -= _set_power(device, wanted_kw, within, reason if room_kw >= left_kw * sign else "connection")
    if not at_least and left_kw * sign < -_SETTLED_KW and len(smooth) < len(devices):
        left_kw -= _move(smooth, left_kw, reason)
    return change_kw - left_kw


def _set_power(device: DeviceAllocation, wanted_kw: float, within: tuple[float, float], reason: str) -> float:
    """Sets one device and updates the flows of its branches. Returns the change made."""
    before_kw = device.expected_kw
    device.set(wanted_kw, within, reason)
    change_kw = device.expected_kw - before_kw
    for branch, share in device.branches:
        branch.flow_kw += share * change_kw
    return change_kw
