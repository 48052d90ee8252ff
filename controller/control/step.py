"""One tick of the control loop, as a pure function: no I/O, no clock, nothing changed in place."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from controller.assets.base import Asset
from controller.assets.operation import Span, State, clamp
from controller.control.allocation import Circuit, Goal, allocate, planned_allocation
from controller.control.device_allocation import DeviceAllocation
from controller.control.merit_order import has_a_trimmer
from controller.control.phases import Phases
from controller.control.power_history import PowerRange
from controller.control.setpoint_history import SetpointHistory
from controller.control.surplus import follow_sun
from controller.domain.clock import SLOT_S
from controller.domain.commitments import Direction
from drivers.signals import Command

_SMOOTHING_S = 1.5
"""Meter and devices can be aligned only to within a poll. Unsmoothed, what is left would make the loop ring."""
LEAD_S = 3.0
"""About what a car takes to follow its charger."""
_VERY_SLOW_S = 30.0  # a heat pump takes longer, so cars and relays cover for it where batteries cannot
_TRIM_S = 4.0  # the integration time of an order's trim
_MAX_TRIM = 0.15  # of the ordered power
_CATCH_UP_S = 100.0  # the time over which owed energy is made up
_MAX_OWED_S = 90.0  # at the order's full power
_BLIND_SHARE = 0.5
"""Without its meter, this share of an import limit is all that a node may be planned to draw."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Everything that one control step knows of the site, frozen at one instant."""

    now_s: float
    measured_kw: Mapping[str, float]
    """The load of each node whose meter answers."""
    states: Mapping[str, State]
    """Only the devices that answer."""
    spans: Mapping[str, Span]
    expected: Circuit
    """With the loads as they are forecast."""
    grid_kw: float | None = None
    """The settlement power: that of the sub-metered devices, or what the grid meter would read if it were not late."""
    skews_kw: Mapping[str, Phases] = field(default_factory=dict)
    back_off_s: float = 0.0
    """After an oscillation: the time constant with which the goal follows the load. Limits are kept as quickly."""


class Setpoint(NamedTuple):
    """The power that a device is asked for, why, and the command that asks for it."""

    power_kw: float
    limit: str
    """What decided it: the plan, the goal's reason, or a limit such as device, inverter, fuse, comfort or dwell."""
    command: Command | None
    """None leaves the device to its own settings."""
    safe_kw: tuple[float, float] = (-math.inf, math.inf)
    """The range within which a frequency response may move it."""
    room_kw: tuple[float, float] = (math.inf, math.inf)
    """How far up and down the connection would let it move."""


@dataclass(frozen=True, slots=True)
class ControlMemory:
    """What one control step hands on to the next."""

    at_s: float = -math.inf
    load_kw: Mapping[str, float] = field(default_factory=dict)
    """By node, its meter less the devices that answer: the load, and whatever is not understood."""
    histories: Mapping[str, SetpointHistory] = field(default_factory=dict)
    trim_kw: float = 0.0
    skews_kw: Mapping[str, Phases] = field(default_factory=dict)
    owed_kj: float = 0.0
    """How far the meter has fallen below an order's goal in this quarter-hour, where only switching can make it up."""
    slow_load_kw: Mapping[str, float] = field(default_factory=dict)
    """While the loop has backed off: `load_kw`, smoothed further."""

    def asked_kw(self, device: str) -> float | None:
        return self.histories[device].last_kw if device in self.histories else None

    def true_power(self, device: str, now_s: float, measured_kw: float) -> PowerRange:
        if device not in self.histories:
            return PowerRange(measured_kw, measured_kw, measured_kw)
        return self.histories[device].true_power(now_s, measured_kw)

    def without_dwell(self) -> "ControlMemory":
        """A new order may switch a device that has only just been switched."""
        return replace(self, histories={n: h._replace(switched_s=-math.inf) for n, h in self.histories.items()})


def step(
    assets: Mapping[str, Asset], snapshot: Snapshot, goal: Goal, memory: ControlMemory
) -> tuple[dict[str, Setpoint], ControlMemory]:
    """Setpoints for the devices that answer, and the memory for the next tick."""
    now_s, states = snapshot.now_s, snapshot.states
    passed_s = abs(now_s - memory.at_s)
    skews_kw = {}
    for name, now_kw in snapshot.skews_kw.items():
        phases = zip(memory.skews_kw.get(name, now_kw), now_kw, strict=True)
        skews_kw[name] = tuple(_smoothed(before, now, passed_s, _SMOOTHING_S) for before, now in phases)
    circuit = _circuit(snapshot, memory, skews_kw, passed_s)
    known = {
        name: history.timed(assets[name], now_s, states[name].power_kw, passed_s)
        for name, history in memory.histories.items()
        if name in states
    }
    batteries_s = max((history.following_s for name, history in known.items() if assets[name].storage), default=0.0)
    trim_kw = _trim_kw(snapshot, goal, memory.trim_kw, passed_s, batteries_s)
    owed_kj = _owed_kj(assets, snapshot, goal, memory)
    goal = goal.shifted(trim_kw + owed_kj / _CATCH_UP_S)
    slow_load_kw = {}
    if snapshot.back_off_s and not goal.metered:
        for name, kw in circuit.load_kw.items():
            slow_load_kw[name] = _smoothed(memory.slow_load_kw.get(name, kw), kw, passed_s, snapshot.back_off_s)
        goal = goal.letting_through({name: kw - slow_load_kw[name] for name, kw in circuit.load_kw.items()})

    devices = [_allocation(assets[name], snapshot, goal, known.get(name), passed_s) for name in states]
    follow_sun(devices, circuit, goal, known, now_s)
    coming = goal.shifted(goal.lead_kw)
    allocate(devices, circuit, coming)
    # Slower devices are not there yet, so quicker ones cover the difference meanwhile.
    slow = [device for device in devices if not device.asset.is_fast]
    very_slow = [device for device in slow if device.asset.reaction_s > _VERY_SLOW_S]
    if very_slow and goal.is_firm:
        _cover_for(very_slow, devices, circuit, coming, states)
    _cover_for(slow, devices, circuit, goal, states)

    setpoints, histories = {}, {}
    for device in devices:
        name = device.asset.id
        command = device.asset.command(device.asked_kw, states[name], snapshot.spans[name])
        setpoints[name] = Setpoint(device.asked_kw, device.limit, command)
        if snapshot.spans[name].reserve:
            room_kw = device.response_room_kw(Direction.UP), device.response_room_kw(Direction.DOWN)
            setpoints[name] = setpoints[name]._replace(safe_kw=device.envelope.safe, room_kw=room_kw)
        histories[name] = _history(device, known.get(name), states[name], now_s)
    return setpoints, ControlMemory(now_s, circuit.load_kw, histories, trim_kw, skews_kw, owed_kj, slow_load_kw)


def _cover_for(
    slow: Sequence[DeviceAllocation],
    devices: Sequence[DeviceAllocation],
    circuit: Circuit,
    goal: Goal,
    states: Mapping[str, State],
) -> None:
    """Moves the other devices to meet the goal, with the `slow` ones where they are measured to be."""
    names = {device.asset.id for device in slow}
    slow_kw = sum(states[name].power_kw for name in goal.metered & names)
    others = [device for device in devices if device.asset.id not in names]
    allocate(others, _with_slow_as_load(circuit, slow, states), goal.shifted(-slow_kw))


def _with_slow_as_load(circuit: Circuit, slow: Sequence[DeviceAllocation], states: Mapping[str, State]) -> Circuit:
    """Slow devices as load, at their measured power. The room that they are about to take is kept free."""
    load_kw, limits_kw = dict(circuit.load_kw), dict(circuit.limits_kw)
    phases_kw = dict(circuit.phases_kw)
    for device in slow:
        node = circuit.network.node_of[device.asset.id]
        power_kw = states[device.asset.id].power_kw
        load_kw[node.name] += power_kw
        coming_kw = device.expected_kw - power_kw
        shares = device.asset.phase_shares_in(states[device.asset.id])
        for name in filter(None, (node.name, node.parent)):
            limits_kw[name] = _narrowed(limits_kw[name], 0.0, coming_kw)
            if name in phases_kw:
                phases_kw[name] = [
                    _narrowed(phase_kw, (share - 1 / 3) * power_kw, share * coming_kw)
                    for phase_kw, share in zip(phases_kw[name], shares, strict=True)
                ]
    others_kw = {**circuit.others_kw, **{device.asset.id: states[device.asset.id].power_kw for device in slow}}
    return Circuit(circuit.network, load_kw, limits_kw, phases_kw, others_kw, circuit.blind)


def _narrowed(limits_kw: tuple[float, float], skew_kw: float, coming_kw: float) -> tuple[float, float]:
    """Limits less a flow that the load does not show, and less the room for a change that is coming."""
    low_kw, high_kw = limits_kw
    return low_kw - skew_kw - min(coming_kw, 0.0), high_kw - skew_kw - max(coming_kw, 0.0)


def _trim_kw(snapshot: Snapshot, goal: Goal, before_kw: float, passed_s: float, batteries_s: float) -> float:
    """An integrator for an order's small, lasting errors, such as trailing a heat pump that is ramping up.

    Large errors are steps, which the loop answers by itself. It must be slower than the batteries, or it would ring.
    """
    if snapshot.grid_kw is None or passed_s > _TRIM_S:
        return 0.0
    max_kw = _MAX_TRIM * abs(goal.ordered_kw)
    error_kw = goal.low_kw - snapshot.grid_kw
    is_small = abs(error_kw) <= 1.5 * max_kw and not goal.lead_kw
    integration_s = max(_TRIM_S, 2 * batteries_s, snapshot.back_off_s)
    return clamp(before_kw + (error_kw * passed_s / integration_s if is_small else 0.0), -max_kw, max_kw)


def _owed_kj(assets: Mapping[str, Asset], snapshot: Snapshot, goal: Goal, memory: ControlMemory) -> float:
    """With nothing smooth to trim it, a relay follows an order on average: it switches as the energy falls behind."""
    if not goal.lasting_kw or snapshot.grid_kw is None or snapshot.now_s // SLOT_S != memory.at_s // SLOT_S:
        return 0.0  # each quarter-hour is settled by itself
    if has_a_trimmer(assets[name] for name in snapshot.states if goal.may_move(assets[name])):
        return 0.0
    max_kj = _MAX_OWED_S * goal.lasting_kw
    error_kw = goal.low_kw - snapshot.grid_kw
    return clamp(memory.owed_kj + error_kw * abs(snapshot.now_s - memory.at_s), -max_kj, max_kj)


def _circuit(snapshot: Snapshot, memory: ControlMemory, skews_kw: Mapping[str, Phases], passed_s: float) -> Circuit:
    """The network with its loads as measured. Where a meter is silent, the import limit is lowered."""
    expected = snapshot.expected
    has_same_devices = memory.histories.keys() == snapshot.states.keys()
    load_kw, limits_kw = dict(expected.load_kw), dict(expected.limits_kw)
    for name, node in expected.network.nodes.items():
        if (measured_kw := snapshot.measured_kw.get(name)) is not None:
            before_kw = memory.load_kw.get(name, measured_kw) if has_same_devices else measured_kw
            load_kw[name] = _smoothed(before_kw, measured_kw, passed_s, _SMOOTHING_S)
        elif node.meter is not None:
            limits_kw[name] = limits_kw[name][0], max(limits_kw[name][1] * _BLIND_SHARE, load_kw[name])
    blind = frozenset(n for n, node in expected.network.nodes.items() if node.meter and n not in snapshot.measured_kw)
    phases_kw = {}
    for name, limits in expected.phases_kw.items():
        is_blind = name in blind
        skews = zip(limits, skews_kw.get(name, (0.0, 0.0, 0.0)), strict=True)
        phases_kw[name] = [(low - skew, high * (_BLIND_SHARE if is_blind else 1) - skew) for (low, high), skew in skews]
    return Circuit(expected.network, load_kw, limits_kw, phases_kw, expected.others_kw, blind)


def _allocation(
    asset: Asset, snapshot: Snapshot, goal: Goal, history: SetpointHistory | None, passed_s: float
) -> DeviceAllocation:
    state, span = snapshot.states[asset.id], snapshot.spans[asset.id]
    if history is None:
        return planned_allocation(asset, state, span, goal)
    is_dwelling = 0 <= snapshot.now_s - history.switched_s < asset.dwell_s
    device = planned_allocation(asset, state, span, goal, held_kw=history.last_kw if is_dwelling else None)
    if not asset.generation:  # whose power follows the sun, not its setpoint
        # A tapering battery or a sleeping car shows as an offset, which other devices then make up.
        miss_kw = history.miss_kw(state.power_kw, asset.resolution_kw)
        lag_s = max(2 * asset.reaction_s, snapshot.back_off_s)
        device.offset_kw = _smoothed(history.offset_kw, miss_kw, passed_s, lag_s)
        if asset.comes_and_goes and snapshot.expected.phases_kw and asset.can_move(state):
            # Behind a fuse, a car that is awake may take its whole current at any moment.
            device.offset_kw = max(device.offset_kw, 0.0)
    return device


def _history(device: DeviceAllocation, history: SetpointHistory | None, state: State, now_s: float) -> SetpointHistory:
    if history is None:
        found = SetpointHistory.first(device.asset, now_s, state.power_kw)
        return found._replace(asked=(*found.asked, (now_s, device.asked_kw)))
    asked = history.recent(now_s)
    if device.asked_kw != history.last_kw:
        asked = (*asked, (now_s, device.asked_kw))
    low_kw, high_kw = device.asset.unswitched(history.last_kw, device.envelope)
    if not low_kw <= device.asked_kw <= high_kw:
        history = history._replace(switched_s=now_s, is_switched_by_sun=device.limit == "sun")
    return history._replace(asked=asked, offset_kw=device.offset_kw)


def _smoothed(before: float, now: float, passed_s: float, lag_s: float) -> float:
    """One step of a first-order low-pass filter."""
    return now + (before - now) * math.exp(-passed_s / lag_s)
