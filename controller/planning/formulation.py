"""The site's MIP: each device's block, joined by bills, limits and what was promised."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.assets.operation import Block, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Trajectory
from controller.planning.billing import sharing_prices
from controller.planning.problem import Problem
from controller.site.network import Node

_KEEP_BASELINE_WEIGHT = 3.0  # above what arbitrage could gain, below any promise
_REBOUND_WEIGHT = 1.0


@dataclass(frozen=True, slots=True)
class _Account:
    """A node's own power, split by direction, and the most that each part can be."""

    taken: Expr
    given: Expr
    max_taken_kw: Array
    max_given_kw: Array


@dataclass(frozen=True, slots=True)
class Phase:
    """One phase of a fuse that the devices could blow."""

    shares: Mapping[str, float]
    room: Mapping[Direction, Expr]


@dataclass(frozen=True, slots=True)
class Trade:
    """What the nodes of one tariff receive from others, or pass on."""

    shared: Expr
    gain: Array
    """Per kWh, against the tariff."""
    maximum: Mapping[str, Expr]
    """What each of them takes, or gives."""


class SiteModel:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model, network = problem, Model(), problem.network
        self.blocks: dict[str, Block] = {}
        self.device_columns: dict[str, range] = {}
        self.node_columns: dict[str, range] = {}
        """The variables of each device, and of each node that has devices. They tell whose a cost is."""
        self.trades: list[Trade] = []
        self._accounts: dict[str, _Account] = {}
        self._settled_kw: dict[str, Array] = {}
        for name, node in network.nodes.items():
            if any(device in problem.assets for device in node.devices):
                first = self.model.size
                self._accounts[name] = self._open_account(node)
                self.node_columns[name] = range(first, self.model.size)
            else:
                self._settled_kw[name] = problem.outlook[node.load]
        self.flows = {
            name: self._flow(node)
            for name, node in network.nodes.items()
            if node.parent is None or name in self._accounts
        }
        """Into each connection point, and into each member that has devices."""
        self.grid = Expr.sum([self.flows[point.name] for point in network.points])
        metered = [block.power for name, block in self.blocks.items() if name in problem.obligations.metered]
        self._nothing = Expr.of(np.zeros(len(problem.outlook)))
        self.judged = Expr.sum([self._nothing, *metered]) if problem.obligations.metered else self.grid
        self.reserved_kw: dict[Direction, dict[str, Expr]] = {direction: {} for direction in Direction}
        """What frequency products have taken of each battery's room."""
        self.spares: dict[tuple[str, Direction], Expr] = {}
        self.phases: list[Phase] = []
        self._keep_limits()
        self._keep_fuses()
        self._bill()
        self._charge_for_the_peak()
        self._follow_baseline()
        self._spare_slow_devices()
        self._avoid_a_rebound()

    @cached_property
    def taken(self) -> Expr:
        """What the nodes take, each for itself."""
        settled = (Expr.of(power_kw.clip(0.0)) for power_kw in self._settled_kw.values())
        return Expr.sum([*settled, *(account.taken for account in self._accounts.values())])

    def head_start(self, direction: Direction) -> Expr:
        """How far the plan itself lies in `direction` from a baseline that is not the plan."""
        if (reference := self.problem.obligations.reference) is None:
            return self._nothing
        baseline, slots = self.judged.mixed(reference.weights) + reference.known_kw, np.arange(len(self.judged))
        if not reference.inherited:
            return (self.judged - baseline) * direction.sign * reference.is_free
        minimum = self.model.variables(len(slots), -np.inf)
        for earlier in range(0, reference.inherited + 1, 2):  # a rectangle lasts for two slots
            self.model.require(minimum <= (self.judged - baseline.picked((slots - earlier).clip(0))) * direction.sign)
        return minimum * reference.is_free

    def room(self, name: str, direction: Direction) -> Expr:
        """How far a device could move from its planned power in each slot."""
        return self.problem.bounds[name].room_kw(self.blocks[name].power, direction)

    def spare_kwh(self, name: str, direction: Direction) -> Expr | None:
        """What a device could have given to calls by the end of each slot, beside frequency products."""
        if (name, direction) not in self.spares and (spare_kwh := self.blocks[name].spare_kwh):
            self.spares[name, direction] = spare_kwh(direction)
        return self.spares.get((name, direction))

    def reserve_energy(self, name: str, direction: Direction, energy: Expr) -> None:
        self.spares[name, direction] -= energy

    def tracks(self, values: Array) -> dict[str, Trajectory]:
        return {
            name: Trajectory(block.power.value(values), None if block.level is None else block.level.value(values))
            for name, block in self.blocks.items()
        }

    def _open_account(self, node: Node) -> _Account:
        """The node's devices, and its power balance."""
        model, problem, outlook = self.model, self.problem, self.problem.outlook
        names, load_kw = [name for name in node.devices if name in problem.assets], outlook[node.load]
        bounds = [problem.bounds[name] for name in names]
        net_load_kw = sum((problem.bounds[name].low_kw for name in names if name in problem.pv), load_kw)
        seen, adders, liked = outlook.priced_as(node.buy, node.sell), problem.adders(node), len(model.preferences)
        around = valued = Surroundings(seen, np.maximum(-net_load_kw, 0.0))
        if adders is not None:
            prices = {"buy": seen["buy"] + adders[0], "sell": seen["sell"] + adders[1]}
            valued = replace(around, outlook=replace(seen, series={**seen.series, **prices}))
        for name in names:
            first, asset = model.size, problem.assets[name]
            # Goals change the worth of a battery's charge. A disinfection stays where the plan's check expects it.
            own = valued if asset.storage else around
            self.blocks[name] = asset.formulate(model, problem.states[name], problem.bounds[name], own)
            self.device_columns[name] = range(first, model.size)
        if problem.rates:  # one member's goals must not make another's preferences dearer
            share = problem.price_of(node) / problem.price
            model.preferences[liked:] = [part * share for part in model.preferences[liked:]]
        min_kw, max_kw = sum((b.low_kw for b in bounds), load_kw), sum((b.high_kw for b in bounds), load_kw)
        if not problem.network.children[node.name]:  # then its limits can be bounds, which cost no rows
            min_kw, max_kw = (
                np.maximum(min_kw, problem.limits_kw[node.name][0]),
                np.minimum(max_kw, problem.limits_kw[node.name][1]),
            )
        max_taken_kw, max_given_kw = max_kw.clip(0.0), (-min_kw).clip(0.0)
        taken, given = (model.variables(len(outlook), high=maximum) for maximum in (max_taken_kw, max_given_kw))
        model.require((taken - given).equals(Expr.sum([Expr.of(load_kw), *(self.blocks[n].power for n in names)])))
        if adders is not None:
            model.pay(taken * (adders[0] * outlook.hours) - given * (adders[1] * outlook.hours))
        return _Account(taken, given, max_taken_kw, max_given_kw)

    def _flow(self, node: Node) -> Expr:
        names = [behind.name for behind in self.problem.network.behind(node)]
        settled_kw = sum(
            (self._settled_kw[n] for n in names if n in self._settled_kw), np.zeros(len(self.problem.outlook))
        )
        return Expr.sum(
            [
                Expr.of(settled_kw),
                *(self._accounts[n].taken - self._accounts[n].given for n in names if n in self._accounts),
            ]
        )

    def _keep_limits(self) -> None:
        """No device adds to an excess, and one that load or PV cause is shaved as far as it can be."""
        model, problem, outlook = self.model, self.problem, self.problem.outlook
        for name, flow in self.flows.items():
            node, (min_kw, max_kw) = problem.network.nodes[name], problem.limits_kw[name]
            accounts = [self._accounts[n.name] for n in problem.network.behind(node) if n.name in self._accounts]
            can_take_kw = sum((account.max_taken_kw for account in accounts), flow.const)
            can_give_kw = sum((account.max_given_kw for account in accounts), -flow.const)
            for power, can_kw, limit_kw, widened_kw in (
                (flow, can_take_kw, outlook[node.import_limit], max_kw),
                (-flow, can_give_kw, outlook[node.export_limit], -min_kw),
            ):
                if accounts and (at_risk := can_kw > limit_kw + 1e-9).any():
                    excess = model.excess((power - limit_kw)[at_risk], (widened_kw - limit_kw)[at_risk])
                    model.penalise(excess * outlook.hours[at_risk], Penalty.CONNECTION)

    def _keep_fuses(self) -> None:
        """The load is taken to be balanced. The control loop sees what it really is."""
        problem, hours = self.problem, self.problem.outlook.hours
        for node in problem.network.fused:
            behind = problem.network.behind(node)
            names = [name for n in behind for name in n.devices if name in self.blocks]
            load_kw = np.add.reduce([problem.outlook[n.load] for n in behind]) / 3
            for shares in dict.fromkeys(
                tuple(problem.assets[n].phase_shares[phase] for n in names) for phase in range(3)
            ):
                on_it, room = {name: share for name, share in zip(names, shares, strict=True) if share}, {}
                flow = Expr.sum([Expr.of(load_kw), *(self.blocks[n].power * share for n, share in on_it.items())])
                for direction in Direction:
                    edges_kw = (
                        s * (problem.bounds[n].low_kw if direction is Direction.UP else problem.bounds[n].high_kw)
                        for n, s in on_it.items()
                    )
                    if on_it and node.fuse_kw and (direction.sign * sum(edges_kw, load_kw)).max() > node.fuse_kw:
                        excess = self.model.excess(flow * direction.sign - node.fuse_kw)
                        self.model.penalise(excess * (3 * hours), Penalty.CONNECTION)
                        room[direction] = excess - flow * direction.sign + node.fuse_kw
                self.phases.append(Phase(on_it, room))

    def _bill(self) -> None:
        """Each node buys and sells at its own tariff, less what is shared at the community's prices."""
        model, network, outlook = self.model, self.problem.network, self.problem.outlook
        hours, nodes = outlook.hours, network.nodes
        dearest = np.max([outlook[name] for name in {node.buy for node in nodes.values()}], axis=0)
        poorest = np.min([outlook[name] for name in {node.sell for node in nodes.values()}], axis=0)
        paid, earned = sharing_prices(outlook) if network.shares else (dearest, poorest)
        for name, account in self._accounts.items():
            buy, sell = outlook[nodes[name].buy], outlook[nodes[name].sell]
            model.pay(account.taken * (buy * hours) - account.given * (sell * hours))
            # Where buying only to sell would pay, the two must be kept apart.
            resale = np.maximum(dearest - buy, sell - poorest) + earned - paid if network.shares else -1.0
            if (inverted := np.maximum(sell - buy, resale) > 1e-9).any():
                taken, given = account.taken * inverted, account.given * inverted
                model.either(taken, given, account.max_taken_kw, account.max_given_kw)
                both = taken * account.max_given_kw + given * account.max_taken_kw
                model.require(both[inverted] <= (account.max_taken_kw * account.max_given_kw)[inverted])
        if network.shares:
            (first, *others), sellers = self._by_tariff("buy"), self._by_tariff("sell")
            passed_on = [model.variables(len(outlook)) for _ in sellers]
            received = [model.variables(len(outlook)) for _ in others]
            received.insert(0, Expr.sum([*passed_on, *(-part for part in received)]))  # the two sides balance
            if others:
                model.require(received[0] >= 0.0)
            for shared, (tariff, names) in zip(received, (first, *others), strict=True):
                self._share(shared, names, +1, outlook[tariff] - paid)
            for shared, (tariff, names) in zip(passed_on, sellers, strict=True):
                self._share(shared, names, -1, earned - outlook[tariff])

    def _by_tariff(self, side: str) -> list[tuple[str, list[str]]]:
        """Nodes that have the same prices share one variable, whatever their series are called."""
        groups: dict[bytes, tuple[str, list[str]]] = {}
        for name, node in self.problem.network.nodes.items():
            tariff = getattr(node, side)
            groups.setdefault(self.problem.outlook[tariff].tobytes(), (tariff, []))[1].append(name)
        return list(groups.values())

    def _share(self, shared: Expr, names: list[str], sign: int, gain: Array) -> None:
        """What these nodes receive from others (+1) or pass on (−1) is at most what they take or give."""
        outlook = self.problem.outlook
        maximum = {n: Expr.of((sign * self._settled_kw[n]).clip(0.0)) for n in names if n in self._settled_kw}
        accounts = {n: self._accounts[n] for n in names if n in self._accounts}
        maximum |= {n: account.taken if sign > 0 else account.given for n, account in accounts.items()}
        self.model.require(shared <= Expr.sum(list(maximum.values())))
        self.model.pay(shared * (-gain * outlook.hours))
        self.trades.append(Trade(shared, gain, maximum))

    def _charge_for_the_peak(self) -> None:
        if (peak := self.problem.peak) is None:
            return
        model, windows = self.model, len(peak.month_of_window)
        imported = Expr.sum([model.excess(self.flows[point.name]) for point in self.problem.network.points])
        mean = (imported * self.problem.outlook.hours).gathered(peak.window_of_slot, windows) / peak.window_h
        rise = model.repeated(peak.month_of_window)
        model.require(mean + peak.means_kw(np.zeros(len(imported))) <= rise + peak.paid_kw[peak.month_of_window])
        model.pay(rise[np.unique(peak.month_of_window, return_index=True)[1]] * peak.per_kw)

    def _follow_baseline(self) -> None:
        """Where the baseline is frozen, the meter is to read the baseline plus what is ordered."""
        model, obligations, hours = self.model, self.problem.obligations, self.problem.outlook.hours
        frozen = ~np.isnan(obligations.baseline_kw)
        above, below = model.variables(int(frozen.sum())), model.variables(int(frozen.sum()))
        model.require(
            self.judged[frozen].equals(above - below + (obligations.baseline_kw + obligations.ordered_kw)[frozen])
        )
        off_kwh = (above + below) * hours[frozen]
        self.off_baseline_kwh = off_kwh
        is_held = sum(obligations.held_kw.values(), np.zeros(len(frozen))) > 0
        for bid_kw in obligations.bid_kw.values():
            is_held[: len(bid_kw)] |= bid_kw > 0
        model.penalise(off_kwh * (obligations.is_ordered | is_held)[frozen], Penalty.ORDER)
        model.penalties.append(off_kwh * _KEEP_BASELINE_WEIGHT)
        if len(self.problem.network.nodes) > 1 and (called := obligations.ordered_kw != 0).any():
            for name in self._accounts:
                devices = [d for d in self.problem.network.nodes[name].devices if d in self.blocks]
                moved = Expr.sum([self.blocks[d].power - obligations.device_baseline_kw.get(d, 0.0) for d in devices])
                against = model.excess((moved * -np.sign(obligations.ordered_kw))[called])
                model.penalise(against * hours[called], Penalty.AGAINST)

    def _spare_slow_devices(self) -> None:
        """A slot's mean hides how short an order is. A device that needs a third of it to respond keeps its share."""
        obligations, hours = self.problem.obligations, self.problem.outlook.hours
        if obligations.shortest_order_s is None:
            return
        for name, asset in self.problem.assets.items():
            is_short = obligations.shortest_order_s < 3 * asset.reaction_s
            if is_short.any() and not asset.is_fast and name in obligations.device_baseline_kw:
                moved = (self.blocks[name].power - obligations.device_baseline_kw[name])[is_short]
                either_way = self.model.excess(moved) + self.model.excess(-moved)
                self.model.penalise(either_way * hours[is_short], Penalty.AGAINST)

    def _avoid_a_rebound(self) -> None:
        for cap in self.problem.obligations.rebound:
            capped = ~np.isnan(cap.max_kw) & np.isnan(self.problem.obligations.baseline_kw)
            beyond = self.model.excess(self.grid[capped] * cap.sign - cap.max_kw[capped])
            self.model.dislike(beyond * (_REBOUND_WEIGHT * cap.weight * self.problem.outlook.hours)[capped])
