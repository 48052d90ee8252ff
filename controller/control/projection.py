"""Runs the control loop's allocation forward over an outlook, to see what it would do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from controller.assets.base import Asset
from controller.assets.operation import FrequencyReserve, Span, State
from controller.control.allocation import Circuit, DeviceAllocation, Goal, allocate
from controller.series.outlook import Outlook
from controller.site.network import Network


@dataclass(frozen=True, slots=True)
class ProjectedStep:
    grid_kw: float
    states: Mapping[str, State]
    """At the step's end, with the power that was held during it."""


def circuit_at(network: Network, outlook: Outlook, step: int) -> Circuit:
    series, nodes = outlook.series, network.nodes.items()
    limits_kw = {n: (-series[node.export_limit].item(step), series[node.import_limit].item(step)) for n, node in nodes}
    phases_kw = {node.name: [(-node.fuse_kw, node.fuse_kw)] * 3 for node in network.fused if node.fuse_kw}
    return Circuit(network, {name: series[node.load].item(step) for name, node in nodes}, limits_kw, phases_kw)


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
        allocations, starts = [], []
        for name, state in states.items():
            asset, span = (
                assets[name],
                Span(start_s, hours, disturbances[name][index], reserves[index].get(name) if reserves else None),
            )
            state = asset.expect(state, span)
            planned_kw = goal.planned_kw[name] if name in goal.planned_kw else asset.rule_kw(state, span)
            envelope = asset.envelope(state, span, planned_kw)
            envelope = envelope._replace(min_on_kw=0.0) if name in cycled else envelope
            allocation = DeviceAllocation.at_plan(asset, envelope, envelope.need, planned_kw)
            if name in unmoved:
                allocation.allowed = allocation.asked_kw, allocation.asked_kw
            allocations.append(allocation)
            starts.append((state, span))
        grid_kw = allocate(allocations, circuit_at(network, outlook, index), goal)
        states = {
            allocation.asset.id: allocation.asset.advance(state, allocation.asked_kw, span)
            for allocation, (state, span) in zip(allocations, starts, strict=True)
        }
        yield ProjectedStep(grid_kw, states)
