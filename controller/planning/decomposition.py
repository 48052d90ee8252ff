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
from controller.planning.obligations import ReserveObligations
from controller.planning.problem import Problem, Solve
from controller.planning.subprocess import in_another_process
from controller.series.catalogue import CARBON
from controller.series.outlook import Outlook
from controller.site.network import ROOT, Network, Node

_GROUP = 2  # members
_REPAIR_PARTNERS = 4  # members that are planned anew beside those who fall short
_MAX_REPAIR_MEMBERS = 16
_REPAIR_TRIES = 2
_REPAIRED_SHARE = 0.95  # a repair must bring the shortfalls below this share of what they were


@dataclass(frozen=True, slots=True)
class _Part:
    """The plan of one group."""

    nodes: tuple[Node, ...]
    tracks: Mapping[str, Trajectory]
    net_kw: Mapping[str, Array]
    held_kw: Mapping[Direction, Array]


def solve_in_parts(problem: Problem, solve: Solve) -> SolveResult:
    """Falls back on one solve of the whole if the parts together exceed a limit. Raises PlanError."""
    decomposition = Decomposition(problem, solve)
    parts = decomposition.first_pass()
    # The members were planned without knowing what shared devices do, and each chain without the other.
    shared = [name for name in problem.network.nodes[ROOT].devices if name in problem.assets and name not in problem.pv]
    if shared or decomposition.exceeds_a_limit(parts):
        for _ in range(len(parts)):
            parts = [*parts[1:], decomposition.part(parts[0].nodes, parts[1:])]
    parts = decomposition.repaired(parts)
    return solve(problem) if decomposition.exceeds_a_limit(parts) else decomposition.outcome(parts)


def hold_in_parts(problem: Problem, solve: Solve) -> tuple[Mapping[str, Trajectory], dict[Direction, Array]]:
    """For a `solve` that may hold more than it is asked to. Returns all that the parts hold."""
    decomposition = Decomposition(problem, solve)
    parts = decomposition.first_pass()
    held_kw = {direction: np.add.reduce([part.held_kw[direction] for part in parts]) for direction in Direction}
    return decomposition.outcome(parts).tracks, held_kw


class Decomposition:
    """Cuts a community's problem into one for each group of members, and joins their plans."""

    def __init__(self, problem: Problem, solve: Solve) -> None:
        self._problem, self._solve = problem, solve
        self._deadline_s = time.monotonic() + problem.limit_s
        nodes, owners = problem.network.nodes.values(), problem.owners
        self._members = [node for node in nodes if node.name != ROOT and node.name in owners]
        self._connections = [node for node in nodes if node.name == ROOT or problem.network.children[node.name]]
        self._at_rest_kw = problem.net_kw({name: -kw for name, kw in problem.sun_kw({}).items()})
        self._usual_tariff = Counter((node.buy, node.sell) for node in self._members).most_common(1)[0][0]

    def members_by_energy(self) -> list[Node]:
        """The members that have devices, by the rising energy of their load less their PV."""
        return sorted(self._members, key=lambda node: float(self._at_rest_kw[node.name].sum()))

    def first_pass(self) -> list[_Part]:
        """Plans every group once, and then the shared devices."""
        # Taken from the top and the bottom in turn, so that each group is like the whole.
        by_energy = self.members_by_energy()
        mixed = [by_energy[index // 2 if index % 2 else -1 - index // 2] for index in range(len(by_energy))]
        groups = [tuple(mixed[index : index + _GROUP]) for index in range(0, len(mixed), _GROUP)]
        with in_another_process(partial(self._chain, groups[1::2])) as other_half:
            parts = self._chain(groups[::2]) + other_half()
        if ROOT in self._problem.owners:
            parts.append(self.part((self._problem.network.nodes[ROOT],), parts))
        return parts

    def _chain(self, groups: Sequence[tuple[Node, ...]]) -> list[_Part]:
        parts: list[_Part] = []
        for group in groups:
            parts.append(self.part(group, parts))
        return parts

    def part(self, nodes: tuple[Node, ...], others: Sequence[_Part]) -> _Part:
        """Plans `nodes` beside `others`."""
        problem = self.subproblem(nodes, others)
        result = self._solve(problem)
        net_kw = problem.planned_net_kw(result.tracks)
        held_kw = {side: problem.obligations.held_kw[side] - result.unheld_kw[side] for side in Direction}
        return _Part(nodes, result.tracks, {node.name: net_kw[node.name] for node in nodes}, held_kw)

    def subproblem(self, nodes: tuple[Node, ...], others: Sequence[_Part]) -> Problem:
        """The problem of `nodes`, with `others` as they were planned, and a share of whatever has no devices."""
        whole, outlook = self._problem, self._problem.outlook
        planned_kw = {name: net_kw for part in others for name, net_kw in part.net_kw.items()}
        kept = {node.name: node for node in nodes}
        waiting = {member.name for member in self._members} - {*planned_kw, *kept}
        shares = {name: self._share(name, waiting) for name in (None, *(node.name for node in self._connections))}
        share = shares[None]

        # Whatever is not planned here is only a load. Those with the same connection and tariff are summed.
        loads_kw: dict[tuple[str | None, str, str], list[Array]] = {}
        for name, node in whole.network.nodes.items():
            if name not in kept and name not in waiting:
                connection = name if name in shares else node.parent
                net_kw = planned_kw[name] if name in planned_kw else shares[connection] * self._at_rest_kw[name]
                loads_kw.setdefault((connection, node.buy, node.sell), []).append(net_kw)
        # Each part gets its share of everyone's load and sun, so that one big roof is seen by all of them.
        correction_kw = whole.zeros()
        for connection, own_share in shares.items():
            behind = [member.name for member in self._members if member.parent == connection]
            if waiting and behind:
                weights = [own_share if name in waiting else own_share - 1 for name in behind]
                net_kw = np.dot(weights, [self._at_rest_kw[name] for name in behind])
                loads_kw.setdefault((connection, *self._usual_tariff), []).append(net_kw)
                correction_kw += net_kw
        series = dict(outlook.series)
        for number, ((connection, buy, sell), nets_kw) in enumerate(loads_kw.items()):
            # Imports and exports are billed at different prices, so they must not cancel.
            for side, side_kw in (("takers", np.maximum(nets_kw, 0.0)), ("givers", np.minimum(nets_kw, 0.0))):
                node = Node(f"{side} {number}", connection, None, (), buy, sell)
                kept[node.name] = node
                series[node.load] = side_kw.sum(axis=0)
                series[node.import_limit] = series[node.export_limit] = np.full(len(outlook), np.inf)

        held_kw = {side: sum((part.held_kw[side] for part in others), whole.zeros()) for side in Direction}
        for node in self._connections:
            is_planned = kept.pop(node.name, None) is not None  # it is entered anew, to come after its members
            if not is_planned:
                series[node.load] = whole.zeros()
            own = node if is_planned else replace(node, devices=(), inverters=(), house_rules=())
            kept[node.name] = replace(own, fuse_kw=node.fuse_kw and shares[node.name] * node.fuse_kw)
            # What others hold needs room on the connection too.
            for limit, direction in ((node.import_limit, Direction.DOWN), (node.export_limit, Direction.UP)):
                series[limit] = (shares[node.name] * series[limit] - held_kw[direction]).clip(0.0)

        assets = {name: whole.assets[name] for node in nodes for name in node.devices if name in whole.assets}
        used = {"buy", "sell", CARBON, *(asset.disturbance_series for asset in assets.values())}
        for node in kept.values():
            used |= {node.load, node.buy, node.sell, node.import_limit, node.export_limit}
        series = {name: values for name, values in series.items() if name in used or name.startswith("community.")}

        if metered := whole.obligations.metered:  # the others' devices are only load here, so their part is taken off
            done_kw = (track.power_kw for part in others for name, track in part.tracks.items() if name in metered)
            baseline_kw = share * whole.obligations.baseline_kw - sum(done_kw, whole.zeros())
        else:
            baseline_kw = self._baseline_kw(waiting, share) + correction_kw
        peak = whole.peak
        return replace(
            whole,
            assets=assets,
            outlook=Outlook(outlook.edges_s, series, {n: gap for n, gap in outlook.guessed.items() if n in series}),
            network=Network(kept, whole.network.shares),
            obligations=self._obligations(baseline_kw, held_kw, share, len(assets) / len(whole.assets)),
            peak=peak and replace(peak, paid_kw=share * peak.paid_kw, used_kwh=share * peak.used_kwh),
            limit_s=self._deadline_s - time.monotonic(),
            parent=whole,
        )

    def _share(self, connection: str | None, waiting: set[str]) -> float:
        """Of the members behind a connection, or else of all members: the share that is planned so far or now."""
        is_present = [member.name not in waiting for member in self._members if member.parent == connection]
        if connection and is_present:
            return sum(is_present) / len(is_present)
        return 1 - len(waiting) / max(len(self._members), 1)

    def _obligations(
        self, baseline_kw: Array, others_held_kw: Mapping[Direction, Array], share: float, device_share: float
    ) -> ReserveObligations:
        """A part's obligations. `share` counts the members so far, and `device_share` only the part's own devices."""
        whole = self._problem.obligations
        if reference := whole.reference:  # each part makes up its own share of the distance to it
            reference = replace(reference, known_kw=(device_share if whole.metered else share) * reference.known_kw)
        return replace(
            whole,
            baseline_kw=baseline_kw,
            ordered_kw=share * whole.ordered_kw,
            held_kw={side: (share * whole.held_kw[side] - others_held_kw[side]).clip(0.0) for side in Direction},
            error_kw={direction: device_share * kw for direction, kw in whole.error_kw.items()},
            reference=reference,
            bid_kw={},  # the parts keep to the bids' frozen baselines, and hold nothing more for them
            rebound=tuple(replace(cap, max_kw=share * cap.max_kw) for cap in whole.rebound),
        )

    def _baseline_kw(self, waiting: set[str], share: float) -> Array:
        """The members' own parts of the frozen baseline, and their share of the rest of it."""
        whole = self._problem
        if not whole.obligations.is_frozen.any():
            return whole.obligations.baseline_kw
        own_kw = whole.net_kw(whole.obligations.device_baseline_kw)
        every_kw = np.add.reduce([own_kw[member.name] for member in self._members])
        present_kw = every_kw - sum(own_kw[name] for name in waiting)
        baseline_kw: Array = present_kw + share * (whole.obligations.baseline_kw - every_kw)
        return baseline_kw

    def repaired(self, parts: list[_Part]) -> list[_Part]:
        """A group may fall short for want of what an earlier one took. Plan it anew with others, while that helps."""
        missing, short_nodes = self._missing(parts)
        if len(short_nodes) > max(len(self._members) // 5, _REPAIR_PARTNERS):  # then the others have nothing to give
            return parts
        half_time_s = self._deadline_s - self._problem.limit_s / 2
        count = _REPAIR_PARTNERS // _GROUP
        failures = 0
        while missing > 0 and failures < _REPAIR_TRIES and time.monotonic() < half_time_s:
            short = [part for part in parts if any(node.name in short_nodes for node in part.nodes)][:2] or parts[-1:]
            rest = [part for part in parts if not any(part is chosen for chosen in short)]
            partners, untouched = rest[:count], rest[count:]
            nodes = tuple(node for part in (*short, *partners) for node in part.nodes)
            if len(nodes) > _MAX_REPAIR_MEMBERS:
                break
            tried = [*untouched, self.part(nodes, untouched)]
            now_missing, now_short_nodes = self._missing(tried)
            if now_missing < _REPAIRED_SHARE * missing:
                parts, missing, short_nodes = tried, now_missing, now_short_nodes
                failures = 0
            else:
                parts = [*untouched, *partners, *short]  # so that the next try has other partners
                failures += 1
        return parts

    def exceeds_a_limit(self, parts: Sequence[_Part]) -> bool:
        return any(slots.any() for slots in self._problem.exceeded_limits(self.outcome(parts).tracks, 1e-3).values())

    def _missing(self, parts: Sequence[_Part]) -> tuple[float, set[str]]:
        """The sum of all shortfalls, whatever their units, and the nodes whose devices have one."""
        outcome, node_of = self.outcome(parts), self._problem.network.node_of
        shortfalls = self._problem.shortfalls(outcome.tracks, outcome.unheld_kw)
        return sum(s.amount for s in shortfalls), {node_of[s.device].name for s in shortfalls if s.device in node_of}

    def outcome(self, parts: Sequence[_Part]) -> SolveResult:
        """The parts joined into one result."""
        tracks = {name: track for part in parts for name, track in part.tracks.items()}
        held_kw = self._problem.obligations.held_kw
        unheld_kw = {side: (held_kw[side] - sum(part.held_kw[side] for part in parts)).clip(0.0) for side in Direction}
        return SolveResult({name: tracks[name] for name in self._problem.assets}, unheld_kw, is_optimal=False)
