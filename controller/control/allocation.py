"""Shares a goal for the grid meter among the devices.

Each device starts at its plan. Its range is narrowed by priority: device safety, its inverter and house rules, the
connection limits, comfort and departures, the goal, the plan.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

from controller.assets.base import Asset
from controller.assets.operation import Span, State, clamp
from controller.control.device_allocation import HOUSE_RULE, Branch, DeviceAllocation
from controller.control.house_rules import HouseRuleKeeper
from controller.control.inverters import InverterLimit
from controller.control.merit_order import SETTLED_KW, move, move_nearest, set_power
from controller.domain.commitments import Direction
from controller.site.network import Network


@dataclass(frozen=True, slots=True)
class SunFollowers:
    """The cars and tanks that follow the real surplus of sun."""

    give_way: frozenset[str]
    """These take less where the sun falls short."""
    take_more: frozenset[str]
    net_kw: Mapping[str, float]
    """By node, the planned power at its meter."""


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
    sun: SunFollowers | None = None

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
    others_kw: Mapping[str, float] = field(default_factory=dict)
    """The power of devices that count as load, as far as it is known. Inverters and house rules need it."""
    blind: frozenset[str] = frozenset()
    """The nodes whose meter is silent."""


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
    # A car's test or top-up gives way to an order. Stopping one that runs would spoil a short order.
    if asset.comes_and_goes and (goal.lasting_kw or ((goal.ordered_kw or goal.lead_kw) and state.power_kw < 1.0)):
        envelope = envelope._replace(unplanned_kw=0.0)
    allowed = envelope.need
    if held_kw is not None:
        low_kw, high_kw = asset.unswitched(held_kw, envelope)
        allowed = clamp(low_kw, *allowed), clamp(high_kw, *allowed)
    device = DeviceAllocation.at_plan(asset, envelope, allowed, planned_kw)
    device.reserve = span.reserve
    return device


def allocate(devices: Sequence[DeviceAllocation], circuit: Circuit, goal: Goal) -> float:
    """Moves the devices, and returns what the grid meters, or the goal's sub-meters, will read together."""
    branches, by_node = _node_branches(devices, circuit)
    network = circuit.network
    inverters = [
        InverterLimit(inverter, by_node[name], circuit.others_kw)
        for name, node in network.nodes.items()
        for inverter in node.inverters
    ]
    house_rules = HouseRuleKeeper(network, branches, circuit.others_kw, circuit.blind)

    def keep_rules_and_inverters() -> None:
        house_rules.enforce()
        for inverter in inverters:
            inverter.relieve()

    def settlement_kw() -> float:
        if goal.metered:
            return sum(device.expected_kw for device in devices if device.asset.id in goal.metered)
        return sum(branches[point.name].flow_kw for point in network.points)

    def missing_kw() -> float:
        now_kw = settlement_kw()
        return clamp(now_kw, goal.low_kw, goal.high_kw) - now_kw

    keep_rules_and_inverters()
    for branch in branches.values():  # a limit takes from every device behind it, and only then from comfort
        for overrides_need in (False, True):
            move(branch.devices, -branch.excess_kw, "connection", at_least=True, overrides_need=overrides_need)
    for branch, phase in _phase_branches(circuit, branches):
        _relieve_phase(branch, phase)
    # Where energy is shared, a neighbour may want the sun: only the site as a whole curtails it.
    helping_pv = frozenset() if network.shares else goal.helping_pv
    for name, (low_kw, high_kw) in goal.own_kw.items():
        own_kw = circuit.load_kw[name] + sum(device.expected_kw for device in by_node[name])
        own = [device for device in by_node[name] if device.asset.storage or device.asset.id in helping_pv]
        move(own, clamp(own_kw, low_kw, high_kw) - own_kw, goal.reason)
    movable = [device for device in devices if goal.may_move(device.asset)]
    move_nearest(movable, missing_kw(), goal.reason)
    if house_rules.batteries:
        # What a battery may do depends on the others. Where their moves have made it break a rule, they go first.
        if house_rules.offenders():
            for device in house_rules.batteries:
                set_power(device, 0.0, device.allowed, HOUSE_RULE)
            keep_rules_and_inverters()
            move([device for device in movable if device not in house_rules.batteries], missing_kw(), goal.reason)
        move(movable, missing_kw(), goal.reason)
    if goal.peak_kw < math.inf:
        points = [branches[point.name] for point in network.points]
        for point in points:
            excess_kw = sum(max(other.flow_kw, 0.0) for other in points) - goal.peak_kw
            move(point.devices, -max(min(excess_kw, point.flow_kw), 0.0), "peak", at_least=True)
    if house_rules.batteries:
        keep_rules_and_inverters()
    return settlement_kw()


def _node_branches(
    devices: Sequence[DeviceAllocation], circuit: Circuit
) -> tuple[dict[str, Branch], dict[str, list[DeviceAllocation]]]:
    """A branch for each node, members' first, and each node's own devices."""
    network = circuit.network
    branches = {name: Branch(*circuit.limits_kw[name]) for name in network.nodes}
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


def _phase_branches(circuit: Circuit, branches: Mapping[str, Branch]) -> list[tuple[Branch, int]]:
    """A branch for each phase of each fuse, with the phase's index."""
    phases = []
    for name, limits_kw in circuit.phases_kw.items():
        devices = branches[name].devices
        load_kw = branches[name].flow_kw - sum(device.expected_kw for device in devices)
        for phase, (low_kw, high_kw) in enumerate(limits_kw):
            branch = Branch(low_kw, high_kw, load_kw / 3)
            phases.append((branch, phase))
            for device in devices:
                if share := device.phase_shares[phase]:
                    branch.flow_kw += share * device.expected_kw
                    branch.devices.append(device)
                    device.branches = [*device.branches, (branch, share)]
    return phases


def _relieve_phase(branch: Branch, phase: int) -> None:
    """One device at a time, since each has its own share of the phase. Those that are on it alone go first."""
    direction = Direction.UP if branch.flow_kw > branch.high_kw else Direction.DOWN
    devices = sorted(branch.devices, key=lambda device: (-device.phase_shares[phase], device.asset.merit[direction]))
    # Every car is turned down before any is stopped.
    for overrides_need, may_stop, device in product((False, True), (False, True), devices):
        if abs(branch.excess_kw) < SETTLED_KW:
            return
        change_kw = -branch.excess_kw / device.phase_shares[phase]
        if device.envelope.min_on_kw and not may_stop:
            change_kw = max(change_kw, min(device.envelope.min_on_kw - device.asked_kw + 1e-9, 0.0))
        move([device], change_kw, "fuse", at_least=True, overrides_need=overrides_need)
