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
"""Of the highest tariff. A solve looks so far above its price, which decides what is only as good as the baseline."""
_TIE_WEIGHT = 0.02  # keeps the planner's tie-breaking below that
_STRAY_WEIGHT = 1e-5
_SLACK = 1e-7
_ON_KW = 1e-5
_STEP_GAP = 0.02  # of the income
_ANY_GAP = 1e12
_NODES = 30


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


NOTHING = Probe(0.0, 0.0, 0.0, 0.0, {}, None)


class StageTwo:
    def __init__(self, first: StageOne, request: CurveRequest, direction: Direction) -> None:
        self.first, self.direction, self._model = first, direction, first.model.copy()
        problem, inside = first.problem, request.in_window
        self._window_h = problem.outlook.hours * inside * direction.sign
        self.moved = first.site.judged - first.plan.settlement_kw
        self.has_steps = any(step.low.any() for step in self._model.steps)
        strayed = self._keep_near_the_baseline(inside, request.tolerance_kwh)
        if direction is Direction.DOWN:
            self._burn_nothing(inside)
        self._energy = (self.moved * self._window_h).total()
        self._cost = first.cost - first.cost.value(first.values)
        self._ties = first.ties * _TIE_WEIGHT + strayed * _STRAY_WEIGHT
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

    def is_whole(self, probe: Probe) -> bool:
        """Whether it keeps every device's steps, and runs no battery both ways at once."""
        return probe.solution is None or choices.are_kept(self._model, probe.solution.values, len(self.moved))

    def whole(self, near: Probe, price: float, deadline_s: float) -> Probe:
        """What can be carried out in place of a relaxed answer, at a price that favours it. Raises PlanError."""
        model, costs = self._fair_at(min(price, near.price)), self._costs(price)
        relaxed = solve_relaxed(model, costs, deadline_s - time.monotonic(), near.solution, is_repriced=True)
        income = SCALE * near.energy_kwh * max(price / self.first.problem.price, 0.1)
        allowed, slots = _STEP_GAP * income if self.has_steps else _ANY_GAP, len(self.moved)
        try:
            solution = keep_choices(model, costs, relaxed, slots, deadline_s, allowed, _NODES)
        except PlanError:
            return self.as_switched(near, price, deadline_s + 1.0)
        return self._probe(min(price, near.price), solution)

    def as_switched(self, near: Probe, price: float, deadline_s: float) -> Probe:
        """As `whole`, with no search: stepped devices run just when they do in the baseline. Raises PlanError."""
        model, costs = self._fair_at(min(price, near.price)), self._costs(price)
        steps, model.steps = model.steps, []
        for step in steps:
            is_on = step.power.value(self.first.values) > _ON_KW
            model.require(step.power[is_on] >= step.low[is_on] - _ON_KW / 2)
            model.require(step.power[~is_on & (step.low > 0)] <= 0.0)
        relaxed = solve_relaxed(model, costs, deadline_s - time.monotonic(), near.solution)
        solution = keep_choices(model, costs, relaxed, len(self.moved), deadline_s, _ANY_GAP, _NODES)
        return self._probe(min(price, near.price), solution)

    def _keep_near_the_baseline(self, inside: Mask, tolerance_kwh: float) -> Expr:
        """Eq. 17 and 18. Returns the energy that strays outside the window."""
        model, outlook, obligations = self._model, self.first.problem.outlook, self.first.problem.obligations
        # The tolerance is spread evenly, unless a device that moves in steps may need an hour's worth at once.
        outside_kw = np.inf if self.has_steps else tolerance_kwh
        parts = {}
        for direction in Direction:
            # Capacity that is held is sold already, and an order in its direction would count as a call on it.
            is_free = np.isnan(obligations.baseline_kw) & (obligations.held_kw[direction] <= 0)
            max_kw = np.where(inside, np.inf if direction is self.direction else 0.0, outside_kw)
            parts[direction] = model.variables(len(inside), high=np.where(is_free, max_kw, 0.0))
        model.require(self.moved.equals(parts[Direction.DOWN] - parts[Direction.UP]))
        outside_h = outlook.hours * ~inside
        strayed = Expr.sum(list(parts.values())) * outside_h
        if self.has_steps:
            hour = runs(outlook.edges_s[:-1] // HOUR_S)
            model.require((strayed - tolerance_kwh * outside_h).gathered(hour, int(hour[-1]) + 1) <= 0.0)
        return strayed.total()

    def _burn_nothing(self, inside: Mask) -> None:
        """A battery with losses could take any energy by cycling. So it gets no cycle but the one that is sold."""
        model, first = self._model, self.first
        highs = np.concatenate(model.highs)
        for name, columns in first.site.device_columns.items():
            for either in model.eithers if first.problem.assets[name].round_trip < 1 else ():
                if int(either.first.cols[0]) in columns:
                    capped = np.append(either.first.cols[~inside], either.second.cols[inside])
                    highs[capped] = first.values[capped].clip(0.0)
        model.highs = [highs]

    def _energy_of(self, node: str) -> Expr:
        """Eq. 16."""
        problem, blocks = self.first.problem, self.first.site.blocks
        names = [n for n in problem.network.nodes[node].devices if n in (problem.obligations.metered or blocks)]
        powers = (blocks[n].power - self.first.plan.tracks[n].power_kw for n in names if n in blocks)
        return (Expr.sum([Expr.of(np.zeros(len(self.moved))), *powers]) * self._window_h).total()

    def _fair_at(self, price: float) -> Model:
        """Eq. 20."""
        model = self._model.copy()
        for energy, cost in self._members.values():
            model.require((cost - energy * price) / self.first.problem.price <= 10 * _SLACK)
        return model

    def _costs(self, price: float) -> Array:
        """Eq. 13."""
        total = ((self._cost - self._energy * price) / self.first.problem.price + self._ties) * SCALE
        return np.bincount(total.cols, total.coefs, self._model.size).astype(np.float64)

    def _probe(self, price: float, solution: Solution) -> Probe:
        values = solution.values
        members = {n: (kwh.value(values).item(), cost.value(values).item()) for n, (kwh, cost) in self._members.items()}
        fair_from = min(max((cost / kwh for kwh, cost in members.values() if kwh > 1e-6), default=0.0), price)
        energy_kwh, cost = self._energy.value(values).item(), self._cost.value(values).item()
        return Probe(price, energy_kwh, cost, fair_from, members, solution)
