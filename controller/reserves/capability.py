"""How much of an order can be delivered. It needs no solver, so an answer never waits for one.

The control loop's own allocation is run forward from the measured state, so what is promised is
what that loop will be able to do.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.assets.base import Asset, Reserve, State
from controller.assets.battery import Battery
from controller.assets.pv import Pv
from controller.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.control.goals import goal_at
from controller.control.projection import project
from controller.planning.plan import Plan
from controller.reserves.baseline import Baseline
from controller.reserves.commitments import Commitment, Terms, ordered_kw
from controller.series.model import Array
from controller.series.outlook import Outlook
from controller.site.network import Network

_SHORT = 0.01  # of the order's power: a miss below this is the meter's own noise
_PERSISTS_S = HOUR_S  # how long a measured surprise is assumed to last
_FIRST_STEP_S = 60.0
_HALVINGS = 10
_SIGHT_S = 8 * DAY_S  # only a wrong clock puts a promise further off, and a trial from 1970 would never end


@dataclass(frozen=True)
class Situation:
    now_s: float
    assets: Mapping[str, Asset]
    states: Mapping[str, State]
    load_kw: Mapping[str, float]
    """As measured, by node."""
    network: Network
    outlook: Outlook
    plan: Plan | None
    baseline: Baseline
    orders: Sequence[Commitment]
    """In force already. They keep their claim."""
    tolerance: float
    metered: frozenset[str] = frozenset()
    strays: frozenset[str] = frozenset()
    reserves: Callable[[Array], Sequence[Mapping[str, Reserve]]] = lambda edges_s: ()
    """What the batteries keep free for frequency products, between neighbouring edges."""


def deliverable_kw(terms: Terms, situation: Situation) -> float:
    """The greatest power, up to the one asked, that the meter can follow in the order's shape."""
    sight_s = situation.now_s + _SIGHT_S
    if terms.last_s > sight_s:
        return 0.0
    situation = replace(situation, orders=[order for order in situation.orders if order.terms.last_s <= sight_s])
    alike = [order for order in situation.orders if order.terms.direction is terms.direction]
    if len(alike) < len(situation.orders):  # an opposite order makes room only until it is cancelled
        terms = replace(terms, power_kw=deliverable_kw(terms, replace(situation, orders=alike)))
    trial = _Trial(terms, situation)
    power_kw = terms.power_kw
    if trial.falls_short(power_kw):
        low_kw, high_kw = 0.0, min(power_kw, trial.ceiling_kw())
        # Mostly it is power that runs out, not energy, and then the ceiling is the answer.
        low_kw = low_kw if trial.falls_short(high_kw, 0.0) else high_kw
        for _ in range(_HALVINGS if low_kw < high_kw else 0):
            middle_kw = (low_kw + high_kw) / 2
            low_kw, high_kw = (low_kw, middle_kw) if trial.falls_short(middle_kw, 0.0) else (middle_kw, high_kw)
        power_kw = math.floor(high_kw * 100 + 1e-6) / 100
        if trial.falls_short(power_kw):
            power_kw = math.floor(low_kw * 100) / 100
    return 0.0 if power_kw <= 0 or trial.overshoots(power_kw) else power_kw


class _Trial:
    def __init__(self, terms: Terms, situation: Situation) -> None:
        self.terms, self.situation, self.sign = terms, situation, terms.direction.sign
        edges_s = self._edges()
        self.outlook = self._cautious(situation.outlook.cut(edges_s))
        self.shape = terms.full_hours(edges_s) / self.outlook.hours
        self.is_ordered = self.shape > 0
        for order in situation.orders:
            self.is_ordered |= order.terms.full_hours(edges_s) > 0
        baseline_kw = np.array([situation.baseline.at(at_s) for at_s in edges_s[:-1].tolist()], dtype=np.float64)
        self.without_kw = baseline_kw + ordered_kw(situation.orders, edges_s)
        self.goals = [
            goal_at(
                at_s, situation.plan, aim_kw if is_ordered else None, keeps_baseline=True, metered=situation.metered
            )
            for at_s, aim_kw, is_ordered in zip(edges_s.tolist(), self.without_kw, self.is_ordered, strict=False)
        ]
        # A device that would take a third of the order to respond is not counted on.
        notice_s = (terms.end_s - terms.start_s) / 3 + terms.ramp_s / 2
        self.too_slow = situation.strays | frozenset(
            name for name, asset in situation.assets.items() if asset.reaction_s > notice_s and not asset.is_fast
        )
        self.has_steps = any(situation.assets[name].dwell_s for name in situation.states.keys() - self.too_slow)
        self.reserves = situation.reserves(edges_s)
        self._misses: dict[tuple[float, bool], Array] = {}

    def _edges(self) -> Array:
        """From now to the last order's end, cut at every quarter-hour and every corner of an order."""
        now_s = self.situation.now_s
        every = [self.terms, *(order.terms for order in self.situation.orders)]
        end_s = max(terms.last_s for terms in every)
        cuts_s = [now_s, *range(slot_of(now_s), int(end_s), SLOT_S), *(s for t in every for s in t.corners_s)]
        cuts_s += [self.terms.start_s, self.terms.end_s, now_s + _FIRST_STEP_S]
        for name, state in self.situation.states.items():
            cuts_s += self.situation.assets[name].events_s(state, now_s, end_s)
        return np.unique(np.clip(cuts_s, now_s, end_s))

    def _cautious(self, outlook: Outlook) -> Outlook:
        """Load and PV as they are measured now, for a while, and then as they are forecast.

        A load that helps the order is trusted for less long than one that hinders it.
        """
        situation, series = self.situation, dict(outlook.series)
        ahead_s = outlook.edges_s[:-1] - situation.now_s
        for name, state in situation.states.items():
            if isinstance(situation.assets[name], Pv):
                series[name] = series[name] + (state.level - series[name][0]) * (ahead_s < _PERSISTS_S)
        for name, load_kw in situation.load_kw.items():
            load = situation.network.nodes[name].load
            error_kw = load_kw - series[load][0]
            lasts_s = _PERSISTS_S if error_kw * self.sign < 0 else _FIRST_STEP_S
            series[load] = series[load] + error_kw * (ahead_s < lasts_s)
        return replace(outlook, series=series)

    def ceiling_kw(self) -> float:
        """No order can be larger than the step to the meter's furthest reading."""
        reached_kw = -self._miss_kw(1e7) + 1e7 * self.shape
        return max(float(np.max(reached_kw[self.shape > 0] / self.shape[self.shape > 0])), 0.0)

    def _miss_kw(self, power_kw: float, spares_batteries: bool = False) -> Array:
        """How far the meter stays short of its target in each step. Negative is beyond it.

        The loop asks batteries first. The plan that follows an order may spare them instead.
        """
        if (power_kw, spares_batteries) not in self._misses:
            situation, aims_kw = self.situation, self.without_kw + self.sign * power_kw * self.shape
            goals = [
                replace(goal, low_kw=aim_kw, high_kw=aim_kw) if is_ordered else goal
                for goal, aim_kw, is_ordered in zip(self.goals, aims_kw.tolist(), self.is_ordered, strict=True)
            ]
            if spares_batteries:
                others = [n for n in situation.states if not isinstance(situation.assets[n], Battery | Pv)]
                pushed = dict.fromkeys((n for n in others if n not in self.too_slow), self.sign * 1e6)
                goals = [
                    replace(goal, planned_kw={**goal.planned_kw, **pushed}) if share > 0 else goal
                    for goal, share in zip(goals, self.shape, strict=True)
                ]
            outcomes = project(
                situation.assets, situation.states, self.outlook, situation.network, goals, self.too_slow, self.reserves
            )
            grid_kw = np.array([outcome.grid_kw for outcome in outcomes])
            self._misses[power_kw, spares_batteries] = np.where(self.is_ordered, self.sign * (aims_kw - grid_kw), 0.0)
        return self._misses[power_kw, spares_batteries]

    def falls_short(self, power_kw: float, slack: float = _SHORT) -> bool:
        for spares_batteries in (False, True):
            miss_kw = self._miss_kw(power_kw, spares_batteries) - slack * power_kw - 1e-6
            # Stepped devices cannot follow a ramp, so away from full power only the energy counts.
            at_full = self.shape > self.shape.max() - 1e-9
            on_ramps = (self.shape > 0) & ~at_full
            ramp_miss_kwh = miss_kw[on_ramps] @ self.outlook.hours[on_ramps]
            if (miss_kw[at_full] > 0).any() or ramp_miss_kwh > self.has_steps * self._allowed_kwh(power_kw) / 2:
                continue
            elsewhere = self.shape == 0
            if (miss_kw[elsewhere] <= 0).all() or (miss_kw <= self._miss_kw(0.0).clip(0))[elsewhere].all():
                return False
        return True

    def overshoots(self, power_kw: float) -> bool:
        """Whether steps that are too coarse, or a baseline out of reach, would deliver far too much."""
        beyond_kwh = -(self._miss_kw(power_kw) * (self.shape > 0)) @ self.outlook.hours
        return bool(beyond_kwh > self._allowed_kwh(power_kw))

    def _allowed_kwh(self, power_kw: float) -> float:
        return self.situation.tolerance * power_kw * float(self.shape @ self.outlook.hours)
