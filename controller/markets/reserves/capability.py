"""How much of an order can be delivered. It needs no solver, so an answer never waits for one.

The control loop's own allocation is run forward from the measured state, so what is promised is
what that loop will be able to do.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import FrequencyReserve, Span, State, clamp
from controller.control.allocation import Goal, has_a_trimmer
from controller.control.goals import goal_at
from controller.control.projection import project
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest, ordered_kw
from controller.domain.plan import Plan
from controller.series.outlook import Outlook
from controller.site.network import Network

_SHORT = 0.01  # of the order's power: a miss below this is the meter's own noise
_PERSISTS_S = HOUR_S  # how long a measured surprise is assumed to last
_PERSISTS_ON_BID_S = 300.0
_FIRST_STEP_S = 60.0
_HALVINGS = 10
_FINEST_KW = 0.005
ANY_KW = 1e7
"""More than any site can give."""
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
    baseline_kw: Mapping[int, float]
    """By the start of each slot."""
    orders: Sequence[Commitment]
    """In force already. They keep their claim."""
    tolerance: float
    metered: frozenset[str] = frozenset()
    non_responding: frozenset[str] = frozenset()
    reserves: Callable[[Array], Sequence[Mapping[str, FrequencyReserve]]] = lambda edges_s: ()
    """What the batteries keep free for frequency products, between neighbouring edges."""
    reserve_edges_s: Sequence[float] = ()
    """The instants at which that changes."""
    is_bid: bool = False
    """The order calls a closed bid. The site is liable for it all, so the answer is the likeliest, not the safest."""
    preparing: Mapping[int, Direction] = field(default_factory=dict)
    """By their starts, the slots in which the next plan could prepare the batteries for an order of that direction."""

    def within_sight(self) -> "Situation":
        """Without the orders that only a wrong clock puts so far off."""
        return replace(self, orders=[order for order in self.orders if order.request.last_s <= self.now_s + _SIGHT_S])


def deliverable_kw(request: ReserveRequest, situation: Situation, resolution_kw: float = _FINEST_KW) -> float:
    """The greatest power, up to the one asked, that the meter can follow in the order's shape.

    A coarser resolution is quicker, and rounds down.
    """
    if request.last_s > situation.now_s + _SIGHT_S:
        return 0.0
    alike = [order for order in situation.orders if order.request.direction is request.direction]
    if len(alike) < len(situation.orders):  # an opposite order makes room only until it is cancelled
        request = replace(request, power_kw=deliverable_kw(request, replace(situation, orders=alike), resolution_kw))
    trial = _Trial(request, situation)
    power_kw = request.power_kw
    if power_kw >= ANY_KW or trial.falls_short(power_kw):
        low_kw, high_kw = trial.bracket_kw(power_kw, resolution_kw)
        power_kw = math.floor(high_kw * 100 + 1e-6) / 100
        if resolution_kw > _FINEST_KW or trial.falls_short(power_kw):
            power_kw = math.floor(low_kw * 100 + 1e-4) / 100
    return 0.0 if power_kw <= 0 or trial.overshoots(power_kw) else power_kw


def overshoots(request: ReserveRequest, situation: Situation) -> bool:
    """Whether the meter would move further than the order's tolerance allows."""
    return _Trial(request, situation).overshoots(request.power_kw)


def order_misses_kw(situation: Situation) -> Array:
    """How far the meter would be from its target in each step, under the orders in force."""
    first, *others = situation.orders
    return np.abs(_Trial(first.request, replace(situation, orders=others)).miss_kw(first.power_kw))


def missed_kwh(situation: Situation) -> float:
    """The same as energy, over all steps."""
    first, *others = situation.orders
    trial = _Trial(first.request, replace(situation, orders=others))
    return float(np.abs(trial.miss_kw(first.power_kw)) @ trial.outlook.hours)


def _cuts_in_ramp(request: ReserveRequest, edge_s: float) -> list[float]:
    """Where a frequency product begins or ends on a ramp, a step's mean would hide the ramp's power at that instant."""
    for middle_s in (request.start_s, request.end_s):
        if request.ramp_s and abs(edge_s - middle_s) <= request.ramp_s / 2:
            return [edge_s - 1, edge_s + 1, *(middle_s + request.ramp_s * np.linspace(-0.5, 0.5, 9)).tolist()]
    return []


class _Trial:
    def __init__(self, request: ReserveRequest, situation: Situation) -> None:
        situation = situation.within_sight()
        self.request, self.situation, self.sign = request, situation, request.direction.sign
        # A device that would take a third of the order to respond is not counted on.
        notice_s = (request.end_s - request.start_s) / 3 + request.ramp_s / 2
        self._lagging = frozenset(
            name for name, asset in situation.assets.items() if asset.reaction_s > notice_s and not asset.is_fast
        )
        edges_s = self._edges()
        self.outlook = self._cautious(situation.outlook.cut(edges_s))
        self.shape = request.full_hours(edges_s) / self.outlook.hours
        self._is_at_full = self.shape > self.shape.max() - 1e-9
        self.is_ordered = self.shape > 0
        for order in situation.orders:
            self.is_ordered |= order.request.full_hours(edges_s) > 0
        baseline_kw = np.array([situation.baseline_kw.get(slot_of(s), np.nan) for s in edges_s[:-1].tolist()])
        self.without_kw = baseline_kw + ordered_kw(situation.orders, edges_s)
        self.goals = [
            goal_at(
                at_s, situation.plan, aim_kw if is_ordered else None, keeps_baseline=True, metered=situation.metered
            )
            for at_s, aim_kw, is_ordered in zip(edges_s.tolist(), self.without_kw, self.is_ordered, strict=False)
        ]
        for index, at_s in enumerate(edges_s[:-1].tolist() if situation.preparing else ()):
            if (direction := situation.preparing.get(slot_of(at_s))) and not self.is_ordered[index]:
                preparing_kw = -direction.sign * ANY_KW
                self.goals[index] = Goal(preparing_kw, preparing_kw, "plan", self.goals[index].planned_kw)
        self.too_slow = situation.non_responding | self._lagging
        self.has_steps = any(situation.assets[name].dwell_s for name in situation.states.keys() - self.too_slow)
        self._others = [
            name
            for name in situation.states
            if name not in self.too_slow and not (situation.assets[name].storage or situation.assets[name].generation)
        ]
        """The devices that could spare the batteries."""
        self._cycled = self._last_resort()
        self.reserves = situation.reserves(edges_s)
        self._misses: dict[tuple[float, bool], Array] = {}

    def _last_resort(self) -> frozenset[str]:
        """The devices that would switch on and off to meet a call on a bid that has come to lie between their steps."""
        situation = self.situation
        able = [situation.assets[name] for name in situation.states if name in (situation.metered or situation.states)]
        if not situation.is_bid or has_a_trimmer(able) or self.request.end_s - self.request.start_s < SLOT_S:
            return frozenset()
        return frozenset(asset.id for asset in able if not asset.needs_trimming)

    def _edges(self) -> Array:
        """From now to the last order's end, cut at every quarter-hour and every corner of an order."""
        now_s = self.situation.now_s
        every = [self.request, *(order.request for order in self.situation.orders)]
        end_s = max(request.last_s for request in every)
        cuts_s = [now_s, *range(slot_of(now_s), int(end_s), SLOT_S), *(s for t in every for s in t.corners_s)]
        cuts_s += [self.request.start_s, self.request.end_s, now_s + _FIRST_STEP_S]
        for edge_s in self.situation.reserve_edges_s:
            cuts_s += [edge_s, *(at_s for request in every for at_s in _cuts_in_ramp(request, edge_s))]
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
            if plant := situation.assets[name].generation:
                series[name] = series[name] + (plant.available_kw(state) - series[name][0]) * (ahead_s < _PERSISTS_S)
        for name, load_kw in situation.load_kw.items():
            load = situation.network.nodes[name].load
            error_kw = load_kw - series[load][0]
            lasts_s = _PERSISTS_S if error_kw * self.sign < 0 else _FIRST_STEP_S
            lasts_s = min(lasts_s, _PERSISTS_ON_BID_S) if situation.is_bid else lasts_s
            series[load] = series[load] + error_kw * (ahead_s < lasts_s)
        for name, lag_kw in self._lags_kw(outlook).items():
            load = situation.network.node_of[name].load
            series[load] = series[load] + lag_kw * (ahead_s < situation.assets[name].reaction_s)
        return replace(outlook, series=series)

    def _lags_kw(self, outlook: Outlook) -> dict[str, float]:
        """How far each device that is too slow for the order still is from its plan, where that hinders the order."""
        situation, plan = self.situation, self.situation.plan
        if plan is None or (slot := plan.slot_at(situation.now_s)) is None:
            return {}
        lags_kw = {}
        for name in (self._lagging & situation.states.keys() & plan.tracks.keys()) - situation.non_responding:
            asset, state = situation.assets[name], situation.states[name]
            span = Span(situation.now_s, outlook.hours.item(0), outlook[asset.disturbance_series].item(0))
            planned_kw = plan.tracks[name].power_kw.item(slot)
            lags_kw[name] = state.power_kw - clamp(planned_kw, *asset.envelope(state, span, planned_kw).need)
        return {name: lag_kw for name, lag_kw in lags_kw.items() if lag_kw * self.sign < 0}

    def bracket_kw(self, asked_kw: float, resolution_kw: float) -> tuple[float, float]:
        """Two powers close together, between which the greatest one that can be delivered lies."""
        is_ordered = self.shape > 0
        reached_kw = (ANY_KW * self.shape - self.miss_kw(ANY_KW))[is_ordered] / self.shape[is_ordered]
        # No order can be larger than the step to the meter's furthest reading.
        low_kw, high_kw = 0.0, min(asked_kw, max(float(reached_kw.max()), 0.0))
        # Mostly it is power that runs out, not energy, and then the answer is what is reached at full power.
        likely_kw = min(float(reached_kw[self._is_at_full[is_ordered]].min()), high_kw)
        guesses_kw = [likely_kw, likely_kw + resolution_kw] if likely_kw > 0 else [resolution_kw]
        for _ in range(len(guesses_kw) + _HALVINGS):
            if high_kw - low_kw <= resolution_kw + 1e-9:
                break
            tried_kw = guesses_kw.pop(0) if guesses_kw else (low_kw + high_kw) / 2
            if low_kw < tried_kw <= high_kw:
                low_kw, high_kw = (low_kw, tried_kw) if self.falls_short(tried_kw, 0.0) else (tried_kw, high_kw)
        return low_kw, high_kw

    def miss_kw(self, power_kw: float, spares_batteries: bool = False) -> Array:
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
                pushed = dict.fromkeys(self._others, self.sign * 1e6)
                goals = [
                    replace(goal, planned_kw={**goal.planned_kw, **pushed}) if share > 0 else goal
                    for goal, share in zip(goals, self.shape, strict=True)
                ]
            outcomes = project(
                situation.assets,
                situation.states,
                self.outlook,
                situation.network,
                goals,
                self.too_slow,
                self.reserves,
                self._cycled,
            )
            grid_kw = np.array([outcome.grid_kw for outcome in outcomes])
            self._misses[power_kw, spares_batteries] = np.where(self.is_ordered, self.sign * (aims_kw - grid_kw), 0.0)
        return self._misses[power_kw, spares_batteries]

    def falls_short(self, power_kw: float, slack: float = _SHORT) -> bool:
        ramp_share = 0.9 if self.situation.is_bid else 0.5 * self.has_steps  # of the tolerance
        for spares_batteries in (False, True) if self._others else (False,):
            miss_kw = self.miss_kw(power_kw, spares_batteries) - slack * power_kw - 1e-6
            # Stepped devices cannot follow a ramp, so away from full power only the energy counts.
            on_ramps = (self.shape > 0) & ~self._is_at_full
            ramp_miss_kwh = miss_kw[on_ramps] @ self.outlook.hours[on_ramps]
            if (miss_kw[self._is_at_full] > 0).any() or ramp_miss_kwh > ramp_share * self._allowed_kwh(power_kw):
                continue
            elsewhere = self.shape == 0
            if (miss_kw[elsewhere] <= 0).all() or (miss_kw <= self.miss_kw(0.0).clip(0))[elsewhere].all():
                return False
        return True

    def overshoots(self, power_kw: float) -> bool:
        """Whether steps that are too coarse, or a baseline out of reach, would deliver far too much."""
        beyond_kwh = -(self.miss_kw(power_kw) * (self.shape > 0)) @ self.outlook.hours
        return bool(beyond_kwh > self._allowed_kwh(power_kw))

    def _allowed_kwh(self, power_kw: float) -> float:
        return self.situation.tolerance * power_kw * float(self.shape @ self.outlook.hours)
