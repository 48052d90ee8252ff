"""Turns meter samples into intervals. Time between samples that lie too far apart is a gap.

During an order, the meter's energy counters give the mean power over a gap.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from controller.control.counters import Counters
from controller.domain.clock import HOUR_S

_COARSE_S = 60


@dataclass(frozen=True, slots=True)
class Interval:
    """Mean powers over a stretch of time that the meter saw."""

    start_s: float
    end_s: float
    grid_kw: float
    device_kw: Mapping[str, float]
    levels: Mapping[str, float]
    """SOC and temperatures at the end."""
    response_kw: Mapping[str, float] = field(default_factory=dict)
    """What frequency products asked of each battery. It is in the powers above, and is no part of an order."""
    counters: Counters | None = None
    """At the end, during an order."""
    bridge_error_kwh: float | None = None
    """Only of a gap that the counters have bridged: how far its energy may be out."""

    def then(self, other: "Interval") -> "Interval":
        """This and the interval that follows it, as one."""
        share = (other.end_s - other.start_s) / (other.end_s - self.start_s)
        device_kw = {name: kw + (other.device_kw[name] - kw) * share for name, kw in self.device_kw.items()}
        grid_kw = self.grid_kw + (other.grid_kw - self.grid_kw) * share
        response_kw = _blend(self.response_kw, other.response_kw, share)
        return Interval(self.start_s, other.end_s, grid_kw, device_kw, other.levels, response_kw)

    def net(self) -> "Interval":
        """As it would have been without the frequency response."""
        if not self.response_kw:
            return self
        device_kw = {name: kw - self.response_kw.get(name, 0.0) for name, kw in self.device_kw.items()}
        return Interval(self.start_s, self.end_s, self.grid_kw - sum(self.response_kw.values()), device_kw, self.levels)


def _blend(first: Mapping[str, float], second: Mapping[str, float], share: float) -> dict[str, float]:
    return {name: first.get(name, 0.0) * (1 - share) + second.get(name, 0.0) * share for name in {**first, **second}}


class MeterLog:
    """Keeps every sample while an order runs, and one interval a minute otherwise."""

    def __init__(
        self,
        max_step_s: float,
        intervals: Iterable[Interval] = (),
        on_closed: Callable[[Interval], None] = lambda interval: None,
    ) -> None:
        self.intervals = list(intervals)
        """Those that an order still to be reported may need."""
        self.seen_until_s = self.intervals[-1].end_s if self.intervals else 0.0
        self._counters = self.intervals[-1].counters if self.intervals else None
        """At the latest sample."""
        self._max_step_s, self._on_closed = max_step_s, on_closed
        self._sample: tuple[float, Mapping[str, float], Mapping[str, float]] | None = None
        self._growing: Interval | None = None
        self._unsaved: list[Interval] = []
        self._ahead: list[Interval] = []
        """Metered before the clock was last set back, by `_back_s`."""
        self._back_s = 0.0

    def add(
        self,
        at_s: float,
        grid_kw: float,
        device_kw: Mapping[str, float],
        levels: Mapping[str, float],
        *,
        fine: bool,
        response_kw: Mapping[str, float] | None = None,
        counters: Counters | None = None,
    ) -> None:
        """Takes in a sample. A `fine` one is kept as an interval of its own, for an order's report."""
        before, start_s, counters_before = self._sample, self.seen_until_s, self._counters
        # What a frequency response did during a gap is not known, and would be taken for delivery.
        self._counters = counters = None if response_kw else counters
        self._sample = grid_kw, device_kw, response_kw or {}
        self.seen_until_s = at_s
        if before is None or not 0 < at_s - start_s <= self._max_step_s:
            self.close()
            self._follow_step(start_s, at_s)
            if fine and counters_before and counters and at_s > start_s:
                self._bridge(start_s, at_s, counters_before, counters)
            return
        grid_before_kw, device_before_kw, response_before_kw = before
        mean_kw = (grid_before_kw + grid_kw) / 2
        means_kw = {name: (kw + device_before_kw.get(name, kw)) / 2 for name, kw in device_kw.items()}
        responses_kw = _blend(response_before_kw, response_kw or {}, 0.5)
        interval = Interval(start_s, at_s, mean_kw, means_kw, levels, responses_kw, counters if fine else None)
        if self._growing and (fine or self._growing.device_kw.keys() != device_kw.keys()):
            self.close()
        self._growing = self._growing.then(interval) if self._growing else interval
        if fine:
            self.intervals.append(interval)
        if fine or at_s // _COARSE_S != start_s // _COARSE_S:
            self.close()

    def _bridge(self, start_s: float, end_s: float, before: Counters, after: Counters) -> None:
        if (net_kwh := before.net_kwh_until(after, end_s - start_s)) is not None:
            mean_kw = net_kwh * HOUR_S / (end_s - start_s)
            bridge = Interval(start_s, end_s, mean_kw, {}, {}, bridge_error_kwh=before.error_kwh)
            self.intervals.append(bridge)
            self._unsaved.append(bridge)

    def _follow_step(self, from_s: float, to_s: float) -> None:
        """No time counts twice when the clock is set back. If that step is undone, what was metered counts again."""
        if to_s < from_s:
            self._back_s = from_s - to_s + (self._back_s if self._ahead else 0.0)
            further = [i for i in self._ahead if i.start_s >= from_s]
            self._ahead = [i for i in self.intervals if i.end_s > to_s] + further
            self.intervals = [i for i in self.intervals if i.end_s <= to_s]
        elif to_s - from_s >= self._back_s:
            self.intervals += [i for i in self._ahead if from_s <= i.start_s and i.end_s <= to_s]
            self._ahead = []
        else:
            self._back_s -= to_s - from_s

    def catch_up(self, now_s: float) -> None:
        """Before a report: the clock may have been put right while the meter was silent."""
        if self._ahead and now_s - self.seen_until_s >= self._back_s:
            self._follow_step(self.seen_until_s, now_s)

    def close(self) -> None:
        if self._growing is not None:
            self._unsaved.append(self._growing)
            self._on_closed(self._growing)
            self._growing = None

    def take_unsaved(self) -> list[Interval]:
        unsaved, self._unsaved = self._unsaved, []
        return unsaved

    def forget_before(self, at_s: float) -> None:
        self.intervals = [interval for interval in self.intervals if interval.end_s > at_s]
