"""I-EPOS in one process: its time, and how far it ends above a lower bound on J.

python -m benchmarks.coordination [--agents 10000]    on generated plans
python -m benchmarks.coordination --plans DIR         on the 150 homes of Mashlakov et al. (2021)
"""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks.figures import Figure, report
from controller.community.cooperation.epos import Plans
from controller.community.cooperation.epos_local import agree
from controller.community.cooperation.measures import measure, total_of
from controller.community.cooperation.plan_folder import read_plans

PLANS, STEPS = 19, 48


def generated(agents: int) -> list[Plans]:
    """Homes with an evening peak, whose plans move some of it to other hours, at a cost that grows with it."""
    rng, hours = np.random.default_rng(1), np.arange(STEPS) / 2
    group = []
    for _ in range(agents):
        peak_kw = rng.uniform(1, 3) * np.exp(-(((hours - rng.normal(18.5, 1)) / 2) ** 2))
        moved = np.linspace(0, 1, PLANS)[:, None] * rng.uniform(0.2, 0.8)
        elsewhere = np.exp(-(((hours - rng.uniform(0, 24, (PLANS, 1))) / 2) ** 2))
        elsewhere *= peak_kw.sum() / elsewhere.sum(axis=1, keepdims=True)
        power_kw = rng.gamma(2, 0.2, STEPS) + (1 - moved) * peak_kw + moved * elsewhere
        group.append(Plans(power_kw, np.linspace(0, 1, PLANS) ** 2))
    return group


def lower_bound(group: Sequence[Plans], level: float, choices: Sequence[int], rounds: int) -> float:
    """Frank-Wolfe on the problem in which an agent may mix its plans. Each round's tangent is a bound."""
    power_kw = np.concatenate([own.power_kw for own in group])
    power_kw -= power_kw.mean(axis=1, keepdims=True)
    costs = level * np.concatenate([own.costs for own in group]) / len(group)
    firsts = np.cumsum([0, *(len(own.costs) for own in group)])
    widest = np.arange(np.diff(firsts).max())
    rows = np.minimum(firsts[:-1, None] + widest, firsts[1:, None] - 1)
    total_kw, weight = total_of(group, choices), (1 - level) / power_kw.shape[1]
    total_kw, cost, bound = total_kw - total_kw.mean(), costs[firsts[:-1] + choices].sum(), -np.inf
    for _ in range(rounds):
        slopes = 2 * weight * (power_kw @ total_kw) + costs
        best = rows[np.arange(len(group)), slopes[rows].argmin(axis=1)]
        direction_kw, direction_cost = power_kw[best].sum(axis=0) - total_kw, costs[best].sum() - cost
        slope = 2 * weight * (total_kw @ direction_kw) + direction_cost
        bound = max(bound, weight * (total_kw @ total_kw) + cost + slope)
        step = np.clip(-slope / max(2 * weight * (direction_kw @ direction_kw), 1e-30), 0, 1)
        total_kw, cost = total_kw + step * direction_kw, cost + step * direction_cost
    return float(bound)


def figures(group: Sequence[Plans], level: float, max_s: float, max_gap: float | None, rounds: int) -> list[Figure]:
    began_s, name = time.perf_counter(), f"{len(group)} agents at λ = {level:.12g}"
    agreed = agree(group, level)
    seconds = time.perf_counter() - began_s
    gap = measure(group, agreed.choices).objective(level) / lower_bound(group, level, agreed.choices, rounds) - 1
    return [
        Figure(f"{name}: time", seconds, "s", at_most=max_s),
        Figure(f"{name}: iterations", agreed.iterations, ""),
        Figure(f"{name}: J above its bound", 100 * gap, "%", at_most=max_gap),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--agents", type=int, default=10_000)
    parser.add_argument("--plans", type=Path, metavar="DIR")
    asked = parser.parse_args()
    if asked.plans:
        group = list(read_plans(asked.plans).values())
        return report([*figures(group, 0.9998, 1, 0.2, 3000), *figures(group, 0.0, 1, 2, 3000)])
    # The variance grows with the square of the group, and so must the weight of the costs.
    return report(figures(generated(asked.agents), round(1 - 1 / (1 + asked.agents**2 / 4), 10), 60, None, 200))


if __name__ == "__main__":
    sys.exit(main())
