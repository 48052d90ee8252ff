"""The λ sweep of the mashlakov-2021 study, over any number of days."""

from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass

import numpy as np

from controller.community.cooperation.epos import Plans
from controller.community.cooperation.measures import Measures, SweepPoint, knee, lambdas_for, net_load_factor, sweep
from controller.domain.arrays import Array


@dataclass(frozen=True, eq=False)
class CandidateDay:
    """Every agent's candidate plans for one day."""

    plans: Sequence[Plans]
    hours: Array
    """The length of each step."""
    realised_kw: Sequence[Array] | None = None
    """For each agent, plans by steps: what its meter would have read. A folder of plans does not say."""


@dataclass(frozen=True, slots=True)
class Imbalances:
    """Planned less realised power, by eq. 32 to 36. Energies are absolute, and means over the days."""

    home_kwh: float
    community_kwh: float
    largest_home_kw: float
    largest_community_kw: float
    home_net_load_factor: float
    community_net_load_factor: float
    """These two are medians."""
    realised_variance: float
    realised_peak_kw: float
    """A plan can be flat only because it assumes less sun or less load. These show what the grid got."""


@dataclass(frozen=True, eq=False)
class Level:
    """What one cooperation level λ gives."""

    level: float
    measures: Measures
    """Means over the days."""
    planned_kw: Sequence[Array]
    realised_kw: Sequence[Array]
    """For each day, agents by steps."""
    imbalances: Imbalances | None


def sweep_days(days: Sequence[CandidateDay], on_progress: Callable[[float], None]) -> list[Level]:
    """By rising λ, from 0 to 1."""
    levels = sorted({level for day in days for level in lambdas_for(day.plans)})
    found = []
    for done, level in enumerate(levels, start=1):
        points = [sweep(day.plans, [level])[0] for day in days]
        measures = Measures(*np.mean([astuple(point.measures) for point in points], axis=0).tolist())
        chosen = [(day, point.choices) for day, point in zip(days, points, strict=True)]
        planned_kw = [_chosen_kw([own.power_kw for own in day.plans], choices) for day, choices in chosen]
        realised_kw = [_chosen_kw(day.realised_kw, choices) for day, choices in chosen if day.realised_kw is not None]
        imbalances = _imbalances(days, planned_kw, realised_kw) if realised_kw else None
        found.append(Level(level, measures, planned_kw, realised_kw, imbalances))
        on_progress(done / len(levels))
    return found


def _chosen_kw(candidates_kw: Sequence[Array], choices: Sequence[int]) -> Array:
    """Each agent's row for the plan that it chose."""
    return np.array([own_kw[choice] for own_kw, choice in zip(candidates_kw, choices, strict=True)])


def knee_of(levels: Sequence[Level]) -> Level:
    """The level at the bend of the curve of global against local cost."""
    best = knee([SweepPoint(level.level, (), level.measures) for level in levels])
    return next(level for level in levels if level.level == best.level)


def factor_gaps(planned_kw: Sequence[Array], realised_kw: Sequence[Array]) -> tuple[list[float], list[float]]:
    """The net load factor's imbalance on each day: of every home, and of the community."""
    days = list(zip(planned_kw, realised_kw, strict=True))
    homes = [net_load_factor(a) - net_load_factor(b) for day in days for a, b in zip(*day, strict=True)]
    return homes, [net_load_factor(a.sum(axis=0)) - net_load_factor(b.sum(axis=0)) for a, b in days]


def _imbalances(days: Sequence[CandidateDay], planned_kw: Sequence[Array], realised_kw: Sequence[Array]) -> Imbalances:
    hours = np.concatenate([day.hours for day in days])
    off_kw = np.hstack(planned_kw) - np.hstack(realised_kw)
    homes_kw, community_kw = np.abs(off_kw), np.abs(off_kw.sum(axis=0))
    energies_kwh = (homes_kw @ hours).mean() / len(days), community_kw @ hours / len(days)
    factors = (np.median(gaps) for gaps in factor_gaps(planned_kw, realised_kw))
    totals_kw = [day_kw.sum(axis=0) for day_kw in realised_kw]
    variance, peak_kw = np.mean([(total_kw.var(), np.abs(total_kw).max()) for total_kw in totals_kw], axis=0)
    return Imbalances(*map(float, (*energies_kwh, homes_kw.max(), community_kw.max(), *factors, variance, peak_kw)))
