"""An appliance that may run in several pieces, such as a pool pump. It is offered as a reserve."""

import math

import numpy as np

from controller.assets.appliance.base import TOLERANCE_S, Appliance, ApplianceState, is_due, share_of_slots
from controller.assets.appliance.windows import Window
from controller.assets.operation import Block, Bounds, Envelope, Span, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook

_OFF_TARGET_WEIGHT = 1.5  # above any price, so that no plan runs it shorter or longer for the money


class InterruptibleAppliance(Appliance):
    """Runs in whichever quarter-hours of its window suit the site, and stops or starts for an order."""

    dwell_s = 60.0
    rest_s = 60.0

    def must_run(self, window: Window, at_s: float) -> bool:
        """Whether it needs all that is left of its window."""
        return window.left_s - TOLERANCE_S > max(window.end_s - at_s, 0.0)

    def bounds(self, state: ApplianceState, outlook: Outlook) -> Bounds:
        high_kw = np.zeros(len(outlook))
        for window in self.coming(state, outlook):
            high_kw += self.power_kw * share_of_slots(outlook.edges_s, window.start_s, window.end_s)
        return Bounds(np.zeros(len(outlook)), high_kw, high_kw)

    def formulate(self, model: Model, state: ApplianceState, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        runs = [self._formulate_window(model, window, outlook) for window in self.coming(state, outlook)]
        power = Expr.sum([Expr.of(np.zeros(len(outlook))), *(run.power for run in runs)])
        model.off_or_between(power, bounds.high_kw, bounds.high_kw)

        def spare_kwh(direction: Direction) -> Expr:
            # Once a window has closed, calls that it served no longer weigh on the appliance.
            closed = Expr.of(np.where(bounds.high_kw > 0, 0.0, self.power_kw * outlook.hours.sum()))
            return Expr.sum([closed, *(run.spare_kwh(direction) for run in runs if run.spare_kwh)])

        return Block(power, None, spare_kwh)

    def _formulate_window(self, model: Model, window: Window, outlook: Outlook) -> Block:
        share = share_of_slots(outlook.edges_s, window.start_s, window.end_s)
        slots = np.flatnonzero(share)
        hours, high_kw = outlook.hours[slots], self.power_kw * share[slots]
        due_s = self._due_s(window, outlook)
        due_kwh, target_kwh = self._kwh(due_s), self._kwh(_in_whole_slots_s(due_s, share[slots] * hours * HOUR_S))
        power = model.variables(len(slots), high=high_kw)
        energy = power * hours
        # Whole quarter-hours cannot always add up to the time that is due.
        missing = model.variables(1)
        forgiven, beyond = model.variables(1, high=self._kwh(TOLERANCE_S)), model.variables(1, high=self._kwh(SLOT_S))
        model.require((energy.total() + missing + forgiven - beyond).equals(max(due_kwh, 0.0)))
        model.penalise(missing, Penalty.COMFORT)
        # Far slots are planned in fractions. Aiming at the time that is due would put an odd rest off again and again.
        under, over = model.variables(1), model.variables(1)
        model.require((energy.total() + under - over).equals(target_kwh))
        model.discourage((under + over) * _OFF_TARGET_WEIGHT)
        due_share = due_kwh / target_kwh if target_kwh > due_kwh > 0 else 1.0
        days_on = (outlook.edges_s[slots] - outlook.edges_s[slots[0]]) / DAY_S
        model.discourage(energy * (1e-3 * days_on))  # of two equal plans, the one that runs early

        def spare_kwh(direction: Direction) -> Expr:
            later_kwh = (model.running_sum(energy[::-1]) - energy[::-1])[::-1]
            if direction is Direction.DOWN:  # what runs now need not run later
                return (later_kwh * due_share).gathered(slots, len(outlook))
            later_max_kwh = np.cumsum((high_kw * hours)[::-1])[::-1] - high_kw * hours
            return (-later_kwh + later_max_kwh + max(-due_kwh, 0.0)).gathered(slots, len(outlook))

        return Block(power.gathered(slots, len(outlook)), None, spare_kwh)

    def _due_s(self, window: Window, outlook: Outlook) -> float:
        """What must run within the horizon. Negative where the window has more than enough time after it."""
        return window.left_s - max(window.end_s - float(outlook.edges_s[-1]), 0.0)

    def _kwh(self, seconds: float) -> float:
        return self.power_kw * seconds / HOUR_S

    def shortfalls(self, state: ApplianceState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        high_kw, found = self.bounds(state, outlook).high_kw, []
        used = np.divide(track.power_kw, high_kw, out=np.zeros(len(outlook)), where=high_kw > 0)
        for window in self.coming(state, outlook):
            share = share_of_slots(outlook.edges_s, window.start_s, window.end_s)
            missing_s = self._due_s(window, outlook) - float((used * share) @ outlook.hours) * HOUR_S
            if missing_s > TOLERANCE_S + 1:
                found.append(Shortfall(self.id, "running_time", missing_s / 60, "min"))
        return found

    def envelope(self, state: ApplianceState, span: Span, planned_kw: float) -> Envelope:
        window, span_s = self.current(state, span.start_s), span.hours * HOUR_S
        if window is None or span.start_s < self.rests_until_s(state, span.start_s):
            return Envelope((0.0, 0.0), (0.0, 0.0))
        must_run = self.must_run(window, span.start_s + span_s)
        lasts_the_span = is_due(window, state) and window.left_s >= span_s
        # It may finish any slot that it began with time due, whatever a later plan says: a baseline may count on it.
        slot_s = slot_of(span.start_s)
        last_on_s = span.start_s if state.is_on else min(state.ran_at_s or slot_s, span.start_s)
        left_at_slot_start_s = window.left_s + max(last_on_s - slot_s, 0.0)  # at most: it may have paused
        ends_in_slot = span.start_s + span_s < slot_s + SLOT_S + TOLERANCE_S
        finishes_the_slot = left_at_slot_start_s > TOLERANCE_S and ends_in_slot
        low_kw = self.power_kw if must_run else 0.0
        high_kw = self.power_kw if must_run or lasts_the_span or finishes_the_slot else 0.0
        envelope = Envelope((0.0, self.max_kw(state)), (low_kw, high_kw), self.power_kw)
        # Where the window covers little of a slot, the plan's mean power is low although it means "on".
        open_share = (min(window.end_s, slot_s + SLOT_S) - max(window.start_s, slot_s)) / SLOT_S
        is_planned_on = planned_kw >= self.power_kw * open_share / 2
        return envelope._replace(unplanned_kw=self.power_kw) if is_planned_on else envelope

    def can_move(self, state: ApplianceState) -> bool:
        return self.current(state, state.at_s) is not None

    def unsure_kwh(self, direction: Direction) -> float:
        return self._kwh(TOLERANCE_S)

    def at_worst(self, state: ApplianceState, direction: Direction, until_s: float) -> ApplianceState:
        return state._replace(run_s=state.run_s + direction.sign * TOLERANCE_S)


def _in_whole_slots_s(due_s: float, open_s: Array) -> float:
    """The shortest run that covers `due_s`, made of slots that are open for `open_s`. Only the outer two are short."""
    needed_s = due_s - TOLERANCE_S
    if needed_s <= 0:
        return 0.0
    first_s, last_s = float(open_s[0]), float(open_s[-1]) if len(open_s) > 1 else 0.0
    runs_s = []
    for outer_s in (0.0, first_s, last_s, first_s + last_s):
        inner_slots = max(math.ceil((needed_s - outer_s) / SLOT_S), 0)
        if inner_slots <= max(len(open_s) - 2, 0):
            runs_s.append(outer_s + inner_slots * SLOT_S)
    return min(runs_s, default=due_s)
