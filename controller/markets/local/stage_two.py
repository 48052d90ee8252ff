"""Stage 2 of Rodrigues et al. (2024): the best flexibility in one direction at a given price."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.domain.mip import Model
from controller.domain.plan import PlanError
from controller.markets.local.request import CurveRequest
from controller.markets.local.stage_one import StageOne
from controller.planning import choices
from controller.planning.holding import runs
from controller.planning.search import SCALE, keep_choices
from controller.planning.solvers import Solution, solve_relaxed

JUST_ABOVE = 2e-4
"""Of the highest tariff. A solve adds it to its price, so that a move that only breaks even is offered."""
_TIE_WEIGHT = 0.02  # keeps the planner's tie-breaking below that
_DEVIATION_WEIGHT = 1e-5
_SLACK = 1e-7
_ON_KW = 1e-5
_STEP_GAP = 0.02  # of the income
_NO_SEARCH = 1e12  # an absolute gap that any rounding meets
_NODES = 30
_FALLBACK_S = 1.0  # beyond the deadline, when the search has failed


@dataclass(frozen=True, eq=False)
class Probe:
    """The answer at one price."""

    price: float
    energy_kwh: float
    cost: float
    fair_from: float
    """The lowest price at which it leaves no member worse off."""
    members: Mapping[str, tuple[float, float]]
    """Each one's energy and cost."""
    solution: Solution | None


NO_FLEXIBILITY = Probe(0.0, 0.0, 0.0, 0.0, {}, None)


class StageTwo:
    """Stage 1's model with a reward for energy moved in the window, to be solved at one price after another."""

    def __init__(self, first: StageOne, request: CurveRequest, direction: Direction) -> None:
        self.first, self.direction = first, direction
        self._model = first.model.copy()
        problem, inside = first.problem, request.in_window
        self._window_h = problem.outlook.hours * inside * direction.sign
        self.moved = first.site.settlement - first.plan.settlement_kw
        self.has_steps = any(step.low.any() for step in self._model.steps)
        deviation_kwh = self._keep_near_the_baseline(inside, request.tolerance_kwh)
        if direction is Direction.DOWN:
            self._forbid_extra_cycles(inside)
        self._energy = (self.moved * self._window_h).total()
        self._cost = first.cost - first.cost.value(first.values)
        self._ties = first.ties * _TIE_WEIGHT + deviation_kwh * _DEVIATION_WEIGHT
        self._members = {name: (self._energy_of(name), cost) for name, cost in first.extra_costs.items()}
        for energy, _ in self._members.values():
            if len(energy.cols):  # so that a higher price can harm nobody
                self._model.require(energy >= -_SLACK)

    def relaxed(self, price: float, near: Probe, deadline_s: float) -> Probe:
        """Without steps, going on from an answer `near` it. Raises PlanError."""
        model, start = self._fair_at(price), near.solution
        costs = self._costs(price + JUST_ABOVE * self.first.problem.price)
        solution = solve_relaxed(model, costs, deadline_s - time.monotonic(), start, is_repriced=start is not None)
        return self._probe(price, solution)

    def is_executable(self, probe: Probe) -> bool:
        """Whether it keeps every device's steps, and runs no battery both ways at once."""
        return probe.solution is None or choices.are_kept(self._model, probe.solution.values, len(self.moved))

    def executable(self, near: Probe, price: float, deadline_s: float) -> Probe:
        """What can be carried out in place of a relaxed answer, at a price that favours it. Raises PlanError."""
        fair_price = min(price, near.price)
        model, costs = self._fair_at(fair_price), self._costs(price)
        relaxed = solve_relaxed(model, costs, deadline_s - time.monotonic(), near.solution, is_repriced=True)
        income = SCALE * near.energy_kwh * max(price / self.first.problem.price, 0.1)
        allowed = _STEP_GAP * income if self.has_steps else _NO_SEARCH
        try:
            solution: Solution = keep_choices(model, costs, relaxed, len(self.moved), deadline_s, allowed, _NODES)
        except PlanError:
            solution = self._switched_as_in_baseline(model, costs, near, deadline_s + _FALLBACK_S)
        return self._probe(fair_price, solution)

    def _switched_as_in_baseline(self, model: Model, costs: Array, near: Probe, deadline_s: float) -> Solution:
        """Needs no search: stepped devices run just when they do in the baseline. Raises PlanError."""
        steps, model.steps = model.steps, []
        for step in steps:
            is_on = step.power.value(self.first.values) > _ON_KW
            model.require(step.power[is_on] >= step.low[is_on] - _ON_KW / 2)
            model.require(step.power[~is_on & (step.low > 0)] <= 0.0)
        relaxed = solve_relaxed(model, costs, deadline_s - time.monotonic(), near.solution)
        return keep_choices(model, costs, relaxed, len(self.moved), deadline_s, _NO_SEARCH, _NODES)

    def _keep_near_the_baseline(self, inside: Mask, tolerance_kwh: float) -> Expr:
        """Eq. 17 and 18. Returns the energy that is moved outside the window."""
        model, outlook, obligations = self._model, self.first.problem.outlook, self.first.problem.obligations
        # The tolerance is spread evenly, unless a device that moves in steps may need an hour's worth at once.
        outside_kw = np.inf if self.has_steps else tolerance_kwh
        parts = {}
        for direction in Direction:
            # Capacity that is held is sold already, and an order in its direction would count as a call on it.
            is_free = ~obligations.is_frozen & (obligations.held_kw[direction] <= 0)
            inside_kw = np.inf if direction is self.direction else 0.0
            max_kw = np.where(inside, inside_kw, outside_kw)
            parts[direction] = model.variables(len(inside), high=np.where(is_free, max_kw, 0.0))
        model.require(self.moved.equals(parts[Direction.DOWN] - parts[Direction.UP]))
        outside_h = outlook.hours * ~inside
        deviation_kwh = Expr.sum(list(parts.values())) * outside_h
        if self.has_steps:
            hour = runs(outlook.edges_s[:-1] // HOUR_S)
            model.require((deviation_kwh - tolerance_kwh * outside_h).gathered(hour, int(hour[-1]) + 1) <= 0.0)
        return deviation_kwh.total()

    def _forbid_extra_cycles(self, inside: Mask) -> None:
        """A battery with losses could take any energy by cycling. So it gets no cycle but the one that is sold."""
        model, first = self._model, self.first
        highs = np.concatenate(model.highs)
        for name, block in first.site.blocks.items():
            if block.flows and first.problem.assets[name].round_trip < 1:
                charge, discharge = block.flows
                capped = np.append(charge.cols[~inside], discharge.cols[inside])
                highs[capped] = first.values[capped].clip(0.0)
        model.highs = [highs]

    def _energy_of(self, node: str) -> Expr:
        """The energy that a node's devices move in the window (eq. 16)."""
        problem, blocks = self.first.problem, self.first.site.blocks
        names = [n for n in problem.network.nodes[node].devices if n in (problem.obligations.metered or blocks)]
        powers = (blocks[n].power - self.first.plan.tracks[n].power_kw for n in names if n in blocks)
        return (Expr.sum([self.first.site.zero, *powers]) * self._window_h).total()

    def _fair_at(self, price: float) -> Model:
        """The model in which no member is worse off at `price` (eq. 20)."""
        model = self._model.copy()
        for energy, cost in self._members.values():
            model.require((cost - energy * price) / self.first.problem.price <= 10 * _SLACK)
        return model

    def _costs(self, price: float) -> Array:
        """The objective at `price` (eq. 13)."""
        total = ((self._cost - self._energy * price) / self.first.problem.price + self._ties) * SCALE
        return np.bincount(total.cols, total.coefs, self._model.size).astype(np.float64)

    def _probe(self, price: float, solution: Solution) -> Probe:
        values = solution.values
        members = {n: (kwh.value(values).item(), cost.value(values).item()) for n, (kwh, cost) in self._members.items()}
        fair_from = min(max((cost / kwh for kwh, cost in members.values() if kwh > 1e-6), default=0.0), price)
        energy_kwh, cost = self._energy.value(values).item(), self._cost.value(values).item()
        return Probe(price, energy_kwh, cost, fair_from, members, solution)
