"""The site's MIP: each device's block, joined by bills, limits and what was promised."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from controller.assets.operation import Block, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Trajectory
from controller.planning.house_rules import RuleEffects
from controller.planning.inverters import clip_only_at_limit, keep_inverter
from controller.planning.problem import Problem
from controller.planning.shared_limit import SharedLimit
from controller.planning.tariffs import Balance, Bill
from controller.site.inverter import Inverter
from controller.site.network import Node

_KEEP_BASELINE_WEIGHT = 3.0  # above what arbitrage could gain, below any promise
_LAST_PLAN_WEIGHT = 5e-3  # above the devices' own choices among equal plans
_RUNNING_KW = 0.01
_REBOUND_WEIGHT = 1.0
_PHASES = 3
UNLIMITED_KW = 1e5
_REACTIONS_IN_A_SHORT_ORDER = 3


class SiteModel:
    """The MIP of a site's devices, bills, limits and orders. Plans, offers and bid curves each add their own part."""

    def __init__(self, problem: Problem) -> None:
        self.problem, network = problem, problem.network
        self.model = Model()
        self.zero = Expr.of(problem.zeros())
        self.blocks: dict[str, Block] = {}
        self.device_columns: dict[str, range] = {}
        self.node_columns: dict[str, range] = {}
        """The variables of each device, and of each node that has devices. They tell whose a cost is."""
        self._balances: dict[str, Balance] = {}
        self._loads_kw: dict[str, Array] = {}
        """The load of each node that has no devices."""
        for name, node in network.nodes.items():
            if any(device in problem.assets for device in node.devices):
                first = self.model.size
                self._balances[name] = self._add_node(node)
                self.node_columns[name] = range(first, self.model.size)
            else:
                self._loads_kw[name] = problem.outlook[node.load]
        self.flows = {
            name: self._flow(node)
            for name, node in network.nodes.items()
            if node.parent is None or name in self._balances
        }
        """The power into each connection point, and into each member that has devices."""
        self.grid = Expr.sum([self.flows[point.name] for point in network.points])
        metered = [block.power for name, block in self.blocks.items() if name in problem.obligations.metered]
        self.settlement = Expr.sum([self.zero, *metered]) if problem.obligations.metered else self.grid
        """The power on which delivery is judged."""
        self.reserved_kw: dict[Direction, dict[str, Expr]] = {direction: {} for direction in Direction}
        """What frequency products have taken of each battery's room."""
        self._spares: dict[tuple[str, Direction], Expr] = {}
        self.shared_limits = [self._keep_inverter(inverter) for inverter in network.inverters]
        self._undone = dict.fromkeys(Direction, self.zero)
        self._keep_limits()
        self._keep_fuses()
        self._keep_house_rules()
        self.trades = Bill(self.model, problem, self._balances, self.flows).trades
        self.off_baseline_kwh = self._follow_baseline()
        self._keep_slow_devices_at_baseline()
        self._keep_absent_devices_out_of_promises()
        self._avoid_a_rebound()

    @cached_property
    def taken(self) -> Expr:
        """The sum of each node's own import."""
        loads = (Expr.of(power_kw.clip(0.0)) for power_kw in self._loads_kw.values())
        return Expr.sum([*loads, *(balance.taken for balance in self._balances.values())])

    def baseline_offset(self, direction: Direction) -> Expr:
        """Where a call in `direction` starts from, before any device has made its move."""
        return self._plan_from_baseline(direction) - self._undone[direction]

    def _plan_from_baseline(self, direction: Direction) -> Expr:
        """How far the plan itself lies in `direction` from a baseline that is not the plan."""
        if (reference := self.problem.obligations.reference) is None:
            return self.zero
        baseline = self.settlement.mixed(reference.weights) + reference.known_kw
        if not reference.inherited:
            return (self.settlement - baseline) * direction.sign * reference.is_free
        slots = np.arange(len(baseline))
        offset = self.model.variables(len(slots), -np.inf)
        for earlier in range(0, reference.inherited + 1, 2):  # a rectangle lasts for two slots
            inherited = baseline.picked((slots - earlier).clip(0))
            self.model.require(offset <= (self.settlement - inherited) * direction.sign)
        return offset * reference.is_free

    def room(self, name: str, direction: Direction) -> Expr:
        """How far a device could move from its planned power in each slot."""
        return self.problem.bounds[name].room_kw(self.blocks[name].power, direction)

    def spare_kwh(self, name: str, direction: Direction) -> Expr | None:
        """What a device could have given to calls by the end of each slot, beside frequency products."""
        if (name, direction) not in self._spares and (spare_kwh := self.blocks[name].spare_kwh):
            self._spares[name, direction] = spare_kwh(direction)
        return self._spares.get((name, direction))

    def reserve_energy(self, name: str, direction: Direction, energy: Expr) -> None:
        """Sets energy aside for frequency products, so that `spare_kwh` no longer counts it."""
        self._spares[name, direction] -= energy

    def follow_plan(self, planned_kw: Mapping[str, Array]) -> None:
        """Keeps these devices at their planned power where it is not NaN. A deviation is penalised, not forbidden."""
        for name, power_kw in planned_kw.items():
            known = np.flatnonzero(~np.isnan(power_kw))
            deviation = self._deviation(self.blocks[name].power[known], power_kw[known])
            self.model.penalise(deviation * self.problem.outlook.hours[known], Penalty.HOLD)

    def keep_to_last_plan(self) -> None:
        """Of plans that cost the same, takes the one that runs devices when the last plan did."""
        problem = self.problem
        for name, power_kw in problem.last_plan_kw.items():
            if name in self.blocks and not (problem.assets[name].storage or problem.assets[name].generation):
                ran = np.flatnonzero(power_kw[: len(problem.outlook)] > _RUNNING_KW)
                dropped = self.model.excess(power_kw[ran] - self.blocks[name].power[ran])
                self.model.discourage(dropped * (_LAST_PLAN_WEIGHT * problem.outlook.hours[ran]))

    def fixed_copy(self, values: Array) -> "SiteModel":
        """A model with no variables, in which the devices do what the solution `values` says.

        It knows only the spare energies that were asked of `spare_kwh` before that solve.
        """

        def fixed(expr: Expr) -> Expr:
            return Expr.of(expr.value(values))

        twin = copy(self)
        twin.model = Model()
        twin.device_columns, twin.node_columns, twin.trades = {}, {}, []
        twin.reserved_kw = {direction: {} for direction in Direction}
        twin.blocks = {
            n: replace(b, power=fixed(b.power), level=b.level and fixed(b.level)) for n, b in self.blocks.items()
        }
        twin._spares = {key: Expr.of(spare.value(values).clip(0.0)) for key, spare in self._spares.items()}
        twin.flows = {name: fixed(flow) for name, flow in self.flows.items()}
        twin.shared_limits = [
            SharedLimit(
                limit.shares, {side: Expr.of(room.value(values).clip(0.0)) for side, room in limit.room.items()}
            )
            for limit in self.shared_limits
        ]
        twin._undone = {direction: fixed(power) for direction, power in self._undone.items()}
        twin.grid, twin.settlement, twin.taken = fixed(self.grid), fixed(self.settlement), fixed(self.taken)
        twin.off_baseline_kwh = fixed(self.off_baseline_kwh)
        return twin

    def tracks(self, values: Array) -> dict[str, Trajectory]:
        """What each device does in the solution `values`."""
        return {
            name: Trajectory(block.power.value(values), None if block.level is None else block.level.value(values))
            for name, block in self.blocks.items()
        }

    def _add_node(self, node: Node) -> Balance:
        """The node's devices, and its power balance."""
        model, problem, outlook = self.model, self.problem, self.problem.outlook
        names = [name for name in node.devices if name in problem.assets]
        load_kw = outlook[node.load]
        bounds = [problem.bounds[name] for name in names]
        net_load_kw = sum((problem.bounds[name].low_kw for name in names if name in problem.pv), load_kw)
        priced = outlook.priced_as(node.buy, node.sell)
        lateness = np.cumsum(outlook.hours) / 24 * problem.prefers_early
        awaits_order = np.logical_or.accumulate(problem.obligations.is_ordered[::-1])[::-1]
        surplus_kw = np.maximum(-net_load_kw, 0.0)
        around = valued = Surroundings(priced, surplus_kw, lateness, awaits_order, self._phase_room_kw(node))
        if node.name in problem.rates:
            valued = replace(around, outlook=replace(priced, series={**priced.series, **problem.valued_prices(node)}))
        first_preference = len(model.preferences)
        for name in names:
            first, asset = model.size, problem.assets[name]
            # Goals change the worth of a battery's charge. A disinfection stays where the plan's check expects it.
            own = valued if asset.storage else around
            self.blocks[name] = asset.formulate(model, problem.states[name], problem.bounds[name], own)
            self.device_columns[name] = range(first, model.size)
        if problem.rates:  # one member's goals must not make another's preferences weigh more
            share = problem.price_of(node) / problem.price
            model.preferences[first_preference:] = [part * share for part in model.preferences[first_preference:]]
        min_kw, max_kw = sum((b.low_kw for b in bounds), load_kw), sum((b.high_kw for b in bounds), load_kw)
        if not problem.network.children[node.name]:  # then its limits can be bounds, which cost no rows
            low_kw, high_kw = problem.limits_kw[node.name]
            min_kw, max_kw = np.maximum(min_kw, low_kw), np.minimum(max_kw, high_kw)
        max_taken_kw, max_given_kw = max_kw.clip(0.0), (-min_kw).clip(0.0)
        taken, given = (model.variables(len(outlook), high=maximum) for maximum in (max_taken_kw, max_given_kw))
        model.require((taken - given).equals(Expr.sum([Expr.of(load_kw), *(self.blocks[n].power for n in names)])))
        if adders := problem.adders(node):
            buy_adder, sell_adder = adders
            model.pay(taken * (buy_adder * outlook.hours) - given * (sell_adder * outlook.hours))
        return Balance(taken, given, max_taken_kw, max_given_kw)

    def _phase_room_kw(self, node: Node) -> Array | float:
        network, outlook = self.problem.network, self.problem.outlook
        room_kw: Array | float = np.inf
        for fused in (network.nodes[name] for name in (node.name, node.parent) if name):
            if fused.fuse_kw:
                load_kw = np.add.reduce([outlook[each.load] for each in network.behind(fused)])
                room_kw = np.minimum(room_kw, fused.fuse_kw - load_kw / _PHASES)
        return room_kw

    def _flow(self, node: Node) -> Expr:
        names = [behind.name for behind in self.problem.network.behind(node)]
        load_kw = sum((self._loads_kw[name] for name in names if name in self._loads_kw), self.problem.zeros())
        balances = [self._balances[name] for name in names if name in self._balances]
        return Expr.sum([Expr.of(load_kw), *(balance.taken - balance.given for balance in balances)])

    def _keep_limits(self) -> None:
        """No device adds to an excess, and one that load or PV cause is shaved as far as it can be."""
        model, problem, outlook = self.model, self.problem, self.problem.outlook
        for name, flow in self.flows.items():
            node = problem.network.nodes[name]
            min_kw, max_kw = problem.limits_kw[name]
            balances = [self._balances[n.name] for n in problem.network.behind(node) if n.name in self._balances]
            can_take_kw = sum((balance.max_taken_kw for balance in balances), flow.const)
            can_give_kw = sum((balance.max_given_kw for balance in balances), -flow.const)
            room = {}
            for direction, can_kw, limit_kw, widened_kw in (
                (Direction.DOWN, can_take_kw, outlook[node.import_limit], max_kw),
                (Direction.UP, can_give_kw, outlook[node.export_limit], -min_kw),
            ):
                power, beyond = flow * direction.sign, self.zero
                if balances and (at_risk := can_kw > limit_kw + 1e-9).any():
                    excess = model.excess((power - limit_kw)[at_risk], (widened_kw - limit_kw)[at_risk])
                    model.penalise(excess * outlook.hours[at_risk], Penalty.CONNECTION)
                    beyond = excess.gathered(np.flatnonzero(at_risk), len(at_risk))
                if limit_kw.min() < UNLIMITED_KW:
                    room[direction] = beyond + limit_kw - power
            if room and balances:
                behind = (device for each in problem.network.behind(node) for device in each.devices)
                self.shared_limits.append(SharedLimit(dict.fromkeys(behind, 1.0), room))

    def _keep_fuses(self) -> None:
        """The load is taken to be balanced. The control loop sees what it really is."""
        problem = self.problem
        for node in problem.network.fused:
            behind = problem.network.behind(node)
            names = [name for n in behind for name in n.devices if name in self.blocks]
            load_kw = np.add.reduce([problem.outlook[n.load] for n in behind]) / _PHASES
            phases = [tuple(problem.phase_shares(name)[phase] for name in names) for phase in range(_PHASES)]
            for shares in dict.fromkeys(phases):  # phases that are loaded alike are modelled once
                on_phase = {name: share for name, share in zip(names, shares, strict=True) if share}
                if on_phase and node.fuse_kw:
                    self.shared_limits.append(self._keep_phase(on_phase, load_kw, node.fuse_kw))

    def _keep_phase(self, shares: Mapping[str, float], load_kw: Array, fuse_kw: float) -> SharedLimit:
        flow = Expr.sum([Expr.of(load_kw), *(self.blocks[name].power * share for name, share in shares.items())])
        lowest_kw = sum((share * self.problem.bounds[name].low_kw for name, share in shares.items()), load_kw)
        highest_kw = sum((share * self.problem.bounds[name].high_kw for name, share in shares.items()), load_kw)
        room = {}
        for direction, furthest_kw in ((Direction.UP, -lowest_kw), (Direction.DOWN, highest_kw)):
            if furthest_kw.max() > fuse_kw:
                excess = self.model.excess(flow * direction.sign - fuse_kw)
                self.model.penalise(excess * (_PHASES * self.problem.outlook.hours), Penalty.CONNECTION)
                room[direction] = excess - flow * direction.sign + fuse_kw
        return SharedLimit(shares, room)

    def _keep_inverter(self, inverter: Inverter) -> SharedLimit:
        problem = self.problem
        limit = keep_inverter(self.model, inverter, self.blocks, problem.outlook)
        if plants := {name: self.blocks[name] for name in problem.uncurtailable(inverter)}:
            clip_only_at_limit(self.model, limit, inverter.ac_kw, plants, problem.bounds)
        return limit

    def _keep_house_rules(self) -> None:
        effects = RuleEffects()
        for battery in self.problem.ruled_batteries:
            battery.formulate(self.model, self.blocks, self.flows[battery.node.name], effects)
        self.shared_limits += effects.limits
        for direction, power in effects.undone:
            self._undone[direction] += power

    def _deviation(self, power: Expr, target_kw: Array) -> Expr:
        """|`power` − `target_kw`|, once it is given a cost."""
        above, below = self.model.variables(len(power)), self.model.variables(len(power))
        self.model.require(power.equals(above - below + target_kw))
        return above + below

    def _follow_baseline(self) -> Expr:
        """Where the baseline is frozen, the meter is to read it plus what is ordered. Returns the energy missed."""
        model, obligations, hours = self.model, self.problem.obligations, self.problem.outlook.hours
        frozen = obligations.is_frozen
        target_kw = obligations.baseline_kw + obligations.ordered_kw
        off_kwh = self._deviation(self.settlement[frozen], target_kw[frozen]) * hours[frozen]
        is_held = obligations.is_held
        for bid_kw in obligations.bid_kw.values():
            is_held[: len(bid_kw)] |= bid_kw > 0
        model.penalise(off_kwh * (obligations.is_ordered | is_held)[frozen], Penalty.ORDER)
        model.penalties.append(off_kwh * _KEEP_BASELINE_WEIGHT)
        if len(self.problem.network.nodes) > 1 and (called := obligations.ordered_kw != 0).any():
            for name in self._balances:
                devices = [d for d in self.problem.network.nodes[name].devices if d in self.blocks]
                moved = Expr.sum([self.blocks[d].power - obligations.device_baseline_kw.get(d, 0.0) for d in devices])
                against = model.excess((moved * -np.sign(obligations.ordered_kw))[called])
                model.penalise(against * hours[called], Penalty.AGAINST)
        return off_kwh

    def _keep_slow_devices_at_baseline(self) -> None:
        """A device that needs a third of an order to respond stays at its baseline. A slot's mean would hide that."""
        obligations, hours = self.problem.obligations, self.problem.outlook.hours
        if obligations.shortest_order_s is None:
            return
        for name, asset in self.problem.assets.items():
            is_short = obligations.shortest_order_s < _REACTIONS_IN_A_SHORT_ORDER * asset.reaction_s
            if is_short.any() and not asset.is_fast and name in obligations.device_baseline_kw:
                moved = (self.blocks[name].power - obligations.device_baseline_kw[name])[is_short]
                distance = self.model.excess(moved) + self.model.excess(-moved)
                self.model.penalise(distance * hours[is_short], Penalty.AGAINST)

    def _keep_absent_devices_out_of_promises(self) -> None:
        """A baseline that is about to be frozen under a promise does not count on a car that has yet to come."""
        problem, obligations = self.problem, self.problem.obligations
        is_promised = obligations.is_held
        for bid_kw in obligations.bid_kw.values():
            is_promised[: len(bid_kw)] |= bid_kw > 0
        is_promised &= ~obligations.is_frozen & (np.arange(len(is_promised)) < problem.integer_slots)
        for name, bounds in problem.bounds.items():
            if bounds.is_expected is not None and (slots := is_promised & bounds.is_expected).any():
                self.model.penalise((self.blocks[name].power * problem.outlook.hours)[slots], Penalty.AGAINST)

    def _avoid_a_rebound(self) -> None:
        for cap in self.problem.obligations.rebound:
            capped = ~np.isnan(cap.max_kw) & ~self.problem.obligations.is_frozen
            beyond = self.model.excess(self.grid[capped] * cap.sign - cap.max_kw[capped])
            self.model.discourage(beyond * (_REBOUND_WEIGHT * cap.weight * self.problem.outlook.hours)[capped])
