"""The plan of last resort: thermostats, cars charged on arrival, and batteries that cover the rest."""

import numpy as np

from controller.control.frequency.products import reserves_over
from controller.control.goals import SELF_CONSUMPTION
from controller.control.projection import project
from controller.domain.plan import Plan, Trajectory
from controller.planning.problem import Problem


def plan_by_rules(problem: Problem) -> Plan:
    """Needs no solver. The control loop follows the rules themselves; this gives them a baseline."""
    goals = [SELF_CONSUMPTION] * len(problem.outlook)
    obligations = problem.obligations
    reserves = reserves_over(obligations.frequency_capacity_kw, obligations.products, problem.responding)
    outcomes = list(project(problem.assets, problem.states, problem.outlook, problem.network, goals, reserves=reserves))
    tracks = {
        name: Trajectory(
            np.array([outcome.states[name].power_kw for outcome in outcomes]),
            np.array([asset.level(outcome.states[name]) for outcome in outcomes]) if asset.level_name else None,
        )
        for name, asset in problem.assets.items()
    }
    return problem.plan("rules", tracks, {})
