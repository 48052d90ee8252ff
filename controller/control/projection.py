"""Runs the control loop's allocation forward over an outlook, to see what it would do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from controller.assets.base import Asset
from controller.assets.operation import FrequencyReserve, Span, State
from controller.control.allocation import Circuit, Goal, allocate, planned_allocation
from controller.series.outlook import Outlook
from controller.site.network import Network


@dataclass(frozen=True, slots=True)
class ProjectedStep:
    """What the control loop would make of one step."""

    grid_kw: float
    states: Mapping[str, State]
    """At the step's end, with the power that was held during it."""


def circuit_at(network: Network, outlook: Outlook, step: int) -> Circuit:
    """The network's limits and forecast loads in one step of an outlook."""
    series, nodes = outlook.series, network.nodes.items()
    limits_kw = {n: (-series[node.export_limit].item(step), series[node.import_limit].item(step)) for n, node in nodes}
    phases_kw = {node.name: [(-node.fuse_kw, node.fuse_kw)] * 3 for node in network.fused if node.fuse_kw}
    load_kw = {name: series[node.load].item(step) for name, node in nodes}
    sun_kw = {
        name: -series[name].item(step) for inverter in network.inverters for name in inverter.plants if name in series
    }
    return Circuit(network, load_kw, limits_kw, phases_kw, sun_kw)  # a plant that is silent still takes its inverter


def project(
    assets: Mapping[str, Asset],
    states: Mapping[str, State],
    outlook: Outlook,
    network: Network,
    goals: Sequence[Goal],
    unmoved: frozenset[str] = frozenset(),
    reserves: Sequence[Mapping[str, FrequencyReserve]] = (),
    cycled: frozenset[str] = frozenset(),
) -> Iterator[ProjectedStep]:
    """One outcome for each step of the outlook, which has one goal.

    `unmoved` devices keep to their plan. `cycled` ones reach any mean power, by switching on and off.
    """
    disturbances = {name: outlook[assets[name].disturbance_series].tolist() for name in states}
    steps = zip(outlook.edges_s.tolist(), outlook.hours.tolist(), goals, strict=False)
    for index, (start_s, hours, goal) in enumerate(steps):
        devices, starts = [], []
        for name, state in states.items():
            span = Span(start_s, hours, disturbances[name][index], reserves[index].get(name) if reserves else None)
            state = assets[name].expect(state, span)
            device = planned_allocation(assets[name], state, span, goal, can_cycle=name in cycled)
            if name in unmoved:
                device.allowed = device.asked_kw, device.asked_kw
            devices.append(device)
            starts.append((state, span))
        grid_kw = allocate(devices, circuit_at(network, outlook, index), goal)
        states = {
            device.asset.id: device.asset.advance(state, device.asked_kw, span)
            for device, (state, span) in zip(devices, starts, strict=True)
        }
        yield ProjectedStep(grid_kw, states)
