"""Plans a large community a few members at a time.

One LP for all of it takes time that grows with the square of its size. Here each group is planned
with the same model, beside the groups before it, within the share of the connection and of the
promises that they have together. So what one group leaves unused or undone passes to the next.
Two such chains run side by side, on any machine, so that every machine finds the same plan.
"""

import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.plan import SolveResult, Trajectory
from controller.planning.problem import Problem, Solve
from controller.planning.subprocess import in_another_process
from controller.series.catalogue import CARBON
from controller.series.outlook import Outlook
from controller.site.network import ROOT, Network, Node

_GROUP = 2
_HELPERS = 4  # members that are planned anew beside those who fall short
_REPAIR_TRIES = 2


@dataclass(frozen=True, slots=True)
class _Part:
    nodes: tuple[Node, ...]
    tracks: Mapping[str, Trajectory]
    net_kw: Mapping[str, Array]
    held_kw: Mapping[Direction, Array]


def solve_in_parts(problem: Problem, solve: Solve) -> SolveResult:
    splitter = Splitter(problem, solve)
    parts, root = _one_after_another(problem, splitter), problem.network.nodes[ROOT]
    # The members were planned without knowing what shared devices do, and each chain without the other.
    if any(name in problem.assets and name not in problem.pv for name in root.devices) or splitter.passes_a_limit(
        parts
    ):
        for _ in range(len(parts)):
            parts = [*parts[1:], splitter.part(parts[0].nodes, parts[1:])]
    parts = splitter.repaired(parts)
    return solve(problem) if splitter.passes_a_limit(parts) else splitter.outcome(parts)


def hold_in_parts(problem: Problem, solve: Solve) -> tuple[Mapping[str, Trajectory], dict[Direction, Array]]:
    """For a `solve` that may hold more than it is asked to. Returns all that the parts hold."""
    splitter = Splitter(problem, solve)
    parts = _one_after_another(problem, splitter)
    return splitter.outcome(parts).tracks, {
        direction: np.add.reduce([p.held_kw[direction] for p in parts]) for direction in Direction
    }


def _one_after_another(problem: Problem, splitter: "Splitter") -> list[_Part]:
    # Sorted by their net energy and then dealt out, so that each group is like the whole.
    by_energy = sorted(splitter.members, key=lambda node: float(splitter.at_rest_kw[node.name].sum()))
    mixed = [by_energy[index // 2 if index % 2 else -1 - index // 2] for index in range(len(by_energy))]
    groups = [tuple(mixed[index : index + _GROUP]) for index in range(0, len(mixed), _GROUP)]
    with in_another_process(partial(splitter.chain, groups[1::2])) as other_half:
        parts = splitter.chain(groups[::2]) + other_half()
    root = problem.network.nodes[ROOT]
    if any(name in problem.assets for name in root.devices):
        parts.append(splitter.part((root,), parts))
    return parts


class Splitter:
    def __init__(self, problem: Problem, solve: Solve) -> None:
        self._problem, self._solve, self._deadline_s = problem, solve, time.monotonic() + problem.limit_s
        nodes = problem.network.nodes.values()
        self.members = [n for n in nodes if n.name != ROOT and any(name in problem.assets for name in n.devices)]
        self.at_rest_kw = problem.net_kw({name: problem.bounds[name].low_kw for name in problem.pv})
        self._usual_tariff = Counter((node.buy, node.sell) for node in self.members).most_common(1)[0][0]
        self._hubs = [node for node in nodes if node.name == ROOT or problem.network.children[node.name]]

    def chain(self, groups: Sequence[tuple[Node, ...]]) -> list[_Part]:
        parts: list[_Part] = []
        for group in groups:
            parts.append(self.part(group, parts))
        return parts

    def part(self, nodes: tuple[Node, ...], others: Sequence[_Part]) -> _Part:
        """Plans `nodes`, with `others` as they are and a share of whatever has no devices."""
        smaller = self.smaller(nodes, others)
        outcome = self._solve(smaller)
        net_kw = smaller.net_kw({name: track.power_kw for name, track in outcome.tracks.items()})
        held_kw = {
            direction: smaller.obligations.held_kw[direction] - outcome.unheld_kw[direction] for direction in Direction
        }
        return _Part(nodes, outcome.tracks, {node.name: net_kw[node.name] for node in nodes}, held_kw)

    def smaller(self, nodes: tuple[Node, ...], others: Sequence[_Part]) -> Problem:
        whole, network, outlook = self._problem, self._problem.network, self._problem.outlook
        settled_kw = {name: net_kw for part in others for name, net_kw in part.net_kw.items()}
        present = {*settled_kw, *(node.name for node in nodes)}
        waiting = {member.name for member in self.members} - present
        share = 1 - len(waiting) / max(len(self.members), 1)
        series, kept = {**outlook.series}, {node.name: node for node in nodes}

        def share_of(hub: str | None) -> float:
            behind = [member.name in present for member in self.members if member.parent == hub]
            return sum(behind) / len(behind) if hub and behind else share

        # Whatever is not planned here is only a load. Like ones are summed, those that take apart from those that give.
        shares = {hub: share_of(hub) for hub in (None, *(node.name for node in self._hubs))}
        pools: dict[tuple[str | None, str, str], list[Array]] = {}
        for name, node in network.nodes.items():
            if name not in kept and name not in waiting:
                hub = name if name in shares else node.parent
                net_kw = settled_kw[name] if name in settled_kw else shares[hub] * self.at_rest_kw[name]
                pools.setdefault((hub, node.buy, node.sell), []).append(net_kw)
        # Each part gets its share of everyone's load and sun, so that one big roof is seen by all of them.
        evening_kw = np.zeros(len(outlook))
        for hub, hub_share in shares.items():
            if waiting and (behind := [member.name for member in self.members if member.parent == hub]):
                weights = [hub_share - (name in present) for name in behind]
                net_kw = np.dot(weights, [self.at_rest_kw[name] for name in behind])
                pools.setdefault((hub, *self._usual_tariff), []).append(net_kw)
                evening_kw += net_kw
        for number, ((hub, buy, sell), nets_kw) in enumerate(pools.items()):
            for side, part_kw in (("takers", np.maximum(nets_kw, 0.0)), ("givers", np.minimum(nets_kw, 0.0))):
                pool = Node(f"{side} {number}", hub, None, (), buy, sell)
                kept[pool.name] = pool
                series[pool.load] = part_kw.sum(axis=0)
                series[pool.import_limit] = series[pool.export_limit] = np.full(len(outlook), np.inf)

        nothing = np.zeros(len(outlook))
        held_kw = {direction: sum((part.held_kw[direction] for part in others), nothing) for direction in Direction}
        for hub_node in self._hubs:
            if hub_node.name not in kept:
                series[hub_node.load] = nothing
            kept[hub_node.name] = replace(
                kept.pop(hub_node.name, replace(hub_node, devices=())),
                fuse_kw=hub_node.fuse_kw and shares[hub_node.name] * hub_node.fuse_kw,
            )
            # What others hold needs room on the connection too.
            for limit, direction in ((hub_node.import_limit, Direction.DOWN), (hub_node.export_limit, Direction.UP)):
                series[limit] = (shares[hub_node.name] * series[limit] - held_kw[direction]).clip(0.0)

        names = [name for node in nodes for name in node.devices if name in whole.assets]
        used = {whole.assets[name].disturbance_series for name in names} | {
            name for name in series if name.startswith("community.")
        }
        used |= series.keys() & {CARBON}
        used |= {
            n for node in kept.values() for n in (node.load, node.buy, node.sell, node.import_limit, node.export_limit)
        }
        series = {name: series[name] for name in (*used, "buy", "sell") if name is not None}
        peak = whole.peak and replace(
            whole.peak, paid_kw=share * whole.peak.paid_kw, used_kwh=share * whole.peak.used_kwh
        )
        obligations = replace(
            whole.obligations,
            baseline_kw=self._baseline_kw(waiting, share) + evening_kw,
            ordered_kw=share * whole.obligations.ordered_kw,
            held_kw={
                direction: (share * whole.obligations.held_kw[direction] - held_kw[direction]).clip(0.0)
                for direction in Direction
            },
            error_kw={
                direction: len(names) / len(whole.assets) * kw for direction, kw in whole.obligations.error_kw.items()
            },
            bid_kw={},  # the parts keep to the bids' frozen baselines, and hold nothing more for them
            rebound=tuple(replace(cap, max_kw=share * cap.max_kw) for cap in whole.obligations.rebound),
        )
        if obligations.metered:  # the others' devices are only load here, so what they have done is taken off
            done_kw = sum(
                (t.power_kw for part in others for n, t in part.tracks.items() if n in obligations.metered), nothing
            )
            obligations = replace(obligations, baseline_kw=share * whole.obligations.baseline_kw - done_kw)
        if reference := obligations.reference:  # each part makes up its own share of the distance to it
            known_kw = (len(names) / len(whole.assets) if obligations.metered else share) * reference.known_kw
            obligations = replace(obligations, reference=replace(reference, known_kw=known_kw))
        smaller = replace(
            whole,
            assets={name: whole.assets[name] for name in names},
            outlook=Outlook(outlook.edges_s, series, {n: gap for n, gap in outlook.guessed.items() if n in series}),
            network=Network(kept, network.shares),
            obligations=obligations,
            peak=peak,
            limit_s=self._deadline_s - time.monotonic(),
        )
        return smaller.knowing(whole.price, {name: whole.bounds[name] for name in names})

    def _baseline_kw(self, waiting: set[str], share: float) -> Array:
        """The members' own parts of the frozen baseline, and their share of the rest of it."""
        whole = self._problem
        if np.isnan(whole.obligations.baseline_kw).all():
            return whole.obligations.baseline_kw
        own_kw = whole.net_kw(whole.obligations.device_baseline_kw)
        every_kw = np.add.reduce([own_kw[member.name] for member in self.members])
        present_kw = every_kw - sum(own_kw[name] for name in waiting)
        baseline_kw: Array = present_kw + share * (whole.obligations.baseline_kw - every_kw)
        return baseline_kw

    def repaired(self, parts: list[_Part]) -> list[_Part]:
        """A group may fall short for want of what an earlier one took. Plan it anew with others, while that helps."""
        missing, troubled = self._missing(parts)
        failures = 0
        if len(troubled) > max(len(self.members) // 5, _HELPERS):  # then the others have nothing to give
            return parts
        while (
            missing > 0 and failures < _REPAIR_TRIES and time.monotonic() < self._deadline_s - self._problem.limit_s / 2
        ):
            first = [part for part in parts if any(node.name in troubled for node in part.nodes)][:2] or parts[-1:]
            rest = [part for part in parts if not any(part is chosen for chosen in first)]
            count = _HELPERS // _GROUP
            nodes = tuple(node for part in (*first, *rest[:count]) for node in part.nodes)
            if len(nodes) > 4 * _HELPERS:
                break
            tried = [*rest[count:], self.part(nodes, rest[count:])]
            now_missing, now_troubled = self._missing(tried)
            if now_missing < 0.95 * missing:
                parts, missing, troubled, failures = tried, now_missing, now_troubled, 0
            else:
                parts, failures = [*rest[count:], *rest[:count], *first], failures + 1
        return parts

    def passes_a_limit(self, parts: Sequence[_Part]) -> bool:
        return any(slots.any() for slots in self._problem.passed_limits(self.outcome(parts).tracks, 1e-3).values())

    def _missing(self, parts: Sequence[_Part]) -> tuple[float, set[str]]:
        """The sum of all shortfalls, whatever their units, and the nodes whose devices have one."""
        outcome, node_of = self.outcome(parts), self._problem.network.node_of
        shortfalls = self._problem.shortfalls(outcome.tracks, outcome.unheld_kw)
        return sum(s.amount for s in shortfalls), {node_of[s.device].name for s in shortfalls if s.device in node_of}

    def outcome(self, parts: Sequence[_Part]) -> SolveResult:
        tracks = {name: track for part in parts for name, track in part.tracks.items()}
        held_kw = self._problem.obligations.held_kw
        unheld_kw = {
            direction: (held_kw[direction] - sum(part.held_kw[direction] for part in parts)).clip(0.0)
            for direction in Direction
        }
        return SolveResult({name: tracks[name] for name in self._problem.assets}, unheld_kw, is_optimal=False)
