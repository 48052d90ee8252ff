"""The site's decisions, with no I/O and no clock: readings and orders in, setpoints and reports out.

The daemon drives it from sockets in real time. Anything else that drives it decides the same way.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace

from controller.assets.catalogue import assets_of, of_kind
from controller.assets.operation import Span, State
from controller.assets.thermal.water_heater import WaterHeater
from controller.control.allocation import Goal
from controller.control.following import ResponseMonitor
from controller.control.frequency.responder import FrequencyResponder
from controller.control.goals import goal_at
from controller.control.meters import Meters
from controller.control.observations import ObservationAggregator
from controller.control.peak import PeakLog
from controller.control.phases import skews_kw
from controller.control.projection import circuit_at
from controller.control.step import LEAD_S, ControlMemory, Setpoint, Snapshot, step
from controller.control.tracker import StateTracker
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction
from controller.domain.plan import Plan
from controller.markets.reserves.position import ReservePosition, SavedPosition
from controller.planning.fallback import plan_by_rules
from controller.planning.problem import Problem
from controller.series.forecasts import Forecasts, Observation
from controller.series.outlook import Outlook, slot_edges
from controller.site.model import Site
from drivers.signals import Reading

HORIZON_SLOTS = 96
PLAN_LIFE_S = 4 * HOUR_S
"""After this, the last good plan is too far from the measured state to be better than the rules."""


@dataclass(frozen=True, slots=True)
class Tick:
    setpoints: Mapping[str, Setpoint]
    wants_plan: bool
    observations: Sequence[Observation]
    """What the forecasts have just learned."""
    has_new_peak: bool
    clock_step_s: float = 0.0
    """How far the clock has just been set, forwards or back."""


class Engine:
    def __init__(self, site: Site, forecasts: Forecasts | None = None) -> None:
        self.site, self.period_s = site, site.control.period_s
        self.assets, self.network, self.forecasts = assets_of(site), site.network(), forecasts or Forecasts(site)
        self.heaters = of_kind(self.assets, WaterHeater)
        self.metered = frozenset(site.mfrr.metered)
        self._pv = {name for name, asset in self.assets.items() if asset.generation}
        self._stale_s = 3 * self.period_s + 2
        self.meters, self.observer = (
            Meters(self.network, self._stale_s),
            ObservationAggregator(self.assets, self._stale_s),
        )
        self.following = ResponseMonitor(self.assets)
        self.is_in_control = True
        """False in a dry run, in which no device can be expected to follow."""
        self.restore(SavedPosition(), {})
        self.plan: Plan | None = None
        self.plan_fault: str | None = None
        """Why the latest solve gave no plan."""
        self._outrun: Plan | None = None
        self._unseen = set(site.devices)
        self._was_blind = False
        self.memory = ControlMemory()
        self.setpoints: Mapping[str, Setpoint] = {}
        self._bases: Mapping[str, Setpoint] = {}
        """The setpoints before any frequency response."""
        self._response_kw: Mapping[str, float] = {}
        self._outlook: Outlook | None = None
        self._expected: tuple[int, dict[str | None, float]] = (-1, {})

    def restore(
        self, records: SavedPosition, states: Mapping[str, State], peaks_kw: Mapping[str, float] | None = None
    ) -> None:
        """Start from what an earlier run left in the journal."""
        self.tracker = StateTracker(self.assets, self._stale_s, states)
        self.position = ReservePosition(self.site, self.period_s, self._stale_s, records)
        self.responder = FrequencyResponder(self.position.products, self.assets)
        tariff = self.site.prices.peak
        self.peak = PeakLog(tariff, self.site.site.timezone, peaks_kw or {}) if tariff else None

    def start_from_initial(self, now_s: float) -> dict[str, State]:
        """For commands that measure nothing: the site file's states, and its peak so far."""
        if self.peak and (tariff := self.site.prices.peak):
            self.peak.peaks_kw[self.peak.month(now_s)] = tariff.initial_kw
        return {name: asset.initial(now_s) for name, asset in self.assets.items()}

    @property
    def silent(self) -> list[str]:
        return self.meters.silent + self.tracker.silent

    @property
    def has_lost_a_device(self) -> bool:
        """Whether one is silent, has been taken over by an occupant, or does not follow."""
        return bool(self.silent or self.tracker.overridden or self.following.non_responding)

    @property
    def settlement_kw(self) -> float | None:
        """The power by which delivery is judged, net of the frequency response, while every meter of it answers."""
        states = self.tracker.states
        if not self.metered:
            return self.meters.sample.grid_kw - sum(self._response_kw.values()) if self.meters.sample else None
        if any(name not in states or not self.assets[name].is_measured(states[name]) for name in self.metered):
            return None
        return sum(states[name].power_kw - self._response_kw.get(name, 0.0) for name in self.metered)

    @property
    def response_kw(self) -> Mapping[str, float]:
        """The frequency response that each battery's latest reading holds."""
        return self._response_kw

    def expected(self, now_s: float, series: str) -> float:
        """A series' forecast for the present quarter-hour."""
        return self._expect(now_s)[series]

    @property
    def can_prove(self) -> bool:
        return self.meters.sample is not None and self.settlement_kw is not None

    def boosts(self, now_s: float) -> dict[str, float]:
        """Until when each boost of a water heater lasts at the most."""
        known = self.tracker.last_known
        ends_s = {name: heater.state_in(known, now_s).cycles.boost_until_s for name, heater in self.heaters.items()}
        return {name: end_s for name, end_s in ends_s.items() if end_s is not None and end_s > now_s}

    # The control loop

    def tick(self, now_s: float, monotonic_s: float, readings: Mapping[str, Reading]) -> Tick:
        spans = self.spans(now_s, self.period_s / HOUR_S)
        could_prove = self.can_prove
        step_s = self.position.clock_steps.watch(now_s, monotonic_s, self.position.book.open_orders)
        wants_plan = self.tracker.update(now_s, monotonic_s, readings, spans, self.memory)
        net_states = self._net_of_response(readings)
        has_new_peak = self.meters.update(now_s, monotonic_s, readings) and self._log_sample(now_s)
        wants_plan |= self._meet_new_devices(now_s) | (could_prove != self.can_prove)
        has_strayed = self.is_in_control and self.following.update(now_s, net_states, readings, self.memory)
        wants_plan |= has_strayed or step_s != 0
        self.position.news += wants_plan
        wants_plan |= self._has_just_outrun_plan(now_s)
        states, nodes = self.tracker.states, self.network.nodes
        measured_kw = self.meters.loads_kw(states, self._expect(now_s))
        # A silent device would be learned as load.
        loads_kw = {nodes[n].load: kw for n, kw in measured_kw.items()} if len(states) == len(self.assets) else {}
        self.forecasts.learn(observations := self.observer.see(now_s, loads_kw, states))
        if self.plan is None and not self.position.owes_power(now_s):  # what a restart finds running cannot wait
            return Tick({}, wants_plan, observations, has_new_peak, step_s)
        meters = {name: readings[name] for name in self.meters.power_kw} if self.network.fused else {}
        skews = skews_kw(self.network, self.assets, states, meters)
        self.responder.hold(self.position.frequency_capacity_now_kw(now_s), self.able(), monotonic_s)
        spans |= {name: spans[name]._replace(reserve=reserve) for name, reserve in self.responder.reserves.items()}
        snapshot = Snapshot(now_s, measured_kw, net_states, spans, self.circuit, self.settlement_kw, skews)
        self._bases, self.memory = step(self.assets, snapshot, self._goal(now_s, self.plan), self.memory)
        self.setpoints = self._bases
        self.respond(now_s, monotonic_s, readings)
        return Tick(self.setpoints, wants_plan, observations, has_new_peak, step_s)

    def _has_just_outrun_plan(self, now_s: float) -> bool:
        """True once for each plan that the time lies outside of."""
        if self.plan is None or self.plan is self._outrun or self.plan.slot_at(now_s) is not None:
            return False
        self._outrun = self.plan
        return True

    def respond(self, now_s: float, monotonic_s: float, readings: Mapping[str, Reading]) -> Mapping[str, Setpoint]:
        """The fast loop, between ticks: the setpoints of the batteries that hold a frequency product."""
        if not self.responder.is_active:
            return {}
        self.responder.respond(now_s, monotonic_s, readings, self.tracker.states, self._bases)
        changed = {}
        for name, added_kw in self.responder.added_kw.items():
            base, span = self._bases[name], Span(now_s, 0.0, 0.0)
            command = self.assets[name].command(base.power_kw + added_kw, self.tracker.states[name], span)
            changed[name] = Setpoint(base.power_kw + added_kw, "frequency" if added_kw else base.limit, command)
        self.setpoints = {**self._bases, **changed}
        return changed

    def able(self) -> dict[str, State]:
        """A battery that strays is still asked if no other is left."""
        states = self.tracker.states
        able = {name: state for name, state in states.items() if name not in self.following.non_responding}
        return able if any(self.assets[name].storage for name in able) else states

    def _net_of_response(self, readings: Mapping[str, Reading]) -> dict[str, State]:
        """The control loop must not undo the response, so it is shown the batteries without it."""
        states, answering = self.tracker.states, self.responder.added_kw.keys() & self.tracker.states.keys()
        self._response_kw = {n: self.responder.shown_kw(n, readings[n], self._bases[n].power_kw) for n in answering}
        net_states = dict(states)
        for name, response_kw in self._response_kw.items():
            if storage := self.assets[name].storage:
                net_states[name] = storage.with_power(states[name], states[name].power_kw - response_kw)
        return net_states

    def _goal(self, now_s: float, plan: Plan | None) -> Goal:
        has_a_buyer = self.site.reserves.mfrr is not None or self.site.cooperation.group is not None
        keeps_baseline = has_a_buyer and self.site.mfrr.baseline == "schedule"
        goal = goal_at(
            now_s, plan, self.position.promised_kw(now_s), keeps_baseline=keeps_baseline, metered=self.metered
        )
        if plan is None and (slot := self.position.baseline.slots.get(slot_of(now_s))):
            # PV gives what it has, and the others start from their shares of the baseline.
            goal = replace(goal, planned_kw={name: kw for name, kw in slot.device_kw.items() if name not in self._pv})
        if goal.is_firm:
            ordered_kw = self.position.ordered_kw(now_s)
            lead_kw = self.position.ordered_kw(now_s + LEAD_S) - ordered_kw
            return replace(goal, ordered_kw=ordered_kw, lead_kw=lead_kw, lasting_kw=self.position.lasting_kw(now_s))
        if self.peak and plan and plan.status != "rules":
            return replace(goal, peak_kw=self.peak.cap_kw(now_s, plan.peak_kw or 0.0))
        return goal

    def _log_sample(self, now_s: float) -> bool:
        """Returns whether it completes a new peak."""
        sample, states = self.meters.sample, self.tracker.states
        assert sample is not None
        device_kw = {name: state.power_kw for name, state in states.items() if self.assets[name].is_measured(state)}
        levels = {
            name: self.assets[name].level(state) for name, state in states.items() if self.assets[name].level_name
        }
        is_fine = self.position.is_delivering(now_s)
        self.position.meter.add(
            sample.at_s,
            sample.grid_kw,
            device_kw,
            levels,
            fine=is_fine,
            response_kw=self._response_kw,
            counters=sample.counters,
        )
        return self.peak is not None and self.peak.add(sample.at_s, self.meters.import_kw, self._stale_s)

    def _meet_new_devices(self, now_s: float) -> bool:
        """What was planned without a device is planned anew when it first answers."""
        if not self._unseen or (unseen := self._unseen.intersection(self.silent)) == self._unseen:
            return False
        awards = self.position.book.in_force("award", now_s)
        self.position.baseline.reopen(now_s, min((award.request.start_s for award in awards), default=math.inf))
        self._unseen = unseen
        return True

    def _expect(self, now_s: float) -> dict[str | None, float]:
        """Every series over the present quarter-hour, as the latest plan saw it if that is recent."""
        if self._expected[0] != (start_s := slot_of(now_s)):
            if self._outlook is None or slot_of(self._outlook.edges_s[0]) != start_s - SLOT_S or len(self._outlook) < 2:
                self._look_ahead(slot_edges(start_s, HORIZON_SLOTS))
            else:
                self._take_step(self._outlook, 1)
        return self._expected[1]

    def _look_ahead(self, edges_s: Array) -> Outlook:
        """Read the forecasts. Ticks and answers use what was read last, which keeps them quick."""
        self._outlook = self.forecasts.outlook(edges_s, self.observer.latest_kw)
        self._take_step(self._outlook, 0)
        return self._outlook

    def _take_step(self, outlook: Outlook, step: int) -> None:
        present: dict[str | None, float] = {name: values.item(step) for name, values in outlook.series.items()}
        self._expected = slot_of(outlook.edges_s[step]), {None: 0.0, **present}
        self.circuit = circuit_at(self.network, outlook, step)

    def outlook(self, now_s: float) -> Outlook:
        """As it was read last."""
        return self._outlook or self._look_ahead(slot_edges(now_s, HORIZON_SLOTS))

    def missing_now(self, now_s: float) -> list[str]:
        """A warning for each series that has run out."""
        outlook = self.outlook(now_s)
        return [outlook.warning(name) for name, gap in outlook.guessed.items() if gap[0]]

    def spans(self, now_s: float, hours: float) -> dict[str, Span]:
        expected = self._expect(now_s)
        return {name: Span(now_s, hours, expected[asset.disturbance_series]) for name, asset in self.assets.items()}

    # The plan loop

    def problem(
        self,
        now_s: float,
        slots: int = HORIZON_SLOTS,
        states: Mapping[str, State] | None = None,
        *,
        is_aside: bool = False,
    ) -> Problem:
        """From the measured states, unless others are given. One that `is_aside` will not become the plan."""
        states = dict(self.tracker.states if states is None else states)
        # The last second of a slot is not worth a slot of its own, and would upset the solver's scaling.
        edges_s = slot_edges(min(now_s, slot_of(now_s) + SLOT_S - 1), slots)
        if is_aside:
            outlook = self.forecasts.outlook(edges_s, self.observer.latest_kw)
        else:
            outlook, self._was_blind = self._look_ahead(edges_s), bool(self._unseen)
        obligations = self.position.obligations(edges_s)
        if any(held_kw.any() for held_kw in obligations.held_kw.values()):
            spread = self.forecasts.spread(outlook, self.observer.latest_kw)
            obligations = replace(
                obligations, error_kw={Direction.UP: spread.above_kw, Direction.DOWN: spread.below_kw}
            )
        if obligations.bid_kw:
            near = outlook.head(len(obligations.bid_kw[Direction.UP]))
            spread = self.forecasts.spread(near, self.observer.latest_kw, for_bids=True)
            obligations = replace(
                obligations, bid_error_kw={Direction.UP: spread.above_kw, Direction.DOWN: spread.below_kw}
            )
        return Problem(
            assets={name: self.assets[name] for name in states},
            states=states,
            outlook=outlook,
            network=self.network,
            peak=self.peak.charge(edges_s) if self.peak else None,
            obligations=obligations,
            integer_slots=self.position.integer_slots,
            limit_s=self.site.control.solve_limit_s,
            non_responding=frozenset(self.following.non_responding),
            goals=self.site.goals_by_node,
            rates=self.plan.rates if self.plan else {},
        )

    def adopt(self, plan: Plan, now_s: float) -> None:
        """Follow a checked plan."""
        self.plan, self.plan_fault = plan, None
        self.position.book.forget_before(now_s)
        self.position.baseline.follow(plan, now_s, is_blind=self._was_blind)

    def fall_back(self, problem: Problem, fault: str, now_s: float) -> None:
        """Keep the last good plan while it lasts, and then go by the rules."""
        plan = self.plan
        if plan is None or plan.status == "rules" or not 0 <= now_s - plan.edges_s[0] < PLAN_LIFE_S:
            self.adopt(plan_by_rules(problem), now_s)
        self.plan_fault = fault

    def enter(self, commitment: Commitment, undo: ExitStack | None = None) -> None:
        """Unchecked: a running site's promises come through the gate. Closing `undo` takes the entry back."""
        self.position.enter(commitment, self.plan, undo)
        if commitment.status != "rejected":
            self.memory = self.memory.without_dwell()
