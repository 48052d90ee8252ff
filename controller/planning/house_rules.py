"""House rules in a plan: a battery that may not charge from the grid, export to it, or feed cars.

Each rule says that two flows never run together. Where the forecast settles which of them may run, that is a plain
bound. Elsewhere it is a choice, which the search makes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.assets.operation import Block, Bounds
from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.planning.shared_limit import SharedLimit
from controller.series.outlook import Outlook
from controller.site.inverter import Inverter
from controller.site.network import HouseRules, Network

_TIE_WEIGHT = 1e-5


@dataclass(slots=True)
class RuleEffects:
    """What the rules mean for calls on reserves."""

    limits: list[SharedLimit] = field(default_factory=list)
    undone: list[tuple[Direction, Expr]] = field(default_factory=list)
    """The planned power that a battery must give up once a call takes the meter across zero. It works against it."""


class RuledBattery:
    """One battery with house rules, and the rest of the house as its rules see it."""

    def __init__(self, rules: HouseRules, network: Network, outlook: Outlook, bounds: Mapping[str, Bounds]) -> None:
        self._rules, self._bounds = rules, bounds
        self.node = network.node_of[rules.battery]
        behind = network.behind(self.node)
        self._others = [n for node in behind for n in node.devices if n in bounds and n != rules.battery]
        self._load_kw: Array = np.add.reduce([outlook[node.load] for node in behind])
        self._lowest_kw = sum((bounds[name].low_kw for name in self._others), self._load_kw)
        """The rest of the house with all the sun, and with everything else as low as it can be."""
        self._cars = [name for name in rules.unfed_cars if name in bounds]
        ruled = (network.house_rules[name] for name in self._others if name in network.house_rules)
        self._also_unfeeding = [other.battery for other in ruled if other.unfed_cars == rules.unfed_cars]

    def bounds(self) -> Bounds:
        own = self._bounds[self._rules.battery]
        highest_kw = sum((self._bounds[name].high_kw for name in self._others), self._load_kw)
        low_kw = own.low_kw if self._rules.grid_export else np.maximum(own.low_kw, -highest_kw.clip(0.0))
        high_kw = own.high_kw if self._rules.grid_charging else np.minimum(own.high_kw, (-self._lowest_kw).clip(0.0))
        if len(self._cars) < len(self._rules.unfed_cars):  # what a silent charger draws cannot be told from the load
            low_kw = np.zeros(len(low_kw))
        return Bounds(low_kw, high_kw)

    def formulate(self, model: Model, blocks: Mapping[str, Block], flow: Expr, effects: RuleEffects) -> None:
        """`flow` is the power into the battery's node."""
        name = self._rules.battery
        block, own = blocks[name], self._bounds[name]
        assert block.flows is not None
        charge, discharge = block.flows
        has_surplus = self._lowest_kw < 0
        if not self._rules.grid_charging:
            highest_kw = sum((self._bounds[other].high_kw for other in self._others), self._load_kw) + own.high_kw
            # Behind an inverter that clips, less charging does not lower the import. Then only charging can give way.
            may_clip = any(name in each.batteries and self._may_clip(each) for each in self.node.inverters)
            _never_together(model, (charge, own.high_kw), (flow, highest_kw), has_surplus, keeps_grid=may_clip)
            effects.limits.append(SharedLimit({name: 1.0}, {Direction.DOWN: discharge}))
            effects.undone.append((Direction.DOWN, charge))
        if not self._rules.grid_export:
            above_lowest = flow - block.power - self._lowest_kw
            model.require(discharge <= above_lowest + self._lowest_kw.clip(0.0))
            _never_together(model, (discharge, -own.low_kw), (-flow, -self._lowest_kw - own.low_kw), has_surplus)
            # Without a surplus, only the battery could export. So calls may go as far as zero import.
            everyone = dict.fromkeys([name, *self._others], 1.0)
            beyond_reach_kw = (-self._lowest_kw - own.low_kw) * has_surplus
            effects.limits.append(SharedLimit(everyone, {Direction.UP: flow + beyond_reach_kw}))
            room = charge + (-own.low_kw - discharge) * ~has_surplus
            effects.limits.append(SharedLimit({name: 1.0}, {Direction.UP: room}))
            effects.undone.append((Direction.UP, discharge * has_surplus))
        if self._cars:
            effects.limits.append(self._spare_cars(model, blocks))

    def _may_clip(self, inverter: Inverter) -> bool:
        sun_kw = sum(-self._bounds[name].low_kw for name in inverter.plants if name in self._bounds)
        return bool(np.any(sun_kw > inverter.ac_kw))

    def _spare_cars(self, model: Model, blocks: Mapping[str, Block]) -> SharedLimit:
        """Batteries with this rule may give more than the house needs, or be called to, only while no car charges."""
        batteries = [self._rules.battery, *self._also_unfeeding]
        cars = Expr.sum([blocks[car].power for car in self._cars])
        cars_max_kw: Array = np.add.reduce([self._bounds[car].high_kw for car in self._cars])
        has_car = cars_max_kw > 0
        discharge_max_kw = -np.add.reduce([self._bounds[name].low_kw for name in batteries])
        house_kw = self._lowest_kw - sum(self._bounds[name].low_kw for name in (*self._cars, *self._also_unfeeding))
        house_kw = np.where(has_car, house_kw, np.inf).clip(0.0, discharge_max_kw)
        beyond = model.variables(len(cars), high=discharge_max_kw - house_kw)
        model.discourage(beyond * -_TIE_WEIGHT)  # so that it shows all the room that there is
        model.either(beyond, cars, discharge_max_kw - house_kw, cars_max_kw, keeps_second=True)
        room = Expr.sum([blocks[name].power for name in batteries]) + house_kw + beyond
        model.require(room[has_car] >= 0.0)
        return SharedLimit(dict.fromkeys(batteries, 1.0), {Direction.UP: room})

    def breaches(self, power_kw: Mapping[str, Array], tolerance_kw: float) -> Mask:
        """The slots in which these powers break a rule."""
        battery_kw = power_kw[self._rules.battery]
        flow_kw = sum((power_kw[name] for name in self._others), self._load_kw) + battery_kw
        cars_kw = sum((power_kw[name] for name in self._cars), 0 * flow_kw)
        breach_kw = np.minimum(np.minimum(-battery_kw, cars_kw), cars_kw - flow_kw)
        if not self._rules.grid_charging:
            breach_kw = np.maximum(breach_kw, np.minimum(battery_kw, flow_kw))
        if not self._rules.grid_export:
            breach_kw = np.maximum(breach_kw, np.minimum(-battery_kw, -flow_kw))
        is_breach: Mask = breach_kw > tolerance_kw
        return is_breach


def _never_together(
    model: Model, battery: tuple[Expr, Array], meter: tuple[Expr, Array], slots: Mask, *, keeps_grid: bool = False
) -> None:
    """In `slots`, a battery's flow does not run while one at the meter is positive. Each comes with its maximum."""
    (own, own_max_kw), (grid, grid_max_kw) = battery, meter
    slots = slots & (own_max_kw > 0) & (grid_max_kw > 0)
    if slots.any():
        crossing = model.excess(grid[slots]).gathered(np.flatnonzero(slots), len(slots))
        model.discourage(crossing * _TIE_WEIGHT)
        model.either(own * slots, crossing, own_max_kw * slots, grid_max_kw * slots, keeps_second=keeps_grid)
