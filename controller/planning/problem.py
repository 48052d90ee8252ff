"""What the planner is asked. It travels to the solver process whole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import Bounds, State, Values
from controller.control.peak import PeakCharge
from controller.control.tiers import TierCharge
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import Plan, Rates, Shortfall, SolveResult, Trajectory
from controller.planning.billing import energy_cost
from controller.planning.house_rules import RuledBattery
from controller.planning.inverters import bounds_behind, unclipped_sun_kw
from controller.planning.obligations import ReserveObligations
from controller.planning.surplus import can_follow_sun, surplus_roles
from controller.series.catalogue import CARBON
from controller.series.outlook import Outlook
from controller.site.goals import GoalsTable
from controller.site.inverter import Inverter
from controller.site.network import ROOT, Network, Node

EXACT_SLOTS = 12
"""How many slots with held capacity are modelled one by one. Later ones are merged: a new plan comes before them."""
_MIN_SHORTFALL = 0.005  # in its own unit. Less is not listed.
_ALWAYS_INTEGER = 4  # slots
_WHOLE_UP_TO = 60  # devices. Up to this size one LP takes about a second, and it is exact.
_MIN_PARTS = 8  # nodes with devices
_ALL_SLOTS = slice(None)


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything that a plan is made from: devices and their states, forecasts, the network and the commitments."""

    assets: Mapping[str, Asset]
    """Only the devices that answer."""
    states: Mapping[str, State]
    outlook: Outlook
    network: Network
    obligations: ReserveObligations
    peak: PeakCharge | None
    integer_slots: int
    limit_s: float
    non_responding: frozenset[str] = frozenset()
    """Devices that do not follow their commands."""
    goals: Mapping[str, GoalsTable] = field(default_factory=dict)
    """For each node that has other goals than money."""
    rates: Mapping[str, Rates] = field(default_factory=dict)
    """What those goals were last found to be worth. The model knows only these."""
    tiers: tuple[TierCharge, ...] = ()
    last_plan_kw: Mapping[str, Array] = field(default_factory=dict)
    """Each device's power as the plan in force has it, as far as that reaches."""
    prefers_early: bool = True
    """Whether batteries act as early as they can, where that costs nothing."""
    parent: "Problem | None" = None
    """The problem that this is a part or a variant of. Its `price` and its devices' `bounds` then apply here too."""

    def zeros(self) -> Array:
        return np.zeros(len(self.outlook))

    @property
    def responding(self) -> set[str]:
        """The whole site's devices that answer and follow their commands."""
        return self.states.keys() - self.non_responding

    def adders(self, node: Node) -> tuple[Array, Array] | None:
        """What the node's goals add to its buying and its selling price."""
        if (rates := self.rates.get(node.name)) is None:
            return None
        carbon = self.outlook[CARBON if rates.per_kg else None] * (rates.per_kg / 1000)
        return carbon + rates.per_kwh, carbon

    def valued_prices(self, node: Node) -> dict[str, Array]:
        """The node's `buy` and `sell` prices, with its goals on top."""
        buy_adder, sell_adder = self.adders(node) or (0.0, 0.0)
        return {"buy": self.outlook[node.buy] + buy_adder, "sell": self.outlook[node.sell] + sell_adder}

    def price_of(self, node: Node) -> float:
        """The horizon's highest price, with this node's goals on top."""
        adders = self.adders(node)
        return self.money_price + (0.0 if adders is None else float(np.abs(adders).max()))

    def outlook_of(self, device: str) -> Outlook:
        """The outlook with the prices of the device's owner."""
        node = self.network.node_of[device]
        return self.outlook.priced_as(node.buy, node.sell)

    @cached_property
    def bounds(self) -> dict[str, Bounds]:
        """Each device's power limits in each slot."""
        if self.parent:
            return {name: self.parent.bounds[name] for name in self.assets}
        bounds = {name: asset.bounds(self.states[name], self.outlook_of(name)) for name, asset in self.assets.items()}
        # A heater or a car must still be asked for what it needs. A non-responding battery can be left out.
        left_out = [name for name in bounds if name in self.non_responding and self.assets[name].storage]
        bounds |= dict.fromkeys(left_out, Bounds(self.zeros(), self.zeros()))
        for inverter in self.network.inverters:
            bounds |= bounds_behind(inverter, bounds, self.outlook)
        for name, rules in self.network.house_rules.items():
            if name in bounds:
                bounds[name] = RuledBattery(rules, self.network, self.outlook, bounds).bounds()
        return bounds

    @cached_property
    def ruled_batteries(self) -> list[RuledBattery]:
        """Those that answer and have house rules."""
        rules = (own for name, own in self.network.house_rules.items() if name in self.assets)
        return [RuledBattery(own, self.network, self.outlook, self.bounds) for own in rules]

    def uncurtailable(self, inverter: Inverter) -> list[str]:
        """Its plants that answer, and take no commands."""
        return [name for name in inverter.plants if name in self.assets and not self.assets[name].follows_orders]

    def sun_kw(self, tracks: Mapping[str, Trajectory]) -> dict[str, Array]:
        """What each PV plant has, less what its inverter clips while the batteries follow `tracks` or rest."""
        sun_kw = {name: -self.bounds[name].low_kw for name in self.pv}
        for inverter in self.network.inverters:
            charge_kw = sum((tracks[name].power_kw for name in inverter.batteries if name in tracks), self.zeros())
            sun_kw |= unclipped_sun_kw(inverter, sun_kw, charge_kw)
        return sun_kw

    @cached_property
    def price(self) -> float:
        """The horizon's highest price. Preferences and penalties are multiples of it, so they suit any currency."""
        if self.parent:
            return self.parent.price
        nodes = self.network.nodes
        return max((self.price_of(nodes[name]) for name in self.rates if name in nodes), default=self.money_price)

    @cached_property
    def money_price(self) -> float:
        """As `price`, without what goals add."""
        names = {name for node in self.network.nodes.values() for name in (node.buy, node.sell)}
        prices = np.abs([self.outlook[name] for name in names]).max()
        prices += sum(abs(rise) for tiers in self.tiers for _, rise in tiers.rises)
        # A peak charge must not be able to outbid a promise.
        peak = self.peak.per_kw / self.peak.window_h / 100 if self.peak else 0.0
        return max(float(prices), peak, *(2 * asset.wear_per_kwh for asset in self.assets.values()), 1e-3)

    @cached_property
    def pv(self) -> tuple[str, ...]:
        return tuple(name for name, asset in self.assets.items() if asset.generation)

    @cached_property
    def battery_shares(self) -> dict[str, dict[str, float]]:
        """Each battery's share of the whole site's capacity in each product, also where this problem is only a part."""
        shares: dict[str, dict[str, float]] = {}
        for product in self.obligations.products.values():
            for name, share in product.shares(self.responding).items():
                if name in self.assets:
                    shares.setdefault(name, {})[product.name] = share
        return shares

    def phase_shares(self, name: str) -> tuple[float, ...]:
        """The share of a device's power that a plan counts on each phase."""
        return self.assets[name].planned_phase_shares(self.states[name])

    def level(self, name: str) -> float:
        """A device's SOC or temperature at the start."""
        return self.assets[name].level(self.states[name])

    def spare_kwh(self, battery: str, soc: Values, direction: Direction) -> Values:
        """The energy that a battery at `soc` could give or take."""
        storage = self.assets[battery].storage
        assert storage is not None
        spare_kwh: Values = np.maximum(storage.spare_kwh(soc, direction), 0.0)
        return spare_kwh

    def unheld_frequency_kw(self, tracks: Mapping[str, Trajectory]) -> dict[str, Array]:
        """What is missing of each capacity product, by the batteries' planned power and SOC."""
        promised_kw = self.obligations.frequency_capacity_kw
        if not promised_kw:
            return {}
        missing_kw = {product: power_kw.copy() for product, power_kw in promised_kw.items()}
        for name, shares in self.battery_shares.items():
            products = [product for product in shares if product in promised_kw]
            parts = [(self.obligations.products[p].reserve, shares[p] * promised_kw[p]) for p in products]
            track = tracks[name]
            assert track.level is not None
            kept = np.ones(len(self.outlook))
            for direction in Direction:
                needed_kw = sum((reserve.power_kw(direction) * kw for reserve, kw in parts), self.zeros())
                needed_kwh = sum((reserve.energy_kwh(direction) * kw for reserve, kw in parts), self.zeros())
                kept = np.minimum(kept, _coverage(self.bounds[name].room_kw(track.power_kw, direction), needed_kw))
                kept = np.minimum(kept, _coverage(self.spare_kwh(name, track.level, direction), needed_kwh))
            for product in products:
                missing_kw[product] -= kept * shares[product] * promised_kw[product]
        return missing_kw

    def movable_devices(self, slots: Mask | slice = _ALL_SLOTS) -> list[str]:
        """The devices that can move the settlement power in any of `slots`."""
        counted = set(self.obligations.metered or self.assets) - self.non_responding
        counted &= {name for name, asset in self.assets.items() if asset.follows_orders}
        return [name for name, b in self.bounds.items() if name in counted and (b.high_kw > b.low_kw)[slots].any()]

    def award_holders(self, slots: Mask) -> list[str]:
        """The movable devices that can hold an award. Where it must be bid, only those that a bid can rely on."""
        helpers = self.movable_devices(slots)
        if self.obligations.restoring_lag_h is None:
            return helpers
        return [name for name in helpers if self.assets[name].reports_power and not self.assets[name].comes_and_goes]

    def unreliable_devices(self, until_s: float) -> set[str]:
        """The devices that an energy bid cannot count on up to `until_s`."""
        unsure = {name for name, asset in self.assets.items() if not asset.is_sure(self.states[name], until_s)}
        if not self.trimming_kw:
            unsure |= {name for name, asset in self.assets.items() if asset.needs_trimming}
        return unsure | self.obligations.unsold

    @cached_property
    def can_trim(self) -> bool:
        """Whether smooth devices can fill the gap between off and the least power of every stepped one."""
        steps_kw = (self.bounds[name].min_on_kw for name in self.movable_devices())
        return all(step_kw is None or step_kw.max() <= self.trimming_kw for step_kw in steps_kw)

    @cached_property
    def trimming_kw(self) -> float:
        """The range of the devices that can make up what slow or stepped ones miss, by day and by night."""
        names = (name for name in self.movable_devices() if name not in self.pv)
        bounds = (self.bounds[n] for n in names if self.assets[n].is_fast or self.assets[n].storage)
        return sum(float((b.high_kw - b.low_kw).max()) for b in bounds if b.min_on_kw is None)

    def settlement_kw(self, tracks: Mapping[str, Trajectory], grid_kw: Array) -> Array:
        """The power on which delivery is judged: the grid's, or the sum of the sub-metered devices'."""
        metered_kw = (track.power_kw for name, track in tracks.items() if name in self.obligations.metered)
        return sum(metered_kw, np.zeros(len(grid_kw))) if self.obligations.metered else grid_kw

    def net_kw(self, power_kw: Mapping[str, Array]) -> dict[str, Array]:
        """Each node's own load and devices. A device that is not in `power_kw` counts as off."""
        return {
            name: sum((power_kw[device] for device in node.devices if device in power_kw), self.outlook[node.load])
            for name, node in self.network.nodes.items()
        }

    def planned_net_kw(self, tracks: Mapping[str, Trajectory]) -> dict[str, Array]:
        """As `net_kw`, with the devices following `tracks`."""
        return self.net_kw({name: track.power_kw for name, track in tracks.items()})

    def flow_kw(self, net_kw: Mapping[str, Array]) -> dict[str, Array]:
        """The power into each node: its own and its members'."""
        return {
            name: sum((net_kw[child.name] for child in children), net_kw[name])
            for name, children in self.network.children.items()
        }

    def import_kw(self, flow_kw: Mapping[str, Array]) -> Array:
        """The sum of the connection points' imports. One point's export does not offset another's import."""
        return sum((flow_kw[point.name].clip(0.0) for point in self.network.points), self.zeros())

    @cached_property
    def limits_kw(self) -> dict[str, tuple[Array, Array]]:
        """Each node's limits, widened where load, PV and devices that cannot stop would exceed them."""
        bounds, outlook = self.bounds, self.outlook
        at_rest = {name: np.clip(0.0, b.low_kw, b.high_kw) for name, b in bounds.items()}
        min_kw = self.net_kw(at_rest | {name: -kw for name, kw in self.sun_kw({}).items()})
        max_kw = self.net_kw(at_rest)
        limits_kw = {}
        for name, node in self.network.nodes.items():
            low_kw = np.minimum(max_kw[name], -outlook[node.export_limit])
            high_kw = np.maximum(min_kw[name], outlook[node.import_limit])
            limits_kw[name] = low_kw, high_kw
            if node.parent is not None:  # a connection sees only what the member's own limits let through
                min_kw[node.parent] = min_kw[node.parent] + np.maximum(min_kw[name], low_kw)
                max_kw[node.parent] = max_kw[node.parent] + np.minimum(max_kw[name], high_kw)
        return limits_kw

    def grid_limit_kw(self, direction: Direction) -> Array:
        """The furthest that the connection points together may go."""
        side = 0 if direction is Direction.UP else 1
        limit_kw: Array = np.add.reduce([self.limits_kw[point.name][side] for point in self.network.points])
        return limit_kw

    @property
    def is_exact(self) -> bool:
        """Whether on/off choices are to be kept in every slot, of a horizon longer than those that always are."""
        return self.integer_slots >= len(self.outlook) > _ALWAYS_INTEGER

    @property
    def is_large(self) -> bool:
        """Whether it is planned in parts."""
        return len(self.assets) > _WHOLE_UP_TO and len(self.owners) > _MIN_PARTS and not self.is_exact

    @property
    def owners(self) -> set[str]:
        """The nodes that have devices."""
        return {self.network.node_of[name].name for name in self.assets}

    def exceeded_limits(self, tracks: Mapping[str, Trajectory], tolerance_kw: float) -> dict[str, Mask]:
        """For each node, the slots in which the devices take it beyond a limit."""
        flows_kw = self.flow_kw(self.planned_net_kw(tracks))
        return {
            name: (flows_kw[name] < min_kw - tolerance_kw) | (flows_kw[name] > max_kw + tolerance_kw)
            for name, (min_kw, max_kw) in self.limits_kw.items()
        }

    def shortfalls(
        self, tracks: Mapping[str, Trajectory], unheld_kw: Mapping[Direction, Array]
    ) -> tuple[Shortfall, ...]:
        """What `tracks` fail to achieve: for each device, each limit, the orders and the awards."""
        outlook, obligations = self.outlook, self.obligations
        flow_kw = self.flow_kw(self.planned_net_kw(tracks))
        found = []
        for name, asset in self.assets.items():
            found += asset.shortfalls(self.states[name], tracks[name], self.outlook_of(name))
        for name, node in self.network.nodes.items():
            who = "grid" if name == ROOT else name
            found += [
                Shortfall(who, "import_limit", float((flow_kw[name] - outlook[node.import_limit]).max()), "kW"),
                Shortfall(who, "export_limit", float((-flow_kw[name] - outlook[node.export_limit]).max()), "kW"),
            ]
        grid_kw = np.add.reduce([flow_kw[point.name] for point in self.network.points])
        missed_kw = np.abs(self.settlement_kw(tracks, grid_kw) - obligations.baseline_kw - obligations.ordered_kw)
        ordered = obligations.is_ordered
        found.append(Shortfall("grid", "order", float(missed_kw[ordered] @ outlook.hours[ordered]), "kWh"))
        awards_kw = [(direction.value, kw) for direction, kw in unheld_kw.items()]
        awards_kw += self.unheld_frequency_kw(tracks).items()
        found += [Shortfall("grid", f"award_{name}", float(kw.max()), "kW") for name, kw in awards_kw]
        return tuple(shortfall for shortfall in found if shortfall.amount > _MIN_SHORTFALL)

    def plan(
        self,
        status: Literal["optimal", "feasible", "rules"],
        tracks: Mapping[str, Trajectory],
        unheld_kw: Mapping[Direction, Array],
    ) -> Plan:
        """The plan that `tracks` make, with its cost and what it falls short of."""
        outlook, hours, obligations = self.outlook, self.outlook.hours, self.obligations
        net_kw = self.planned_net_kw(tracks)
        grid_kw = np.add.reduce(list(net_kw.values()))
        cost = energy_cost(self.network, outlook, net_kw).sum()
        cost += sum(tiers.cost(grid_kw * hours).sum() for tiers in self.tiers)
        cost += sum(asset.wear_per_kwh * np.abs(tracks[name].power_kw) @ hours for name, asset in self.assets.items())
        sun_kw = self.sun_kw(tracks)
        peak_kw = peak_cost = None
        if self.peak:
            peaks_kw = self.peak.peaks_kw(self.import_kw(self.flow_kw(net_kw)) * hours)
            peak_kw = float(peaks_kw[0])
            peak_cost = self.peak.per_kw * float(np.sum(peaks_kw - self.peak.paid_kw))
        settlement_kw = self.settlement_kw(tracks, grid_kw)
        free_kw = settlement_kw if obligations.reference is None else obligations.reference.kw(settlement_kw)
        unheld_kw = {direction: np.minimum(kw, obligations.held_kw[direction]) for direction, kw in unheld_kw.items()}
        roles = {}
        for name, asset in self.assets.items():
            node = self.network.node_of[name]
            if can_follow_sun(asset) and (plants_kw := [sun_kw[d] for d in node.devices if d in sun_kw]):
                surplus_kw = np.add.reduce(plants_kw) - outlook[node.load]
                prices = self.valued_prices(node)
                roles[name] = surplus_roles(tracks[name].power_kw, net_kw[node.name], surplus_kw, prices)
        return Plan(
            status=status,
            edges_s=outlook.edges_s,
            grid_kw=grid_kw,
            net_kw=net_kw,
            shares=self.network.shares,
            settlement_kw=settlement_kw,
            baseline_kw=np.where(obligations.is_frozen, obligations.baseline_kw, free_kw),
            held_kw=obligations.held_kw,
            unheld_kw=unheld_kw,
            unheld_frequency_kw=self.unheld_frequency_kw(tracks),
            is_frozen=obligations.is_frozen,
            is_ordered=obligations.is_ordered,
            tracks=tracks,
            sun_kw=sun_kw,
            curtailed_kw=sum((tracks[name].power_kw + kw for name, kw in sun_kw.items()), self.zeros()),
            export_costs={name: self.valued_prices(self.network.node_of[name])["sell"] < 0 for name in self.pv},
            cost=float(cost),
            peak_kw=peak_kw,
            peak_cost=peak_cost,
            shortfalls=self.shortfalls(tracks, unheld_kw),
            warnings=tuple(outlook.warnings()),
            carbon_kg=float((outlook[CARBON] * grid_kw) @ hours) / 1000 if CARBON in outlook.series else None,
            rates=self.rates,
            gives_way={name: gives_way for name, (gives_way, _) in roles.items()},
            takes_surplus={name: takes_surplus for name, (_, takes_surplus) in roles.items()},
        )


def _coverage(available: Array, needed: Array) -> Array:
    return np.divide(available, needed, out=np.ones(len(needed)), where=needed > 0)


Solve = Callable[[Problem], SolveResult]
