"""An appliance that runs in one piece, such as a dishwasher. A plan chooses its start, and nothing else moves it."""

from typing import ClassVar

import numpy as np

from controller.assets.appliance.base import TOLERANCE_S, Appliance, ApplianceState, is_due, share_of_slots
from controller.assets.appliance.windows import Window
from controller.assets.explanation import RUNNING_KW
from controller.assets.operation import Block, Bounds, Envelope, Span, Surroundings
from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.domain.mip import Model, Penalty
from controller.domain.plan import Shortfall, Trajectory
from controller.series.outlook import Outlook


class SingleRunAppliance(Appliance):
    """Starts once in each window. Only a connection limit or a fuse interrupts it."""

    follows_orders = False
    merit: ClassVar = {Direction.UP: 5, Direction.DOWN: 5}  # a limit takes from every other device first
    rest_s = 300.0

    def current(self, state: ApplianceState, at_s: float) -> Window | None:
        """A run that has begun is finished, even if its window closes first."""
        end_s, left_s = state.window_end_s, self.run_s - state.run_s
        if end_s is not None and state.run_s > 0 and end_s <= at_s < end_s + self.run_s:
            overdue = Window(end_s - self.run_s, end_s, left_s)
            if is_due(overdue, state):
                return overdue
        window = super().current(state, at_s)
        if window and window.end_s != end_s and state.ran_at_s is not None and state.ran_at_s <= at_s:
            return window._replace(start_s=self._first_start_s(window, state.ran_at_s))
        return window

    def _first_start_s(self, window: Window, last_run_end_s: float) -> float:
        """A run does not begin in the quarter-hour in which the one before ends, if its window has the time.

        Otherwise the end of that run, on the relay or in the plan, would be taken for the start of this one.
        """
        next_slot_s = slot_of(last_run_end_s + TOLERANCE_S) + SLOT_S
        return max(window.start_s, min(next_slot_s, window.end_s - self.run_s))

    def must_run(self, window: Window, at_s: float) -> bool:
        """Whether it has begun, or would not finish in time if it waited."""
        return window.left_s < self.run_s or at_s >= window.end_s - window.left_s

    def _options(self, state: ApplianceState, outlook: Outlook) -> list[tuple[Window, Array]]:
        """For each window, the instants at which its run may start. Each is a slot's start, or the window's."""
        edges_s, options = outlook.edges_s, []
        free_s = self.rests_until_s(state, float(edges_s[0]))
        last_run_end_s = min(state.ran_at_s or 0.0, free_s)
        for window in self.coming(state, outlook):
            first_s = max(window.start_s, free_s)
            if window.end_s != state.window_end_s:
                first_s = max(first_s, self._first_start_s(window, last_run_end_s))
            if self.must_run(window, first_s):
                starts_s = np.array([first_s])
                free_s = first_s + window.left_s
            else:
                is_later = (edges_s > first_s) & (edges_s <= window.end_s - window.left_s)
                starts_s = np.append(first_s, edges_s[:-1][is_later[:-1]])
            options.append((window, starts_s))
            last_run_end_s = starts_s[-1] + window.left_s
        return options

    def bounds(self, state: ApplianceState, outlook: Outlook) -> Bounds:
        share = np.zeros(len(outlook))
        for window, starts_s in self._options(state, outlook):
            share += share_of_slots(outlook.edges_s, starts_s[0], starts_s[-1] + window.left_s)
        return Bounds(np.zeros(len(outlook)), self.power_kw * share.clip(max=1.0))

    def formulate(self, model: Model, state: ApplianceState, bounds: Bounds, around: Surroundings) -> Block:
        outlook = around.outlook
        runs = [self._formulate_run(model, *option, outlook) for option in self._options(state, outlook)]
        return Block(Expr.sum([Expr.of(np.zeros(len(outlook))), *runs]))

    def _formulate_run(self, model: Model, window: Window, starts_s: Array, outlook: Outlook) -> Expr:
        """One variable for each start, and a last one for none within the horizon."""
        count = len(starts_s)
        choice = model.one_of(count + 1)
        if self._must_start_within(window, outlook):
            model.penalise(choice[count:] * (self.power_kw * window.left_s / HOUR_S), Penalty.COMFORT)
        model.discourage(choice[:count] * (1e-3 * (starts_s - starts_s[0]) / DAY_S))  # of two equal plans, the earlier
        shares = [share_of_slots(outlook.edges_s, start_s, start_s + window.left_s) for start_s in starts_s.tolist()]
        return choice[:count].mixed(self.power_kw * np.array(shares).T)

    @staticmethod
    def _must_start_within(window: Window, outlook: Outlook) -> bool:
        return bool(window.end_s - window.left_s < outlook.edges_s[-1])

    def shortfalls(self, state: ApplianceState, track: Trajectory, outlook: Outlook) -> list[Shortfall]:
        """What does not run inside its window."""
        edges_s, found = outlook.edges_s, []
        for window, starts_s in self._options(state, outlook):
            is_open = share_of_slots(edges_s, starts_s[0], max(window.end_s, starts_s[0])) * np.diff(edges_s)
            planned_s = np.minimum(track.power_kw / self.power_kw * np.diff(edges_s), is_open).sum()
            missing_s = window.left_s - max(window.end_s - edges_s[-1], 0.0) - planned_s
            if missing_s > TOLERANCE_S:
                found.append(Shortfall(self.id, "running_time", float(missing_s) / 60, "min"))
        return found

    def envelope(self, state: ApplianceState, span: Span, planned_kw: float) -> Envelope:
        """It is on or off as its plan says, so an order finds no room in it."""
        at_s, off = span.start_s, Envelope((0.0, 0.0), (0.0, 0.0))
        window = self.current(state, at_s)
        if window is None or not is_due(window, state) or at_s < max(window.start_s, self.rests_until_s(state, at_s)):
            return off
        if planned_kw <= RUNNING_KW and not self.must_run(window, at_s):
            return off
        power_kw = self.mean_kw(state, span, self.power_kw)
        return Envelope((0.0, self.max_kw(state)), (power_kw, power_kw), power_kw)

    def must_follow(self, state: ApplianceState, asked_kw: float) -> bool:
        return asked_kw == 0 or not state.is_on  # while it runs, its own programme sets the power

    def events_s(self, state: ApplianceState, start_s: float, end_s: float) -> list[float]:
        last_starts_s = (window.end_s - window.left_s for window in self.windows.between(start_s, end_s))
        return super().events_s(state, start_s, end_s) + [at_s for at_s in last_starts_s if start_s < at_s < end_s]
