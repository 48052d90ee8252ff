"""What every deferrable appliance does: it counts its running time in each window, and reports on it."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.appliance.windows import Window, Windows
from controller.assets.base import Asset
from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.assets.operation import Bounds, DeviceReport, Span
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.series.outlook import Outlook
from controller.site.appliance import ApplianceSpec
from drivers.signals import Command, Reading

TOLERANCE_S = 60.0
"""A run may be this much too short. Every start loses a few seconds, which are not worth another start."""
_FIRST_READING_S = 1.0  # counted at once, so that a state saved at that reading shows that the run has begun


class ApplianceState(NamedTuple):
    """An appliance at one instant."""

    at_s: float
    power_kw: float = 0.0
    is_on: bool = False
    window_end_s: float | None = None
    """Of the window that `run_s` counts for."""
    run_s: float = 0.0
    ran_at_s: float | None = None
    """When `run_s` last grew."""
    cut_off_s: float | None = None
    """When it was last switched off although it had to run, as a connection limit or a fuse may do."""


class Appliance(Asset[ApplianceState]):
    """A load on a relay that must run for a given time in each window. Its subclasses say in how many pieces."""

    state_type = ApplianceState
    need_name = "running time"
    merit: ClassVar = {Direction.UP: 2, Direction.DOWN: 2}
    reaction_s = 3.0
    rest_s: ClassVar[float]
    """How long it stays off after it was cut off. Being off ends the overload, so without a rest it would chatter."""

    def __init__(self, id: str, spec: ApplianceSpec, zone: ZoneInfo) -> None:
        super().__init__(id)
        self.power_kw, self.run_s = spec.power_kw, 60 * spec.run_minutes
        self.windows = Windows(spec.window, self.run_s, zone)
        self._initial_s = 60 * spec.initial.run_minutes

    def current(self, state: ApplianceState, at_s: float) -> Window | None:
        """The window that it may run for at an instant, less what it has run."""
        window = self.windows.at(at_s)
        if window and window.end_s == state.window_end_s:
            return window._replace(left_s=self.run_s - state.run_s)
        return window

    @abstractmethod
    def must_run(self, window: Window, at_s: float) -> bool:
        """Whether only a connection limit or a fuse may keep it off."""

    def rests_until_s(self, state: ApplianceState, at_s: float) -> float:
        """The end of the rest that it is in at an instant, or else that instant."""
        if state.cut_off_s is None or state.cut_off_s > at_s:
            return at_s
        return max(state.cut_off_s + self.rest_s, at_s)

    def coming(self, state: ApplianceState, outlook: Outlook) -> list[Window]:
        """The windows of a horizon that still need a run."""
        start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
        current = self.current(state, start_s)
        after_s = current.end_s if current else start_s
        later = [window for window in self.windows.between(start_s, end_s) if after_s <= window.start_s < end_s]
        return [current, *later] if current and current.left_s > TOLERANCE_S else later

    # State

    def initial(self, at_s: float) -> ApplianceState:
        window = self.windows.at(at_s)
        return (
            ApplianceState(at_s, window_end_s=window.end_s, run_s=self._initial_s) if window else ApplianceState(at_s)
        )

    def observe(
        self, reading: Reading, span: Span, before: ApplianceState | None, asked_kw: float | None
    ) -> ApplianceState | None:
        if reading.power_kw is None:
            return None
        # A dishwasher takes almost nothing between its heating phases, so the relay's state counts where it is known.
        is_on = reading.power_kw > RUNNING_KW if reading.running is None else reading.running
        before = before or ApplianceState(span.start_s)
        passed_s = span.start_s - before.at_s
        has_run = before.is_on and is_on and 0 < passed_s <= SLOT_S  # nobody knows what it did in a longer gap
        state = self._counted(before, span.start_s, passed_s if has_run else 0.0)
        if is_on and state.run_s == 0:
            state = self._counted(state, span.start_s, _FIRST_READING_S)
        state = state._replace(power_kw=reading.power_kw, is_on=is_on)
        if before.is_on and not is_on and asked_kw is not None and self._had_to_run(state):
            return state._replace(cut_off_s=state.at_s)
        return state

    def _had_to_run(self, state: ApplianceState) -> bool:
        window = self.current(state, state.at_s)
        if window is None or window.end_s != state.window_end_s:
            return False
        return is_due(window, state) and self.must_run(window, state.at_s + self.rest_s)

    def advance(self, state: ApplianceState, power_kw: float, span: Span) -> ApplianceState:
        state = self._counted(state, span.start_s, 0.0)
        state = self._counted(state, span.start_s, span.hours * HOUR_S * power_kw / self.power_kw)
        return state._replace(power_kw=power_kw, is_on=power_kw > 0)

    def _counted(self, state: ApplianceState, at_s: float, more_s: float) -> ApplianceState:
        """The count begins anew with each window."""
        window = self.current(state, at_s)
        state = state._replace(at_s=at_s)
        if window is None:
            return state
        if window.end_s != state.window_end_s:
            if at_s < window.start_s:
                return state
            state = state._replace(window_end_s=window.end_s, run_s=0.0)
            more_s = min(more_s, at_s - window.start_s)
        return state._replace(run_s=state.run_s + more_s, ran_at_s=at_s) if more_s > 0 else state

    def stored_kwh(self, state: ApplianceState) -> float:
        window = self.current(state, state.at_s)
        return self.power_kw * (self.run_s - max(window.left_s, 0.0)) / HOUR_S if window else 0.0

    def history(self, state: ApplianceState) -> object:
        return state.is_on, state.window_end_s

    # Control

    def command(self, power_kw: float, state: ApplianceState, span: Span) -> Command:
        return Command(power_kw=self.power_kw if power_kw > 0 else 0.0)

    def rule_kw(self, state: ApplianceState, span: Span) -> float:
        """It runs as soon as its window opens."""
        window = self.current(state, span.start_s)
        return self.power_kw if window and window.start_s <= span.start_s and is_due(window, state) else 0.0

    def max_kw(self, state: ApplianceState) -> float:
        """The top of its safe range. What it draws above its mean must count against the connection's limits."""
        return max(self.power_kw, state.power_kw)

    def mean_kw(self, state: ApplianceState, span: Span, asked_kw: float) -> float:
        window = self.current(state, span.start_s)
        left_s = max(window.left_s, 0.0) if window else 0.0
        return min(asked_kw, self.power_kw * left_s / (span.hours * HOUR_S))

    def events_s(self, state: ApplianceState, start_s: float, end_s: float) -> list[float]:
        windows = self.windows.between(start_s, end_s)
        events_s = [at_s for window in windows for at_s in (window.start_s, window.end_s)]
        events_s.append(self.rests_until_s(state, start_s))
        if current := self.current(state, start_s):
            events_s.append(start_s + current.left_s if state.is_on else current.start_s)
        return [at_s for at_s in events_s if start_s < at_s < end_s]

    def busy_until_s(self, state: ApplianceState, at_s: float) -> float:
        window = self.windows.at(at_s - 1)
        return window.end_s if window else at_s

    # Reporting

    def report(self, state: ApplianceState) -> DeviceReport:
        window = self.current(state, state.at_s)
        if window is None:
            return DeviceReport(summary="outside its window")
        if not is_due(window, state):
            return DeviceReport(summary="finishing" if state.is_on else "done")
        minutes = max(round(window.left_s / 60), 1)
        if state.is_on:
            return DeviceReport(summary=f"running, {minutes} min left")
        return DeviceReport(summary=f"waiting, {minutes} min due by {self.windows.clock_time(window.end_s)}")

    def explain(self, context: PlanContext, bounds: Bounds) -> list[str]:
        is_running, may_run = context.plan.tracks[self.id].power_kw > RUNNING_KW, bounds.high_kw > 0
        reasons = ["idle: no run is due"] * len(may_run)
        edges_s = context.plan.edges_s
        for window in self.windows.between(edges_s[0], edges_s[-1]):
            is_open = may_run & (share_of_slots(edges_s, window.start_s, window.end_s) > 0)
            dearer, cheaper = context.dearer_later(is_open & ~is_running), context.cheaper_later(is_open & is_running)
            last_running = np.flatnonzero(is_open & is_running).max(initial=-1)
            for slot in np.flatnonzero(is_open).tolist():
                if is_running[slot]:
                    by_when = f"to be done by {self.windows.clock_time(window.end_s)}"
                    reasons[slot] = f"running: {context.why_now(slot, dearer[slot]) or by_when}"
                elif (later := cheaper[slot]) is not None:
                    reasons[slot] = f"waiting: {context.compared(slot, later)}"
                elif slot < last_running or window.end_s > edges_s[-1]:
                    reasons[slot] = f"waiting: {context.import_bound[slot] or 'a later time suits as well'}"
                elif last_running >= 0:
                    reasons[slot] = "idle: its run is done"
                else:
                    reasons[slot] = "waiting: the connection has no room for it"
        for slot in np.flatnonzero(is_running).tolist():
            if reasons[slot].startswith("idle"):
                reasons[slot] = "running: finishing a run that began late"
        return reasons


def is_due(window: Window, state: ApplianceState) -> bool:
    """One that is running goes on to the second. One that is off does not start for what is within the tolerance."""
    return window.left_s > (0.0 if state.is_on else TOLERANCE_S)


def share_of_slots(edges_s: Array, start_s: float, end_s: float) -> Array:
    """How much of each slot lies between two instants."""
    share: Array = np.diff(edges_s.clip(start_s, end_s)) / np.diff(edges_s)
    return share
