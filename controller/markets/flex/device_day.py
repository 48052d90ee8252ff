"""One device through a day, hour by hour: in normal operation, or as far up or down as its envelope lets it go."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import Span, State
from controller.control.device_allocation import DeviceAllocation
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.series.outlook import Outlook, slot_edges
from controller.site.fields import local_instant

_SHORT_STEP_S = 300.0


@dataclass(frozen=True)
class LocalDay:
    """A local day. It has 23 or 25 hours when the clocks change."""

    date: date
    zone: ZoneInfo

    @cached_property
    def edges_s(self) -> Array:
        """Of its quarter-hours."""
        start_s, end_s = (local_instant(self.date + timedelta(n), time(0), self.zone) for n in (0, 1))
        return slot_edges(start_s, round((end_s - start_s) / SLOT_S))

    @cached_property
    def hours(self) -> list[slice]:
        """The quarter-hours of each hour on the clock."""
        clocks = [(at.hour, at.utcoffset()) for at in map(self._local, self.edges_s[:-1].tolist())]
        firsts = [slot for slot, clock in enumerate(clocks) if slot == 0 or clock != clocks[slot - 1]]
        return [slice(*pair) for pair in pairwise([*firsts, len(clocks)])]

    @cached_property
    def spans(self) -> list[tuple[datetime, datetime]]:
        """The local start and end of each hour."""
        return [(self._local(self.edges_s[hour.start]), self._local(self.edges_s[hour.stop])) for hour in self.hours]

    def hourly(self, by_slot: Array) -> Array:
        """The mean of each hour's quarter-hours."""
        return np.add.reduceat(by_slot, [hour.start for hour in self.hours]) / self._slots

    def by_slot(self, hourly: Array) -> Array:
        return hourly.repeat(self._slots)

    @cached_property
    def _slots(self) -> list[int]:
        return [hour.stop - hour.start for hour in self.hours]

    def _local(self, at_s: float) -> datetime:
        return datetime.fromtimestamp(at_s, self.zone)


class Hour(NamedTuple):
    """What a device did in one hour."""

    power_kw: list[float]
    """The mean of each quarter-hour."""
    state: State
    """At its end."""


class DeviceDay:
    """Simulates one device through a day. `disturbance` is its own series, by quarter-hour."""

    def __init__(self, asset: Asset, day: LocalDay, disturbance: Array) -> None:
        start_s, end_s = float(day.edges_s[0]), float(day.edges_s[-1])
        self.initial = asset.initial(start_s)
        if store := asset.heat_store:
            self.initial = store.review(
                self.initial, Outlook(day.edges_s, {asset.disturbance_series or "": disturbance})
            )
            asset = store.adapted(self.initial)
        self.asset, self.day = asset, day
        events_s = [at_s for at_s in asset.events_s(self.initial, start_s, end_s) if start_s < at_s < end_s]
        step_s = SLOT_S if asset.is_smooth else _SHORT_STEP_S
        edges_s = np.union1d(np.arange(start_s, end_s, step_s), [*events_s, *day.edges_s])
        slots = day.edges_s.searchsorted(edges_s[:-1], side="right") - 1
        self._spans: list[list[Span]] = [[] for _ in disturbance]
        for slot, (from_s, to_s) in zip(slots.tolist(), pairwise(edges_s.tolist()), strict=True):
            self._spans[slot].append(Span(from_s, (to_s - from_s) / HOUR_S, disturbance.item(slot)))

    def follow(self, signal: Sequence[Direction | None]) -> list[Hour]:
        """The day from the initial state, with each hour called as `signal` says. None is normal operation."""
        hours: list[Hour] = []
        for index, direction in enumerate(signal):
            hours.append(self.hour(hours[-1].state if hours else self.initial, index, direction))
        return hours

    def hour(self, state: State, index: int, direction: Direction | None) -> Hour:
        """The hour `index` from `state` on, called in `direction` or in normal operation."""
        asset = self.asset
        powers_kw = []
        for spans in self._spans[self.day.hours[index]]:
            kwh = 0.0
            for span in spans:
                state = asset.expect(state, span)
                power_kw = _power_kw(asset, state, span, direction)
                state = asset.advance(state, power_kw, span)
                kwh += power_kw * span.hours
            powers_kw.append(kwh * HOUR_S / SLOT_S)
        return Hour(powers_kw, state)


def _power_kw(asset: Asset, state: State, span: Span, direction: Direction | None) -> float:
    rule_kw = asset.rule_kw(state, span)
    envelope = asset.held_envelope(state, span, rule_kw)
    if direction is None:
        asked_kw = DeviceAllocation.at_plan(asset, envelope, envelope.need, rule_kw).asked_kw
    else:
        low_kw, high_kw = envelope.need
        asked_kw = low_kw if direction is Direction.UP else high_kw
    return asset.mean_kw(state, span, asked_kw)
