"""What the planner is asked. It travels to the solver process whole."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import Bounds, State, Values
from controller.control.peak import PeakCharge
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import Plan, Rates, Shortfall, SolveResult, Trajectory
from controller.planning.billing import energy_cost
from controller.planning.obligations import ReserveObligations
from controller.series.catalogue import CARBON
from controller.series.outlook import Outlook
from controller.site.goals import GoalsTable
from controller.site.network import ROOT, Network, Node

EXACT_SLOTS = 12
"""Of those in which capacity is held. Later ones are held coarsely: the plan is made anew long before them."""
_NOTICEABLE = 0.005
_ALWAYS_INTEGER = 4
_WHOLE_UP_TO = 60  # devices. So far one LP takes about a second, and it is exact.
_MIN_PARTS = 8


@dataclass(frozen=True, eq=False)
class Problem:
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
    """Of the nodes that weigh more than money."""
    rates: Mapping[str, Rates] = field(default_factory=dict)
    """What those goals were last found to be worth. The model knows only these."""

    def adders(self, node: Node) -> tuple[Array, Array] | None:
        """What the node's goals add to its buying and its selling price."""
        if (rates := self.rates.get(node.name)) is None:
            return None
        carbon = self.outlook[CARBON if rates.per_kg else None] * (rates.per_kg / 1000)
        return carbon + rates.per_kwh, carbon

    def _export_worth(self, node: Node) -> Array:
        adders = self.adders(node)
        return self.outlook[node.sell] if adders is None else self.outlook[node.sell] + adders[1]

    def price_of(self, node: Node) -> float:
        """The highest price in sight, with this node's goals on top."""
        adders = self.adders(node)
        return self.money_price + (0.0 if adders is None else float(np.abs(adders).max()))

    def outlook_of(self, device: str) -> Outlook:
        """As a device sees it: with its owner's prices."""
        node = self.network.node_of[device]
        return self.outlook.priced_as(node.buy, node.sell)

    @cached_property
    def bounds(self) -> dict[str, Bounds]:
        bounds = {name: asset.bounds(self.states[name], self.outlook_of(name)) for name, asset in self.assets.items()}
        # A heater or a car must still be asked for what it needs. A battery that strays can simply be left out.
        nothing = np.zeros(len(self.outlook))
        return bounds | {
            n: Bounds(nothing, nothing) for n in self.non_responding & bounds.keys() if self.assets[n].storage
        }

    @cached_property
    def price(self) -> float:
        """The highest price in sight. Preferences and penalties are multiples of it, so they suit any currency."""
        nodes = self.network.nodes
        return max((self.price_of(nodes[name]) for name in self.rates if name in nodes), default=self.money_price)

    @cached_property
    def money_price(self) -> float:
        names = {name for node in self.network.nodes.values() for name in (node.buy, node.sell)}
        prices = np.abs([self.outlook[name] for name in names]).max()
        # A peak charge must not be able to outbid a promise.
        peak = self.peak.per_kw / self.peak.window_h / 100 if self.peak else 0.0
        return max(float(prices), peak, *(2 * asset.wear_per_kwh for asset in self.assets.values()), 1e-3)

    @cached_property
    def pv(self) -> tuple[str, ...]:
        return tuple(name for name, asset in self.assets.items() if asset.generation)

    @cached_property
    def battery_shares(self) -> dict[str, dict[str, float]]:
        """Each battery's share of each lot. It is of the whole site's, also in a problem that is cut from it."""
        shares: dict[str, dict[str, float]] = {}
        for product in self.obligations.products.values():
            for name, share in product.shares(self.states.keys() - self.non_responding).items():
                if name in self.assets:
                    shares.setdefault(name, {})[product.name] = share
        return shares

    def level(self, name: str) -> float:
        """A device's SOC or temperature at the start."""
        return self.assets[name].level(self.states[name])

    def spare_kwh(self, battery: str, soc: Values, direction: Direction) -> Values:
        storage = self.assets[battery].storage
        assert storage is not None
        spare_kwh: Values = np.maximum(storage.spare_kwh(soc, direction), 0.0)
        return spare_kwh

    def unheld_frequency_kw(self, tracks: Mapping[str, Trajectory]) -> dict[str, Array]:
        """What is missing of each lot, by the batteries' planned power and SOC."""
        frequency_capacity_kw = self.obligations.frequency_capacity_kw
        missing_kw = {product: power_kw.copy() for product, power_kw in frequency_capacity_kw.items()}
        for name, shares in self.battery_shares.items() if frequency_capacity_kw else ():
            parts = [
                (self.obligations.products[product].reserve, share * frequency_capacity_kw[product])
                for product, share in shares.items()
                if product in frequency_capacity_kw
            ]
            track, bounds, kept = tracks[name], self.bounds[name], np.ones(len(self.outlook))
            assert track.level is not None
            for direction in Direction:
                for has, needs in (
                    (
                        bounds.room_kw(track.power_kw, direction),
                        sum((reserve.power_kw(direction) * kw for reserve, kw in parts), 0 * kept),
                    ),
                    (
                        self.spare_kwh(name, track.level, direction),
                        sum((r.energy_kwh(direction) * kw for r, kw in parts), 0 * kept),
                    ),
                ):
                    kept = np.minimum(kept, np.divide(has, needs, out=np.ones(len(kept)), where=needs > 0))
            for product in shares.keys() & frequency_capacity_kw.keys():
                missing_kw[product] -= kept * shares[product] * frequency_capacity_kw[product]
        return missing_kw

    def helpers(self, slots: Mask) -> list[str]:
        """The devices that can move the judged power in any of `slots`."""
        judged = set(self.obligations.metered or self.assets) - self.non_responding
        return [n for n, b in self.bounds.items() if n in judged and (b.high_kw > b.low_kw)[slots].any()]

    def holders(self, slots: Mask) -> list[str]:
        """The helpers that can hold an award. Where it must be bid, only those that a bid is sure to count on."""
        helpers = self.helpers(slots)
        if self.obligations.restoring_lag_h is None:
            return helpers
        return [name for name in helpers if self.assets[name].reports_power and not self.assets[name].comes_and_goes]

    def unsure(self, until_s: float) -> set[str]:
        """The devices that no energy bid counts on moving until an instant."""
        unsure = {name for name, asset in self.assets.items() if not asset.is_sure(self.states[name], until_s)}
        if not self.trimming_kw:
            unsure |= {name for name, asset in self.assets.items() if asset.needs_trimming}
        return unsure | self.obligations.unsold

    @cached_property
    def can_trim(self) -> bool:
        """Whether smooth devices can fill the gap between off and the least power of every stepped one."""
        steps_kw = (self.bounds[name].min_on_kw for name in self.helpers(np.ones(len(self.outlook), dtype=bool)))
        return all(step_kw is None or step_kw.max() <= self.trimming_kw for step_kw in steps_kw)

    @cached_property
    def trimming_kw(self) -> float:
        """The range of the devices that can make up what slow or stepped ones miss, by day and by night."""
        names = (n for n in self.helpers(np.ones(len(self.outlook), dtype=bool)) if n not in self.pv)
        bounds = (self.bounds[n] for n in names if self.assets[n].is_fast or self.assets[n].storage)
        return sum(float((b.high_kw - b.low_kw).max()) for b in bounds if b.min_on_kw is None)

    def settlement_kw(self, tracks: Mapping[str, Trajectory], grid_kw: Array) -> Array:
        metered_kw = (track.power_kw for name, track in tracks.items() if name in self.obligations.metered)
        return sum(metered_kw, np.zeros(len(grid_kw))) if self.obligations.metered else grid_kw

    def knowing(self, price: float, bounds: dict[str, Bounds]) -> "Problem":
        """For a problem that is cut from a larger one: takes these from it instead of working them out."""
        vars(self).update(price=price, bounds=bounds)
        return self

    def net_kw(self, power_kw: Mapping[str, Array]) -> dict[str, Array]:
        """Each node's own load and devices. A device that is not in `power_kw` counts as off."""
        return {
            name: sum((power_kw[device] for device in node.devices if device in power_kw), self.outlook[node.load])
            for name, node in self.network.nodes.items()
        }

    def flow_kw(self, net_kw: Mapping[str, Array]) -> dict[str, Array]:
        """Into each node: its own power and its members'."""
        return {
            name: sum((net_kw[child.name] for child in children), net_kw[name])
            for name, children in self.network.children.items()
        }

    def import_kw(self, flow_kw: Mapping[str, Array]) -> Array:
        return sum((flow_kw[point.name].clip(0.0) for point in self.network.points), np.zeros(len(self.outlook)))

    @cached_property
    def limits_kw(self) -> dict[str, tuple[Array, Array]]:
        """Each node's limits, widened where load, PV and devices that cannot stop would pass them."""
        bounds, outlook = self.bounds, self.outlook
        at_rest = {name: np.clip(0.0, b.low_kw, b.high_kw) for name, b in bounds.items()}
        min_kw = self.net_kw(at_rest | {name: bounds[name].low_kw for name in self.pv})
        max_kw, limits_kw = self.net_kw(at_rest), {}
        for name, node in self.network.nodes.items():
            low_kw = np.minimum(max_kw[name], -outlook[node.export_limit])
            high_kw = np.maximum(min_kw[name], outlook[node.import_limit])
            limits_kw[name] = low_kw, high_kw
            if node.parent is not None:  # a connection can have of a member only what the member's limits let through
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
        return self.integer_slots >= len(self.outlook) > _ALWAYS_INTEGER

    @property
    def is_large(self) -> bool:
        """Whether it is planned in parts."""
        return (
            len(self.assets) > _WHOLE_UP_TO
            and len({self.network.node_of[name].name for name in self.assets}) > _MIN_PARTS
            and not self.is_exact
        )

    def passed_limits(self, tracks: Mapping[str, Trajectory], tolerance_kw: float) -> dict[str, Mask]:
        """For each node, the slots in which the devices take it beyond a limit."""
        flows_kw = self.flow_kw(self.net_kw({name: track.power_kw for name, track in tracks.items()}))
        return {
            name: (flows_kw[name] < min_kw - tolerance_kw) | (flows_kw[name] > max_kw + tolerance_kw)
            for name, (min_kw, max_kw) in self.limits_kw.items()
        }

    def shortfalls(
        self, tracks: Mapping[str, Trajectory], unheld_kw: Mapping[Direction, Array]
    ) -> tuple[Shortfall, ...]:
        outlook, obligations = self.outlook, self.obligations
        flow_kw, found = self.flow_kw(self.net_kw({name: track.power_kw for name, track in tracks.items()})), []
        for name, asset in self.assets.items():
            found += asset.shortfalls(self.states[name], tracks[name], self.outlook_of(name))
        for name, node in self.network.nodes.items():
            who = "grid" if name == ROOT else name
            found += [
                Shortfall(who, "import_limit", float((flow_kw[name] - outlook[node.import_limit]).max()), "kW"),
                Shortfall(who, "export_limit", float((-flow_kw[name] - outlook[node.export_limit]).max()), "kW"),
            ]
        grid_kw = np.add.reduce([flow_kw[point.name] for point in self.network.points])
        missed_kw = np.abs(self.settlement_kw(tracks, grid_kw) - obligations.baseline_kw - obligations.ordered_kw)[
            obligations.is_ordered
        ]
        found.append(Shortfall("grid", "order", float(missed_kw @ outlook.hours[obligations.is_ordered]), "kWh"))
        found += [
            Shortfall("grid", f"award_{direction.value}", float(kw.max()), "kW") for direction, kw in unheld_kw.items()
        ]
        found += [
            Shortfall("grid", f"award_{product}", float(kw.max()), "kW")
            for product, kw in self.unheld_frequency_kw(tracks).items()
        ]
        return tuple(shortfall for shortfall in found if shortfall.amount > _NOTICEABLE)

    def plan(
        self,
        status: Literal["optimal", "feasible", "rules"],
        tracks: Mapping[str, Trajectory],
        unheld_kw: Mapping[Direction, Array],
    ) -> Plan:
        """The plan that `tracks` make, with its cost and what it falls short of."""
        outlook, hours, obligations = self.outlook, self.outlook.hours, self.obligations
        net_kw = self.net_kw({name: track.power_kw for name, track in tracks.items()})
        flow_kw, grid_kw = self.flow_kw(net_kw), np.add.reduce(list(net_kw.values()))
        cost = energy_cost(self.network, outlook, net_kw).sum()
        cost += sum(asset.wear_per_kwh * np.abs(tracks[name].power_kw) @ hours for name, asset in self.assets.items())
        sun_kw = {name: -self.bounds[name].low_kw for name in self.pv}
        peaks_kw = self.peak.peaks_kw(self.import_kw(flow_kw) * hours) if self.peak else None
        settlement_kw = self.settlement_kw(tracks, grid_kw)
        free_kw = settlement_kw if obligations.reference is None else obligations.reference.kw(settlement_kw)
        unheld_kw = {direction: np.minimum(kw, obligations.held_kw[direction]) for direction, kw in unheld_kw.items()}
        return Plan(
            status=status,
            edges_s=outlook.edges_s,
            grid_kw=grid_kw,
            net_kw=net_kw,
            shares=self.network.shares,
            settlement_kw=settlement_kw,
            baseline_kw=np.where(np.isnan(obligations.baseline_kw), free_kw, obligations.baseline_kw),
            held_kw=obligations.held_kw,
            unheld_kw=unheld_kw,
            unheld_frequency_kw=self.unheld_frequency_kw(tracks),
            is_frozen=~np.isnan(obligations.baseline_kw),
            is_ordered=obligations.is_ordered,
            tracks=tracks,
            sun_kw=sun_kw,
            curtailed_kw=sum((tracks[name].power_kw + kw for name, kw in sun_kw.items()), np.zeros(len(outlook))),
            export_costs={name: self._export_worth(self.network.node_of[name]) < 0 for name in self.pv},
            cost=float(cost),
            peak_kw=None if peaks_kw is None else float(peaks_kw[0]),
            peak_cost=self.peak.per_kw * float(np.sum(peaks_kw - self.peak.paid_kw))
            if self.peak and peaks_kw is not None
            else None,
            shortfalls=self.shortfalls(tracks, unheld_kw),
            warnings=tuple(outlook.warnings()),
            carbon_kg=float((outlook[CARBON] * grid_kw) @ hours) / 1000 if CARBON in outlook.series else None,
            rates=self.rates,
        )


Solve = Callable[[Problem], SolveResult]
