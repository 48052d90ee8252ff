"""Stage 1 of Rodrigues et al. (2024): the plan without flexibility, and what it costs each member."""

import time
from dataclasses import replace

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.plan import Plan, PlanError
from controller.planning.check import check_plan
from controller.planning.formulation import SiteModel
from controller.planning.frequency_capacity import hold_frequency_capacity
from controller.planning.holding import hold_awards
from controller.planning.problem import Problem
from controller.planning.search import search

_TIE = 1e-3  # a preference that weighs no more than this only chooses among equal plans
_GAP = 0.002
_SLACK = 1e-7
_NOTICEABLE = 0.01  # a shortfall's growth, in its own unit


class StageOne:
    """The planner's own model, solved with whole steps in every slot, and its objective taken apart."""

    def __init__(self, problem: Problem, deadline_s: float) -> None:
        """Raises PlanError."""
        slots = len(problem.outlook)
        # A battery that does everything as early as it can would leave nothing to bring forward into the window.
        self.problem = replace(problem, integer_slots=slots, prefers_early=False, parent=problem)
        self.site = site = SiteModel(self.problem)
        hold_frequency_capacity(site)
        for direction in Direction:
            hold_awards(site, direction, problem.obligations.held_kw[direction])
        solution = search(site.model, problem.price, slots, deadline_s - time.monotonic(), _GAP)
        self.values = solution.values[: site.model.size]
        self.plan = self._plan(self.values)

        self.model = site.model.copy()
        """What stage 2 starts from: no promise is kept worse than here, at any price."""
        ties, priced, promises = self._preferences()
        for promise in (*promises, *site.model.penalties):
            if weight := np.abs(promise.coefs).max(initial=0.0):
                broken = promise.total() / weight
                self.model.require(broken <= broken.value(self.values) + _SLACK)
        self.cost = Expr.sum([part.total() for part in (*site.model.money, *(p * problem.price for p in priced))])
        """Bills, wear, and temperatures behind their targets."""
        self.ties = Expr.sum([self.cost * 0.0, *(tie.total() for tie in ties)])
        self.extra_costs = self._extra_costs() if len(problem.network.nodes) > 1 else {}
        """What each node pays beyond its cost in this plan (eq. 19 less eq. 12)."""

    def keeps_promises(self, values: Array) -> bool:
        """Whether another solution can be carried out and falls short of no more, by the planner's own check."""
        try:
            shortfalls = self._plan(values).shortfalls
        except PlanError:
            return False
        before = {(s.device, s.kind): s.amount for s in sorted(self.plan.shortfalls, key=lambda s: s.amount)}
        return all(s.amount <= before.get((s.device, s.kind), 0.0) + _NOTICEABLE for s in shortfalls)

    def _plan(self, values: Array) -> Plan:
        return check_plan(self.problem, self.problem.plan("feasible", self.site.tracks(values), {}))

    def _preferences(self) -> tuple[list[Expr], list[Expr], list[Expr]]:
        """Those that break ties, those that are for sale, and the targets for a last SOC or a car's energy.

        The model does not record which is which, so they are told apart by their weight and their length.
        """
        ties, priced, promises = [], [], []
        thermal = [cols for name, cols in self.site.device_columns.items() if self.problem.assets[name].heat_store]
        for preference in (p for p in self.site.model.preferences if len(p.cols)):
            if any(int(preference.cols[0]) in columns for columns in thermal):
                priced.append(preference)
            elif np.abs(preference.coefs).max() <= _TIE:
                ties.append(preference)
            elif len(preference) == 1:
                promises.append(preference)
            else:
                priced.append(preference)
        return ties, priced, promises

    def _extra_costs(self) -> dict[str, Expr]:
        """Shared energy is split pro rata here. In stage 2 it may be split in any way."""
        model, cost, hours = self.model, self.cost, self.problem.outlook.hours
        extra = {}
        for name, columns in self.site.node_columns.items():
            is_own = (cost.cols >= columns.start) & (cost.cols < columns.stop)
            own = Expr(cost.rows[is_own], cost.cols[is_own], cost.coefs[is_own], np.zeros(1))
            extra[name] = own - own.value(self.values)
        for trade in self.site.trades:
            max_kw = {name: maximum.value(self.values) for name, maximum in trade.maximum.items()}
            share = trade.shared.value(self.values) / np.maximum(np.add.reduce(list(max_kw.values())), 1e-12)
            parts = []
            for name, maximum in trade.maximum.items():
                if len(maximum.cols):
                    part = model.variables(len(hours))
                    model.require(part <= maximum)
                elif maximum.const.any():
                    part = model.variables(len(hours), high=maximum.const)
                else:
                    continue
                parts.append(part)
                lost = ((share * max_kw[name] - part) * (trade.gain * hours)).total()
                extra[name] = extra[name] + lost if name in extra else lost
            if parts:
                model.require(Expr.sum(parts).equals(trade.shared))
        return extra
