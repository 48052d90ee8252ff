"""I-EPOS in one process, and its measures."""

import itertools

import numpy as np
import pytest
from pytest import approx

from controller.community.cooperation.epos import Plans
from controller.community.cooperation.epos_local import agree, learn
from controller.community.cooperation.measures import Measures, SweepPoint, knee, measure
from controller.community.cooperation.plan_folder import read_plans
from controller.community.cooperation.tree import agents_by_place, levels
from tests.kit import shared


def plans(*rows):
    """Each row is a cost, and then the powers."""
    table = np.array(rows, dtype=float)
    return Plans(table[:, 1:], table[:, 0])


def random_plans(agents, seed, steps=8):
    rng = np.random.default_rng(seed)
    return [Plans(rng.normal(size=(n, steps)), rng.random(n)) for n in rng.integers(1, 7, agents)]


def potential(group, lambdas, choices):
    total = sum(own.power_kw[choice] for own, choice in zip(group, choices, strict=True))
    costs = [level / (1 - level) * own.costs[c] for own, level, c in zip(group, lambdas, choices, strict=True)]
    return total.var() + np.mean(costs)


@pytest.mark.parametrize(("level", "bound", "margin"), [(0.9998, 0.42099, 0.002), (0, 214.92, 0.02)])
def test_papers_plans_come_close_to_the_lower_bound(level, bound, margin):
    group = list(read_plans(shared("data/paper/plans_day1")).values())
    found = measure(group, agree(group, level).choices)
    assert bound <= found.objective(level) <= bound * (1 + margin)


@pytest.mark.parametrize("agents", [1, 2, 3, 6, 40])
@pytest.mark.parametrize("level", [0, 0.5, 0.99, "mixed"])
def test_total_is_the_sum_of_the_choices_and_the_objective_never_rises(agents, level):
    group = random_plans(agents, seed=agents)
    lambdas = np.linspace(0, 0.98, agents) if level == "mixed" else [level] * agents
    history = list(learn(group, lambdas))
    for stage in history:
        assert stage.total_kw == approx(sum(own.power_kw[c] for own, c in zip(group, stage.choices, strict=True)))
    values = [potential(group, lambdas, stage.choices) for stage in history]
    assert (np.diff(values) <= 1e-12).all()
    last = history[-1].choices
    for agent, own in enumerate(group):  # and at the end nobody could do better alone
        others = [potential(group, lambdas, (*last[:agent], c, *last[agent + 1 :])) for c in range(len(own.costs))]
        assert min(others) >= values[-1] - 1e-7


def test_two_agents_escape_together_where_neither_could_alone():
    group = [plans((0, 2, 0), (1, 9, 0)), plans((0, 0, 1), (1, 0, 9))]
    assert agree(group, 0).choices == (1, 1)


def test_pairs_find_the_best_of_all_choices():
    for seed in range(10):
        group = random_plans(2, seed)
        every = itertools.product(*(range(len(own.costs)) for own in group))
        assert agree(group, 0.3).choices == min(every, key=lambda choices: potential(group, [0.3] * 2, choices))


@pytest.mark.parametrize(
    ("lambdas", "choices"), [((1, 0), (0, 1)), ((0, 1), (1, 0)), (1, (0, 0)), ((0.88, 1), (1, 0)), ((0.9, 1), (0, 0))]
)
def test_agent_gives_way_as_far_as_its_own_lambda_says(lambdas, choices):
    # Moving takes 4 from the variance and adds 1 / 2 to the mean cost: it pays up to λ = 8 / 9.
    assert agree([plans((0, 2, 0), (1, 0, 2))] * 2, lambdas).choices == choices


def test_measures_by_hand():
    found = measure([plans((0.2, 1, -5, 1)), plans((9, 9, 9, 9), (0.6, 1, -1, 0))], (0, 1))
    assert (found.variance, found.peak_kw, found.net_load_factor) == approx((38 / 3, 6, 1 / 6))
    assert (found.mean_local_cost, found.unfairness) == approx((0.4, 0.5))
    assert measure([plans((0, 0, 0))], (0,)) == Measures(0, 0, 1, 0, 0)


def test_knee_is_where_the_front_bends():
    front = {0: (10, 0.9), 0.5: (12, 0.6), 0.9: (20, 0.2), 0.99: (70, 0.1), 1: (110, 0)}
    assert knee([SweepPoint(level, (), Measures(v, 0, 0, c, 0)) for level, (v, c) in front.items()]).level == 0.9


def test_tree_seats_everyone_once_and_differently_after_a_shuffle():
    assert list(levels(5)) == [slice(0, 1), slice(1, 3), slice(3, 5)]
    seatings = {tuple(agents_by_place(7, shuffles)) for shuffles in range(10)}
    assert len(seatings) == 10 and all(sorted(seats) == list(range(7)) for seats in seatings)
