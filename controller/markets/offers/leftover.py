"""The site's model with every device fixed at its plan, for an offer that may not move anything.

What remains is a far smaller problem: each device's shares depend on nothing but its own room.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.planning.formulation import SiteModel
from controller.planning.problem import Problem
from controller.planning.search import search

_ANY_GAP = 1e9


class Leftover:
    def __init__(self, problem: Problem, planned_kw: Mapping[str, Array]) -> None:
        """Where `planned_kw` is NaN, the cheapest plan goes on from it. Raises PlanError."""
        site = self._site = SiteModel(problem)
        for name in planned_kw.keys() & site.blocks.keys():
            known = ~np.isnan(planned_kw[name])
            above, below = (site.model.variables(int(known.sum())) for _ in range(2))
            site.model.require(site.blocks[name].power[known].equals(above - below + planned_kw[name][known]))
            site.model.penalise((above + below) * problem.outlook.hours[known], Penalty.HOLD)
        for name in site.blocks:
            for direction in Direction:
                site.spare_kwh(name, direction)
        self._values = search(site.model, problem.price, 0, problem.limit_s, _ANY_GAP).values

    def model(self) -> SiteModel:
        """A new one each time, with no variables yet."""

        def fixed(expr: Expr) -> Expr:
            return Expr.of(expr.value(self._values))

        site, solved = copy(self._site), self._site
        site.model, site.reserved_kw = Model(), {direction: {} for direction in Direction}
        site.blocks = {
            n: replace(b, power=fixed(b.power), level=b.level and fixed(b.level)) for n, b in solved.blocks.items()
        }
        site.spares = {key: Expr.of(spare.value(self._values).clip(0.0)) for key, spare in solved.spares.items()}
        site.flows = {name: fixed(flow) for name, flow in solved.flows.items()}
        site.phases = [
            replace(p, room={direction: fixed(room) for direction, room in p.room.items()}) for p in solved.phases
        ]
        site.grid, site.judged, site.taken = fixed(solved.grid), fixed(solved.judged), fixed(solved.taken)
        site.off_baseline_kwh = fixed(solved.off_baseline_kwh)
        return site
