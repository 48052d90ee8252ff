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
from controller.control.allocation import Goal
from controller.control.goals import goal_at
from controller.control.merit_order import has_a_trimmer
from controller.control.projection import project
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest, ordered_kw
from controller.domain.plan import Plan
from controller.series.outlook import Outlook
from controller.site.network import Network

_NOISE_SHARE = 0.01  # of the order's power: a miss below this is the meter's own noise
_PERSISTS_S = HOUR_S  # how long a measured surprise is assumed to last
_PERSISTS_ON_BID_S = 300.0
_FIRST_STEP_S = 60.0
_STEP_SHOWS_S = 1.5  # at the meter, before a battery has made up for it
_CLEAR_OF_STEP = 0.1  # of a car's power. With no margin, the loop's own trim would stop the car.
_HALVINGS = 10
_FINEST_KW = 0.005
ANY_KW = 1e7
"""More than any site can give."""
_FURTHEST_S = 8 * DAY_S  # only a wrong clock puts a promise further off, and a trial from 1970 would never end


@dataclass(frozen=True)
class Situation:
    """A snapshot of all that decides whether an order can be delivered. Another thread may read it."""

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

    def without_far_orders(self) -> "Situation":
        """Without the orders that only a wrong clock puts so far off."""
        return replace(
            self, orders=[order for order in self.orders if order.request.last_s <= self.now_s + _FURTHEST_S]
        )


def deliverable_kw(request: ReserveRequest, situation: Situation, resolution_kw: float = _FINEST_KW) -> float:
    """The greatest power, up to the one asked, that the meter can follow in the order's shape.

    A coarser resolution is quicker, and rounds down.
    """
    if request.last_s > situation.now_s + _FURTHEST_S:
        return 0.0
    alike = [order for order in situation.orders if order.request.direction is request.direction]
    if len(alike) < len(situation.orders):  # an opposite order makes room only until it is cancelled
        request = replace(request, power_kw=deliverable_kw(request, replace(situation, orders=alike), resolution_kw))
    trial = _Trial(request, situation)
    power_kw = request.power_kw
    if power_kw >= ANY_KW or trial.falls_short(power_kw):
        low_kw, high_kw = trial.bracket_kw(power_kw, resolution_kw)
        # Rounded down to 10 W, the bracket's upper end may be deliverable too.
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
    """Runs the control loop forward under one order, for any power of that order."""

    def __init__(self, request: ReserveRequest, situation: Situation) -> None:
        situation = situation.without_far_orders()
        self.request, self.situation = request, situation
        self.sign = request.direction.sign
        # A device that would take a third of the order to respond is not counted on.
        notice_s = (request.end_s - request.start_s) / 3 + request.ramp_s / 2
        self._lagging = frozenset(
            name for name, asset in situation.assets.items() if asset.reaction_s > notice_s and not asset.is_fast
        )
        edges_s = self._edges()
        self.outlook = self._with_measurements(situation.outlook.cut(edges_s))
        self.shape = request.full_hours(edges_s) / self.outlook.hours
        """The order's mean share of its full power in each step."""
        self._is_at_full = self.shape > self.shape.max() - 1e-9
        self.is_ordered = self.shape > 0
        for order in situation.orders:
            self.is_ordered |= order.request.full_hours(edges_s) > 0
        baseline_kw = np.array([situation.baseline_kw.get(slot_of(s), np.nan) for s in edges_s[:-1].tolist()])
        self._others_target_kw = baseline_kw + ordered_kw(situation.orders, edges_s)
        """What the meter must read without this order."""
        self.goals = [self._goal(step, at_s) for step, at_s in enumerate(edges_s[:-1].tolist())]
        planned_only = {name for name, asset in situation.assets.items() if not asset.follows_orders}
        self._unmoved = situation.non_responding | self._lagging | planned_only
        movable = [situation.assets[name] for name in situation.states if name not in self._unmoved]
        self._has_steps = any(asset.dwell_s for asset in movable)
        self._helpers = [asset.id for asset in movable if not (asset.storage or asset.generation)]
        """The devices that could spare the batteries."""
        self._cycled = self._cycled_devices()
        self.reserves = situation.reserves(edges_s)
        self._misses: dict[tuple[float, bool], Array] = {}

    def _goal(self, step: int, at_s: float) -> Goal:
        """Of one step, without this order's power."""
        situation = self.situation
        target_kw = self._others_target_kw[step] if self.is_ordered[step] else None
        goal = goal_at(at_s, situation.plan, target_kw, keeps_baseline=True, metered=situation.metered)
        if target_kw is None and (direction := situation.preparing.get(slot_of(at_s))):
            preparing_kw = -direction.sign * ANY_KW
            return Goal(preparing_kw, preparing_kw, "plan", goal.planned_kw)
        return goal

    def _cycled_devices(self) -> frozenset[str]:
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
        cuts_s = [now_s, *range(slot_of(now_s), int(end_s), SLOT_S), *(s for r in every for s in r.corners_s)]
        cuts_s += [self.request.start_s, self.request.end_s, now_s + _FIRST_STEP_S]
        for edge_s in self.situation.reserve_edges_s:
            cuts_s += [edge_s, *(at_s for request in every for at_s in _cuts_in_ramp(request, edge_s))]
        for name, state in self.situation.states.items():
            cuts_s += self.situation.assets[name].events_s(state, now_s, end_s)
        return np.unique(np.clip(cuts_s, now_s, end_s))

    def _with_measurements(self, outlook: Outlook) -> Outlook:
        """Load and PV as they are measured now, for a while, and then as they are forecast.

        A load that helps the order is trusted for less long than one that hinders it.
        """
        situation = self.situation
        series = dict(outlook.series)
        ahead_s = outlook.edges_s[:-1] - situation.now_s
        for name, state in situation.states.items():
            if plant := situation.assets[name].generation:
                series[name] = series[name] + (plant.available_kw(state) - series[name][0]) * (ahead_s < _PERSISTS_S)
        for name, load_kw in situation.load_kw.items():
            load = situation.network.nodes[name].load
            error_kw = load_kw - series[load][0]
            lasts_s = _PERSISTS_S if error_kw * self.sign < 0 else _FIRST_STEP_S
            if situation.is_bid:
                lasts_s = min(lasts_s, _PERSISTS_ON_BID_S)
            series[load] = series[load] + error_kw * (ahead_s < lasts_s)
        for name, power_kw in self._unstoppable_kw().items():
            load = situation.network.node_of[name].load
            series[load] = series[load] + power_kw
        for name, lag_kw in self._lags_kw(outlook).items():
            load = situation.network.node_of[name].load
            series[load] = series[load] + lag_kw * (ahead_s < situation.assets[name].reaction_s)
        return replace(outlook, series=series)

    def _unstoppable_kw(self) -> dict[str, float]:
        """The cars that charge outside the plan, where the step of stopping them would spoil so small an order."""
        situation, request, plan = self.situation, self.request, self.situation.plan
        slot = plan.slot_at(situation.now_s) if plan else None
        if plan is None or slot is None or request.direction is Direction.DOWN:
            return {}
        allowed_kj = situation.tolerance * request.power_kw * (request.end_s - request.start_s)
        return {
            name: state.power_kw * (1 + _CLEAR_OF_STEP)
            for name, state in situation.states.items()
            if situation.assets[name].comes_and_goes and name not in self._lagging and name in plan.tracks
            if plan.tracks[name].power_kw[slot] <= 0 and state.power_kw * _STEP_SHOWS_S > allowed_kj
        }

    def _lags_kw(self, outlook: Outlook) -> dict[str, float]:
        """How far each device that is too slow for the order still is from its plan, where that hinders the order."""
        situation, plan = self.situation, self.situation.plan
        slot = plan.slot_at(situation.now_s) if plan else None
        if plan is None or slot is None:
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
        key = power_kw, spares_batteries
        if key in self._misses:
            return self._misses[key]
        targets_kw = self._others_target_kw + self.sign * power_kw * self.shape
        goals = [
            replace(goal, low_kw=target_kw, high_kw=target_kw) if is_ordered else goal
            for goal, target_kw, is_ordered in zip(self.goals, targets_kw.tolist(), self.is_ordered, strict=True)
        ]
        if spares_batteries:
            flat_out_kw = dict.fromkeys(self._helpers, self.sign * 1e6)
            for step in np.flatnonzero(self.shape > 0).tolist():
                goals[step] = replace(goals[step], planned_kw={**goals[step].planned_kw, **flat_out_kw})
        assets, states, network = self.situation.assets, self.situation.states, self.situation.network
        outcomes = project(assets, states, self.outlook, network, goals, self._unmoved, self.reserves, self._cycled)
        grid_kw = np.array([outcome.grid_kw for outcome in outcomes])
        self._misses[key] = np.where(self.is_ordered, self.sign * (targets_kw - grid_kw), 0.0)
        return self._misses[key]

    def falls_short(self, power_kw: float, slack: float = _NOISE_SHARE) -> bool:
        """Whether the order cannot be met at this power, not even by sparing the batteries."""
        if self._is_met(power_kw, slack, spares_batteries=False):
            return False
        return not (self._helpers and self._is_met(power_kw, slack, spares_batteries=True))

    def _is_met(self, power_kw: float, slack: float, *, spares_batteries: bool) -> bool:
        miss_kw = self.miss_kw(power_kw, spares_batteries) - slack * power_kw - 1e-6
        # Stepped devices cannot follow a ramp, so there only the energy counts, within a share of the tolerance.
        ramp_share = 0.5 if self._has_steps else 0.0
        if self.situation.is_bid:
            ramp_share = 0.9
        on_ramps = (self.shape > 0) & ~self._is_at_full
        ramp_miss_kwh = miss_kw[on_ramps] @ self.outlook.hours[on_ramps]
        if (miss_kw[self._is_at_full] > 0).any() or ramp_miss_kwh > ramp_share * self._allowed_kwh(power_kw):
            return False
        # The other orders must be met too, or at least no worse than without this one.
        elsewhere = self.shape == 0
        return bool((miss_kw[elsewhere] <= 0).all() or (miss_kw <= self.miss_kw(0.0).clip(0))[elsewhere].all())

    def overshoots(self, power_kw: float) -> bool:
        """Whether steps that are too coarse, or a baseline out of reach, would deliver far too much."""
        beyond_kwh = -(self.miss_kw(power_kw) * (self.shape > 0)) @ self.outlook.hours
        return bool(beyond_kwh > self._allowed_kwh(power_kw))

    def _allowed_kwh(self, power_kw: float) -> float:
        return self.situation.tolerance * power_kw * float(self.shape @ self.outlook.hours)
