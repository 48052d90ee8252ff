"""How good a choice of plans is, for the grid and for the homes, and the λ at which the two trade best."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.community.cooperation.epos import Plans
from controller.community.cooperation.epos_local import agree
from controller.domain.arrays import Array


@dataclass(frozen=True, slots=True)
class Measures:
    """How flat a group's total is, and what that costs its homes."""

    variance: float
    """Of the total over the steps, in kW²."""
    peak_kw: float
    """The most that is drawn or fed in."""
    net_load_factor: float
    """The size of the mean, as a share of the peak."""
    mean_local_cost: float
    unfairness: float
    """The standard deviation of the local costs, over their mean."""

    def objective(self, level: float) -> float:
        """J, where every agent has the λ `level`."""
        return (1 - level) * self.variance + level * self.mean_local_cost


@dataclass(frozen=True, slots=True)
class SweepPoint:
    """The outcome at one λ."""

    level: float
    """λ."""
    choices: tuple[int, ...]
    measures: Measures


def own_best(plans: Sequence[Plans]) -> tuple[int, ...]:
    """The choices without any cooperation."""
    return tuple(int(own.costs.argmin()) for own in plans)


def total_of(plans: Sequence[Plans], choices: Sequence[int]) -> Array:
    total_kw: Array = np.sum([own.power_kw[choice] for own, choice in zip(plans, choices, strict=True)], axis=0)
    return total_kw


def net_load_factor(power_kw: Array) -> float:
    """No power at all is as flat as can be."""
    peak_kw = float(np.abs(power_kw).max())
    return abs(float(power_kw.mean())) / peak_kw if peak_kw else 1.0


def measure(plans: Sequence[Plans], choices: Sequence[int]) -> Measures:
    total_kw = total_of(plans, choices)
    costs = np.array([own.costs[choice] for own, choice in zip(plans, choices, strict=True)])
    mean = float(costs.mean())
    return Measures(
        variance=float(total_kw.var()),
        peak_kw=float(np.abs(total_kw).max()),
        net_load_factor=net_load_factor(total_kw),
        mean_local_cost=mean,
        unfairness=float(costs.std()) / abs(mean) if abs(mean) > 1e-12 else 0.0,
    )


def lambdas_for(plans: Sequence[Plans]) -> list[float]:
    """Round values of λ over the range in which it matters. That depends on the units and on the group's size."""
    variance = float(total_of(plans, own_best(plans)).var())
    spread = float(np.mean([np.ptp(own.costs) for own in plans]))
    if not (variance and spread):
        return [0.0, 0.5, 1.0]
    small = [step / 10**power for power in range(1, 13) for step in (1, 2, 5)]
    round_levels = sorted({round(level, 12) for part in small for level in (part, 1 - part)})
    # Where λ / (1 - λ) is the variance over the spread of the costs, the two terms weigh about the same.
    inner = [level for level in round_levels if 1e-3 <= level / (1 - level) * spread / variance <= 30]
    return [0.0, *inner, 1.0]


def sweep(
    plans: Sequence[Plans], levels: Sequence[float] | None = None, fixed: Sequence[float | None] | None = None
) -> list[SweepPoint]:
    """The outcome at each λ of `levels`. An agent with a λ in `fixed` keeps it throughout."""
    points = []
    for level in lambdas_for(plans) if levels is None else levels:
        lambdas = [level if own is None else own for own in fixed or [None] * len(plans)]
        choices = agree(plans, lambdas).choices
        points.append(SweepPoint(level, choices, measure(plans, choices)))
    return points


def knee(points: Sequence[SweepPoint]) -> SweepPoint:
    """The point furthest below the chord of the front, with both axes scaled to 0..1, as in Kneedle.

    Of equals, the one that costs the homes least, and then the highest λ.
    """
    scaled = np.array([(p.measures.variance, p.measures.mean_local_cost) for p in points])
    scaled -= scaled.min(axis=0)
    scaled /= np.where(scaled.max(axis=0) > 0, scaled.max(axis=0), math.inf)
    ranks = [(round(sum(pair), 9), pair[1], -p.level) for pair, p in zip(scaled.tolist(), points, strict=True)]
    return points[ranks.index(min(ranks))]
