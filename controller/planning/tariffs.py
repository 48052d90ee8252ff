"""The bill in a site's MIP: energy at each node's tariff, what members share, the peak, and tiers."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.mip import Model
from controller.planning.billing import sharing_prices
from controller.planning.problem import Problem


@dataclass(frozen=True, slots=True)
class Balance:
    """A node's own power, split into import (`taken`) and export (`given`), and the most that each can be."""

    taken: Expr
    given: Expr
    max_taken_kw: Array
    max_given_kw: Array

    def side(self, sign: float) -> tuple[Expr, Array]:
        """Import for a positive sign, and export for a negative one, with its maximum."""
        return (self.taken, self.max_taken_kw) if sign > 0 else (self.given, self.max_given_kw)


@dataclass(frozen=True, slots=True)
class Trade:
    """What the nodes of one tariff receive from others, or pass on."""

    shared: Expr
    gain: Array
    """What a shared kWh gains them, compared with their tariff."""
    maximum: Mapping[str, Expr]
    """What each of them imports or exports, which limits its part."""


class Bill:
    """Adds all that the site pays for electricity to a model."""

    def __init__(
        self, model: Model, problem: Problem, balances: Mapping[str, Balance], flows: Mapping[str, Expr]
    ) -> None:
        """`balances` has the nodes with devices, and `flows` the power into each connection point."""
        self._model, self._problem, self._balances, self._flows = model, problem, balances, flows
        nodes = problem.network.nodes.items()
        self._loads_kw = {name: problem.outlook[node.load] for name, node in nodes if name not in balances}
        self.trades: list[Trade] = []
        self._charge_for_energy()
        self._charge_for_the_peak()
        self._charge_for_tiers()

    def _charge_for_energy(self) -> None:
        """Each node buys and sells at its own tariff, less what is shared at the community's prices."""
        model, network, outlook = self._model, self._problem.network, self._problem.outlook
        hours, nodes = outlook.hours, network.nodes
        highest_buy = np.max([outlook[name] for name in {node.buy for node in nodes.values()}], axis=0)
        lowest_sell = np.min([outlook[name] for name in {node.sell for node in nodes.values()}], axis=0)
        paid, earned = sharing_prices(outlook) if network.shares else (highest_buy, lowest_sell)
        discounts = sum(max(-tiers.sign * rise, 0.0) for tiers in self._problem.tiers for _, rise in tiers.rises)
        for name, balance in self._balances.items():
            buy, sell = outlook[nodes[name].buy], outlook[nodes[name].sell]
            model.pay(balance.taken * (buy * hours) - balance.given * (sell * hours))
            # Where it would pay to buy only to sell, import and export must exclude each other.
            resale = np.maximum(highest_buy - buy, sell - lowest_sell) + earned - paid if network.shares else -1.0
            if (inverted := np.maximum(sell - buy + discounts, resale) > 1e-9).any():
                taken, given = balance.taken * inverted, balance.given * inverted
                model.either(taken, given, balance.max_taken_kw, balance.max_given_kw)
                both = taken * balance.max_given_kw + given * balance.max_taken_kw
                model.require(both[inverted] <= (balance.max_taken_kw * balance.max_given_kw)[inverted])
        if network.shares:
            buyers, sellers = self._by_tariff("buy"), self._by_tariff("sell")
            passed_on = [model.variables(len(outlook)) for _ in sellers]
            received = [model.variables(len(outlook)) for _ in buyers[1:]]
            received.insert(0, Expr.sum([*passed_on, *(-part for part in received)]))  # the two sides balance
            if len(buyers) > 1:
                model.require(received[0] >= 0.0)
            for shared, (tariff, names) in zip(received, buyers, strict=True):
                self._trade(shared, names, +1, outlook[tariff] - paid)
            for shared, (tariff, names) in zip(passed_on, sellers, strict=True):
                self._trade(shared, names, -1, earned - outlook[tariff])

    def _by_tariff(self, side: str) -> list[tuple[str, list[str]]]:
        """Nodes that have the same prices share one variable, whatever their series are called."""
        groups: dict[bytes, tuple[str, list[str]]] = {}
        for name, node in self._problem.network.nodes.items():
            tariff = getattr(node, side)
            groups.setdefault(self._problem.outlook[tariff].tobytes(), (tariff, []))[1].append(name)
        return list(groups.values())

    def _trade(self, shared: Expr, names: list[str], sign: int, gain: Array) -> None:
        """What these nodes receive from others (+1) or pass on (−1) is at most what they take or give."""
        outlook = self._problem.outlook
        maximum = {n: Expr.of((sign * self._loads_kw[n]).clip(0.0)) for n in names if n in self._loads_kw}
        balances = {n: self._balances[n] for n in names if n in self._balances}
        maximum |= {n: balance.taken if sign > 0 else balance.given for n, balance in balances.items()}
        self._model.require(shared <= Expr.sum(list(maximum.values())))
        self._model.pay(shared * (-gain * outlook.hours))
        self.trades.append(Trade(shared, gain, maximum))

    def _charge_for_the_peak(self) -> None:
        if (peak := self._problem.peak) is None:
            return
        model, windows = self._model, len(peak.month_of_window)
        first_window_of_month = np.unique(peak.month_of_window, return_index=True)[1]
        imported = Expr.sum([model.excess(self._flows[point.name]) for point in self._problem.network.points])
        mean = (imported * self._problem.outlook.hours).gathered(peak.window_of_slot, windows) / peak.window_h
        rise = model.repeated(peak.month_of_window)
        model.require(mean + peak.means_kw(np.zeros(len(imported))) <= rise + peak.paid_kw[peak.month_of_window])
        model.pay(rise[first_window_of_month] * peak.per_kw)

    def _charge_for_tiers(self) -> None:
        """A tier is paid on what the day or month is expected to end with beyond its threshold."""
        model, hours = self._model, self._problem.outlook.hours
        for tiers, balance in product(self._problem.tiers, self._balances.values()):
            flow, max_kw = balance.side(tiers.sign)
            periods, outside_kwh = len(tiers.before_kwh), tiers.before_kwh + tiers.after_kwh
            total = (flow * hours).gathered(tiers.period_of_slot, periods) + outside_kwh
            max_kwh = outside_kwh + np.bincount(tiers.period_of_slot, max_kw * hours, periods)
            for above_kwh, rise in tiers.rises:
                above_max_kwh, below_max_kwh = (max_kwh - above_kwh).clip(0.0), (above_kwh - outside_kwh).clip(0.0)
                above, below = (model.variables(periods, high=kwh) for kwh in (above_max_kwh, below_max_kwh))
                model.require(total.equals(above - below + above_kwh))
                # What the period costs anyway is left out, since the search measures its gap against the money.
                model.pay((above - (outside_kwh - above_kwh).clip(0.0)) * (tiers.sign * rise))
                if tiers.sign * rise < 0:  # a discount is earned only once the tier below is full
                    model.either(above, below, above_max_kwh, below_max_kwh)
