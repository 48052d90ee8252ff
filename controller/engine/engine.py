"""The site's state and decisions, with no I/O and no clock: readings and orders in, setpoints and reports out.

The daemon drives it from sockets in real time, and replays drive it from simulated physics. Code outside this package
may read its parts, but changes them only through its methods.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from controller.assets.catalogue import assets_of, of_kind
from controller.assets.operation import Span, State
from controller.assets.thermal.water_heater import WaterHeater
from controller.control.frequency.responder import FrequencyResponder
from controller.control.frequency.score import ResponseSecond
from controller.control.inverters import clipped_plants
from controller.control.loads import Loads
from controller.control.meters import Meters
from controller.control.observations import ObservationAggregator
from controller.control.oscillation import OscillationGuard
from controller.control.peak import PeakLog
from controller.control.response_monitor import ResponseMonitor
from controller.control.spikes import SpikeFilter
from controller.control.step import ControlMemory, Setpoint, Snapshot, step
from controller.control.tiers import TierCount, Tiers
from controller.control.tracker import StateTracker
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment
from controller.domain.plan import Plan
from controller.engine.expectations import Expectations
from controller.engine.meter_goal import meter_goal
from controller.engine.plan_watch import PlanWatch
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.delivery import Delivery
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.past_power import QuarterMean
from controller.markets.reserves.position import ReservePosition, SavedPosition
from controller.markets.reserves.slot_obligations import obligations_of
from controller.markets.reserves.verifier import DeliveryVerifier
from controller.planning.fallback import plan_by_rules
from controller.planning.problem import Problem
from controller.series.forecasts import Forecasts, Observation
from controller.series.outlook import HORIZON_SLOTS, slot_edges
from controller.site.model import Site
from drivers.signals import Reading

PLAN_LIFE_S = 4 * HOUR_S
"""After this, the last good plan is too far from the measured state to be better than the rules."""


@dataclass(frozen=True, slots=True)
class Tick:
    """What one pass of the control loop has decided and noticed."""

    setpoints: Mapping[str, Setpoint]
    wants_plan: bool
    observations: Sequence[Observation]
    """What the forecasts have just learned."""
    has_new_peak: bool
    clock_step_s: float = 0.0
    """How far the clock has just been set, forwards or back."""


class Engine:
    """Holds all that is known of one site, and is the only writer of it."""

    def __init__(self, site: Site, forecasts: Forecasts | None = None, *, is_in_control: bool = True) -> None:
        """A dry run is not `is_in_control`: no device can be expected to follow it."""
        self.site = site
        self.network = site.network()
        self.period_s = site.control.period_s
        self.is_in_control = is_in_control
        self.assets = assets_of(site)
        self.heaters = of_kind(self.assets, WaterHeater)
        self.metered = frozenset(site.mfrr.metered)
        self.forecasts = forecasts or Forecasts(site)
        """An input, like the readings: whoever receives a series puts it there, and then calls `note_change`."""
        self.stale_s = site.control.stale_s
        """A reading that is older than this counts as none."""
        self.meters = Meters(self.network, self.stale_s)
        self._spikes = SpikeFilter(site)
        self.loads = Loads(self.network)
        self.oscillation = OscillationGuard(site, self.assets)
        self.observer = ObservationAggregator(self.assets, self.stale_s)
        self.expectations = Expectations(self.forecasts, self.network, self.observer)
        self._monitor = ResponseMonitor(self.assets)
        self.restore(SavedPosition(), {})
        self.tiers = Tiers(site)
        self.plan: Plan | None = None
        self.plan_fault: str | None = None
        """Why the latest solve gave no plan."""
        self._plan_watch = PlanWatch(self.assets, self.expectations, self.observer)
        self._never_seen = set(site.devices)
        self._planned_without_some = False
        """Whether the latest plan was asked for before every device had answered once."""
        self.memory = ControlMemory()
        self.setpoints: Mapping[str, Setpoint] = {}
        self._base_setpoints: Mapping[str, Setpoint] = {}
        """Before any frequency response."""
        self.response_kw: Mapping[str, float] = {}
        """The frequency response that each battery's latest reading holds."""

    def restore(
        self, saved: SavedPosition, states: Mapping[str, State], peaks_kw: Mapping[str, float] | None = None
    ) -> None:
        """Start from what an earlier run left in the journal."""
        self.tracker = StateTracker(self.assets, self.stale_s, states)
        self.position = ReservePosition(self.site, saved)
        self.book, self.offers, self.baseline = self.position.book, self.position.offers, self.position.baseline
        self.verifier = DeliveryVerifier(self.position, self.period_s, self.stale_s, saved.intervals)
        self.responder = FrequencyResponder(self.position.frequency_products, self.assets)
        tariff = self.site.prices.peak
        self.peak = PeakLog(tariff, self.site.site.timezone, peaks_kw or {}) if tariff else None

    def restore_past(self, quarters: Iterable[QuarterMean], ordered_s: Iterable[tuple[float, float]]) -> None:
        """Restores the metered past and the times of past orders, for a baseline that rests on history."""
        self.position.past.restore(quarters, ordered_s)

    def restore_tiers(self, counts: Mapping[str, TierCount]) -> None:
        self.tiers.restore(counts)

    def restore_learned(self, states: Mapping[str, State]) -> None:
        """For commands that measure nothing: takes the constants that an earlier run learned, but not its states."""
        for name, state in states.items():
            self.tracker.adapt(name, state)

    def start_from_initial(self, now_s: float) -> dict[str, State]:
        """For commands that measure nothing: the site file's states, and its peak and tiers so far."""
        if self.peak and (tariff := self.site.prices.peak):
            self.peak.peaks_kw[self.peak.month(now_s)] = tariff.initial_kw
        self.count_tiers_from_initial(now_s)
        return {name: asset.initial(now_s) for name, asset in self.assets.items()}

    def count_tiers_from_initial(self, now_s: float) -> None:
        self.tiers.start_from_initial(now_s)

    # What is known

    @property
    def states(self) -> Mapping[str, State]:
        """The state of each device that answers."""
        return self.tracker.states

    @property
    def silent(self) -> list[str]:
        return self.meters.silent + self.tracker.silent

    @property
    def non_responding(self) -> Mapping[str, str]:
        """The devices that answer but do not follow their commands, each with what is wrong."""
        return self._monitor.non_responding

    @property
    def has_lost_a_device(self) -> bool:
        """Whether one is silent, has been taken over by an occupant, or does not follow."""
        return bool(self.silent or self.tracker.overridden or self.non_responding)

    @property
    def settlement_kw(self) -> float | None:
        """The power on which delivery is settled, net of the frequency response, while every meter of it answers."""
        states = self.states
        if not self.metered:
            return self.meters.sample.grid_kw - sum(self.response_kw.values()) if self.meters.sample else None
        if any(name not in states or not self.assets[name].is_measured(states[name]) for name in self.metered):
            return None
        return sum(states[name].power_kw - self.response_kw.get(name, 0.0) for name in self.metered)

    @property
    def can_measure_delivery(self) -> bool:
        """Whether a delivery could be measured at present."""
        return self.meters.sample is not None and self.settlement_kw is not None

    @property
    def meter_lag_s(self) -> float:
        """How long the meter takes to show a move, as far as that has been seen."""
        if self.metered:
            return 0.0
        return max(map(self.loads.lag_s, self.network.grid_meters), default=0.0)

    @property
    def battery_lag_s(self) -> float:
        """How long the slowest battery trails its setpoints, as far as that has been seen."""
        return max((history.late_s for history in self.memory.histories.values()), default=0.0)

    def responding(self) -> Mapping[str, State]:
        """The devices that a frequency response may use. A battery that does not follow is asked if it is the last."""
        responding = {name: state for name, state in self.states.items() if name not in self.non_responding}
        return responding if any(self.assets[name].storage for name in responding) else self.states

    def boosts(self, now_s: float) -> dict[str, float]:
        """Until when each boost of a water heater lasts at the most."""
        known = self.tracker.last_known
        ends_s = {name: heater.state_in(known, now_s).cycles.boost_until_s for name, heater in self.heaters.items()}
        return {name: end_s for name, end_s in ends_s.items() if end_s is not None and end_s > now_s}

    def spans(self, now_s: float, hours: float) -> dict[str, Span]:
        """For each device, a span from now with the disturbance that is forecast for it."""
        expected = self.expectations.values(now_s)
        return {name: Span(now_s, hours, expected[asset.disturbance_series]) for name, asset in self.assets.items()}

    # The control loop

    def tick(self, now_s: float, monotonic_s: float, readings: Mapping[str, Reading]) -> Tick:
        """Takes in the latest readings, and decides every setpoint."""
        readings = self._spikes.sift(readings)
        spans = self.spans(now_s, self.period_s / HOUR_S)
        spans |= {name: spans[name]._replace(is_clipped=True) for name in clipped_plants(self.network, readings)}
        could_measure = self.can_measure_delivery
        step_s = self.verifier.clock_steps.watch(now_s, monotonic_s, self.book.open_orders)
        has_changed = self.tracker.update(now_s, monotonic_s, readings, spans, self.memory)
        net_states = self._net_of_response(readings)
        has_new_peak = self.meters.update(now_s, monotonic_s, readings) and self._log_sample(now_s)
        has_changed |= self._notice_new_devices(now_s) or could_measure != self.can_measure_delivery or step_s != 0
        if self.is_in_control:
            has_changed |= self._monitor.update(now_s, net_states, readings, self.memory)
        if has_changed:
            self.note_change()
        wants_plan = self._plan_watch.has_just_failed(self.plan, now_s, self.states) or has_changed
        measured_kw = self._measure_loads(now_s, readings)
        observations = self._learn(now_s, measured_kw, spans)

        if self.plan is None and not self.position.owes_power(now_s):  # after a restart, a promise cannot wait
            return Tick({}, wants_plan, observations, has_new_peak, step_s)
        self.responder.hold(self.position.frequency_capacity_now_kw(now_s), self.responding(), monotonic_s)
        spans = self.responder.with_reserves(spans)
        circuit = self.expectations.circuit
        grid_kw, goal = self.settlement_kw, meter_goal(now_s, self.plan, self.position, self.assets, self.peak)
        if grid_kw is not None and not self.metered:
            grid_kw = self.loads.grid_kw - sum(self.response_kw.values())
        back_off_s = self.oscillation.smoothing_s
        snapshot = Snapshot(now_s, measured_kw, net_states, spans, circuit, grid_kw, self.loads.skews_kw, back_off_s)
        self._base_setpoints, self.memory = step(self.assets, snapshot, goal, self.memory)
        if self.is_in_control:
            self.oscillation.see(monotonic_s, self._base_setpoints, self.states, goal.ordered_kw)
        self.setpoints = self._base_setpoints
        self.respond(now_s, monotonic_s, readings)
        return Tick(self.setpoints, wants_plan, observations, has_new_peak, step_s)

    def respond(self, now_s: float, monotonic_s: float, readings: Mapping[str, Reading]) -> Mapping[str, Setpoint]:
        """The frequency loop, between ticks: the setpoints of the batteries that hold a frequency product."""
        if not self.responder.is_active:
            return {}
        self.responder.respond(now_s, monotonic_s, readings, self.states, self._base_setpoints)
        changed = {}
        for name, added_kw in self.responder.added_kw.items():
            base = self._base_setpoints[name]
            command = self.assets[name].command(base.power_kw + added_kw, self.states[name], Span(now_s, 0.0, 0.0))
            changed[name] = Setpoint(base.power_kw + added_kw, "frequency" if added_kw else base.limit, command)
        self.setpoints = {**self._base_setpoints, **changed}
        return changed

    def _measure_loads(self, now_s: float, readings: Mapping[str, Reading]) -> Mapping[str, float]:
        powers = {name: self.memory.true_power(name, now_s, state.power_kw) for name, state in self.states.items()}
        shares = {n: self.assets[n].phase_shares_in(state) for n, state in self.states.items() if self.network.fused}
        expected_kw = self.expectations.values(now_s)
        self.loads.update(self.meters.power_kw, readings, powers, shares, expected_kw, self.oscillation.smoothing_s)
        return self.loads.power_kw

    def _learn(self, now_s: float, measured_kw: Mapping[str, float], spans: Mapping[str, Span]) -> list[Observation]:
        all_answer = len(self.states) == len(self.assets)  # a silent device would be learned as load
        loads_kw = {self.network.nodes[node].load: kw for node, kw in measured_kw.items()} if all_answer else {}
        clipped_kw = {name: span.disturbance for name, span in spans.items() if span.is_clipped}
        observations = self.observer.see(now_s, loads_kw, self.states, clipped_kw)
        self.forecasts.learn(observations)
        return observations

    def _net_of_response(self, readings: Mapping[str, Reading]) -> dict[str, State]:
        """The control loop must not undo the response, so it is shown the batteries without it."""
        states = dict(self.states)
        response_kw = {}
        for name in self.responder.added_kw.keys() & states.keys():
            base_kw = self._base_setpoints[name].power_kw
            response_kw[name] = self.responder.measured_response_kw(name, readings[name], base_kw)
            if storage := self.assets[name].storage:
                states[name] = storage.with_power(states[name], states[name].power_kw - response_kw[name])
        self.response_kw = response_kw
        return states

    def _log_sample(self, now_s: float) -> bool:
        """Records the meters' new sample. Returns whether it completes a new peak."""
        sample, assets, states = self.meters.sample, self.assets, self.states.items()
        assert sample is not None
        self.verifier.meter.add(
            sample.at_s,
            sample.grid_kw,
            {name: state.power_kw for name, state in states if assets[name].is_measured(state)},
            {name: assets[name].level(state) for name, state in states if assets[name].level_name},
            fine=self.verifier.is_delivering(now_s),
            response_kw=self.response_kw,
            counters=sample.counters,
        )
        self.tiers.add(sample.at_s, sample.grid_kw, self.stale_s)
        return self.peak is not None and self.peak.add(sample.at_s, self.meters.import_kw, self.stale_s)

    def _notice_new_devices(self, now_s: float) -> bool:
        """What was planned without a device is planned anew when it first answers."""
        if not self._never_seen or self._never_seen.issubset(self.silent):
            return False
        awards = self.book.in_force("award", now_s)
        self.baseline.reopen(now_s, min((award.request.start_s for award in awards), default=math.inf))
        self._never_seen.intersection_update(self.silent)
        return True

    # The plan loop

    def problem(
        self,
        now_s: float,
        slots: int = HORIZON_SLOTS,
        states: Mapping[str, State] | None = None,
        *,
        is_hypothetical: bool = False,
    ) -> Problem:
        """What the planner is asked, from the measured states unless others are given.

        A problem that `is_hypothetical` serves an offer or a study, and will not become the plan.
        """
        is_measured, states = states is None, dict(self.states if states is None else states)
        # The last second of a slot is not worth a slot of its own, and would upset the solver's scaling.
        edges_s = slot_edges(min(now_s, slot_of(now_s) + SLOT_S - 1), slots)
        if is_hypothetical:
            outlook = self.forecasts.outlook(edges_s, self.observer.latest_kw)
        else:
            outlook = self.expectations.renew(edges_s)
            self._planned_without_some = bool(self._never_seen)
        assets = {name: self.assets[name] for name in states}
        for name, asset in assets.items():
            if store := asset.heat_store:
                states[name] = store.review(states[name], outlook)
                assets[name] = store.for_plan(states[name], outlook)
                if is_measured and not is_hypothetical:
                    self.tracker.amend(name, states[name])
        obligations = obligations_of(
            self.position, edges_s, has_gate=is_hypothetical or self.position.has_a_buyer(now_s)
        )
        plan = self.plan
        return Problem(
            assets=assets,
            states=states,
            outlook=outlook,
            network=self.network,
            peak=self.peak.charge(edges_s) if self.peak else None,
            obligations=self.expectations.with_errors(obligations, outlook),
            # A slot must have been planned in whole steps before its baseline is frozen.
            integer_slots=max(4, math.ceil(self.baseline.gate_s / SLOT_S) + 2),
            limit_s=self.site.control.solve_limit_s,
            non_responding=frozenset(self.non_responding),
            goals=self.site.goals_by_node,
            tiers=self.tiers.charges(outlook),
            rates=plan.rates if plan else {},
            last_plan_kw=plan.powers_from(edges_s.item(0)) if plan and plan.status != "rules" else {},
        )

    def adopt(self, plan: Plan, now_s: float) -> None:
        """Follow a checked plan."""
        self.plan, self.plan_fault = plan, None
        self.book.forget_before(now_s)
        self.baseline.follow(
            plan, now_s, is_incomplete=self._planned_without_some, has_gate=self.position.has_a_buyer(now_s)
        )

    def fall_back(self, problem: Problem, fault: str, now_s: float) -> None:
        """Keep the last good plan while it lasts, and then go by the rules."""
        plan = self.plan
        if plan is None or plan.status == "rules" or not 0 <= now_s - plan.edges_s[0] < PLAN_LIFE_S:
            self.adopt(plan_by_rules(problem), now_s)
        self.plan_fault = fault

    # What the site is told

    def enter(self, commitment: Commitment, undo: ExitStack | None = None) -> None:
        """Enters an answer unchecked; a running site goes through `Admission`. Closing `undo` takes it back."""
        self.position.enter(commitment, self.plan, undo)
        if commitment.status != "rejected":
            self.memory = self.memory.without_dwell()

    def agree_baseline(self, slots: Iterable[BaselineSlot], now_s: float, undo: ExitStack | None = None) -> list[int]:
        """Takes and freezes a schedule that was sold or agreed on. Returns the slots that were still free for it."""
        return self.baseline.agree(slots, now_s, undo)

    def freeze_baseline(self, starts_s: Iterable[int]) -> None:
        """After a restart, for the slots that `agree_baseline` had returned."""
        self.baseline.keep(starts_s)

    def take_setpoint(self, family: str, setpoint_kw: float, monotonic_s: float) -> None:
        """Takes the TSO's setpoint for a product that follows a stream, such as aFRR. Up is positive."""
        self.responder.take_setpoint(family, setpoint_kw, monotonic_s)

    def amend_state(self, name: str, state: State) -> None:
        """Takes in what the owner said of a device, such as a car's departure."""
        self.tracker.amend(name, state)

    def pause(self, until_s: float | None) -> None:
        """Promises nothing new until then. None resumes."""
        self.position.paused_until_s = until_s

    def note_change(self) -> None:
        """Something has happened that the standing offer and curves did not know."""
        self.position.state_version += 1

    # What is handed on, once

    def take_delivery(self, now_s: float) -> Delivery | None:
        return self.verifier.take_delivery(now_s)

    def take_changed_baseline(self) -> list[BaselineSlot]:
        return self.baseline.take_changed()

    def take_response_log(self) -> list[ResponseSecond]:
        return self.responder.take_unsaved()

    def take_measurements(self, *, final: bool) -> tuple[list[Interval], list[QuarterMean]]:
        """With `final`, also the interval and the quarter-hour that are still open."""
        if final:
            self.verifier.meter.close()
            self.position.past.close()
        return self.verifier.meter.take_unsaved(), self.position.past.take_unsaved()
