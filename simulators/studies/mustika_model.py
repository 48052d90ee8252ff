"""One day of Mustika et al. (2023): the planner's community model, with batteries that also sell reserve."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.assets.battery.asset import Battery, BatteryState
from controller.assets.catalogue import of_kind
from controller.assets.operation import Block, Bounds, Surroundings
from controller.community.settlement.bills import GrossEnergy
from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.mip import Model
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem
from controller.planning.search import search
from simulators.studies.mustika_case import DayMarket

_ANY_GAP = 1e9  # accepts the rounded LP solution, since a full search on every day would take minutes
_NO_LIMIT_KW = 1e5  # a connection limit beyond this stands for none


class SellingBattery(Battery):
    """A battery that also sells reserve.

    Its SOC includes what is activated. Its block shows the reference power without that, which the bills are for.
    """

    def __init__(self, battery: Battery, market: DayMarket, beta: float, takes_part: Mask) -> None:
        super().__init__(battery.id, battery.spec.model_copy(update={"end_soc": battery.spec.initial.soc}))  # eq. 30
        self._market, self._beta, self._takes_part = market, beta, takes_part

    def formulate(self, model: Model, state: BatteryState, bounds: Bounds, around: Surroundings) -> Block:
        block = super().formulate(model, state, bounds, around)
        market, hours = self._market, around.outlook.hours
        charge, discharge = model.eithers[-1].first, model.eithers[-1].second
        # The calls are known, so the one direction of eq. 23 and 24 is the call's.
        is_down = market.call > 0
        held = model.variables(len(hours), high=np.where(is_down, bounds.high_kw, -bounds.low_kw) * self._takes_part)
        self.activated = held * (self._beta * market.call)  # eq. 13 and 14
        own_charge = charge - self.activated * is_down
        own_discharge = discharge + self.activated * ~is_down
        model.require(own_charge >= 0.0)  # eq. 19 and 20
        model.require(own_discharge >= 0.0)
        charging, discharging = own_charge + held * is_down, own_discharge + held * ~is_down
        model.require(charging / bounds.high_kw.clip(1e-3) + discharging / (-bounds.low_kw).clip(1e-3) <= 1.0)  # 27, 28
        energy_price = np.where(is_down, market.down_price, market.up_price)
        self.revenue = (held * market.capacity_price - self.activated * energy_price) * hours  # eq. 17 and 18
        model.pay(-self.revenue)
        return Block(block.power - self.activated, block.level)


@dataclass(frozen=True, eq=False)
class SolvedDay:
    """The energies and the revenue of one solved day."""

    net_kwh: Mapping[str, Array]
    """Each node's reference profile."""
    revenue: float
    gross: GrossEnergy


def solve_day(problem: Problem, market: DayMarket, beta: float, takes_part: Mask) -> SolvedDay:
    """With the day's load, sun, calls and prices known in advance, as in the paper. Raises PlanError."""
    batteries = {n: SellingBattery(a, market, beta, takes_part) for n, a in of_kind(problem.assets, Battery).items()}
    problem = replace(problem, assets={**problem.assets, **batteries})
    site_model = SiteModel(problem)
    hours, network = problem.outlook.hours, problem.network
    for name, flow in site_model.flows.items():  # eq. 25 and 26, where activation could reach the limit
        behind = [d for node in network.behind(network.nodes[name]) for d in node.devices]
        moves = [batteries[device].activated for device in behind if device in batteries]
        for sign, limit_kw in zip((-1, 1), problem.limits_kw[name], strict=True):
            at_risk = (sign * market.call > 0) & (np.abs(limit_kw) < _NO_LIMIT_KW)
            if moves and at_risk.any():
                site_model.model.require(((Expr.sum([flow, *moves]) - limit_kw) * sign)[at_risk] <= 0.0)
    values = search(site_model.model, problem.price, 0, problem.limit_s, _ANY_GAP).values

    power_kw = {name: track.power_kw for name, track in site_model.tracks(values).items()}
    activated_kwh = np.add.reduce([battery.activated.value(values) for battery in batteries.values()]) * hours
    loads_kw = [problem.outlook[node.load] for node in network.nodes.values()]
    loads_kw += [kw for name, kw in power_kw.items() if name not in batteries and name not in problem.pv]
    gross = GrossEnergy(
        load_kwh=float(np.add.reduce(loads_kw) @ hours),
        pv_kwh=-sum(float(power_kw[name] @ hours) for name in problem.pv),
        up_kwh=float(-activated_kwh.clip(max=0.0).sum()),
        down_kwh=float(activated_kwh.clip(min=0.0).sum()),
    )
    revenue = sum(float(battery.revenue.value(values).sum()) for battery in batteries.values())
    return SolvedDay({name: kw * hours for name, kw in problem.net_kw(power_kw).items()}, revenue, gross)
