"""Decides when the engine's state goes to the journal."""

import math
from dataclasses import replace
from functools import partial

from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.journal.tier_counts import TIERS_NOTE, SavedTierCounts
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval

# The time between two saves.
_AT_REST_S = 300.0
_STATES_S = 60.0
_LEVELS_S = 10.0
_MIN_IN_ORDER_S, _MAX_IN_ORDER_S = 2.0, 10.0
_AT_RISK = 1 / 30  # of the time that an order has run, which a crash would turn into a gap


class JournalWriter:
    """Saves measurements, states and the baseline in batches, since each commit costs the disk whole pages."""

    def __init__(self, engine: Engine, journal: Journal) -> None:
        self._engine, self._journal = engine, journal
        self._saved_s = self._states_s = -math.inf
        self._delivering_since_s: float | None = None
        self._events: object = None
        self._set_aside, self._dropped = journal.set_aside, journal.dropped

    def after_tick(self, now_s: float) -> None:
        if self._journal.set_aside != self._set_aside:
            self._set_aside = self._journal.set_aside
            self._refill_new_journal(now_s)
        is_delivering = self._engine.verifier.is_delivering(now_s)
        if is_delivering and self._delivering_since_s is None:
            self._delivering_since_s = now_s
        are_states_due = abs(now_s - self._states_s) >= _STATES_S
        if abs(now_s - self._saved_s) >= self._interval_s(now_s):
            self.save_measurements(now_s, with_states=are_states_due)
        elif are_states_due and self._latest_events() != self._events:
            self.save_measurements(now_s)
        if not is_delivering and self._delivering_since_s is not None:
            self.save_measurements(now_s)
            self._delivering_since_s = None

    def _interval_s(self, now_s: float) -> float:
        if self._delivering_since_s is not None:
            return min(max(_AT_RISK * (now_s - self._delivering_since_s), _MIN_IN_ORDER_S), _MAX_IN_ORDER_S)
        is_pressing = self._engine.responder.is_active or self._journal.fault
        return _STATES_S if is_pressing else _AT_REST_S

    def _latest_events(self) -> object:
        states = self._engine.tracker.last_known
        return {name: self._engine.assets[name].history(state) for name, state in states.items()}

    def save_baseline(self) -> None:
        slots = self._engine.take_changed_baseline()
        if self._dropped != self._journal.dropped:  # earlier changes may be among them
            self._dropped = self._journal.dropped
            slots = list(self._engine.baseline.slots.values())
        if slots:
            self._journal.write(partial(Store.save_baseline, slots=slots))

    def save_measurements(self, now_s: float, *, final: bool = False, with_states: bool = True) -> None:
        engine, write = self._engine, self._journal.write
        intervals, quarters = engine.take_measurements(final=final)
        if seconds := engine.take_response_log():
            write(partial(Store.save_seconds, seconds=seconds), is_vital=True)
        if quarters:
            write(partial(Store.save_quarters, quarters=quarters))
        self._saved_s = now_s
        states = dict(engine.tracker.last_known) if with_states else {}
        if with_states:
            self._states_s = now_s
            self._events = self._latest_events()
        if with_states and engine.tiers.counts:
            counts = SavedTierCounts(counts=engine.tiers.counts).model_dump_json()
            write(lambda store: store.save_note(TIERS_NOTE, counts))
        save = partial(Store.save_measurements, intervals=_thinned(intervals), states=states)
        write(save, is_vital=self._delivering_since_s is not None)

    def _refill_new_journal(self, now_s: float) -> None:
        """A new journal has taken a damaged one's place. What is still in force is in memory, and goes into it."""
        engine = self._engine
        commitments = [c for order in engine.book.open_orders() for c in order.revisions]
        commitments += engine.book.running("award", now_s)
        # Copied here, since `save` runs on the journal's thread.
        slots, offers = list(engine.baseline.slots.values()), list(engine.offers.slots.values())
        intervals, states = list(engine.verifier.meter.intervals), dict(engine.tracker.last_known)
        peaks_kw = dict(engine.peak.peaks_kw) if engine.peak else {}
        contract = Contract.of(engine.site)

        def save(store: Store) -> None:
            store.save_contract(now_s, contract)
            store.save_baseline(slots)
            store.save_offers(offers)
            store.save_peaks(peaks_kw)
            store.save_measurements(intervals, states)
            for commitment in commitments:
                store.save_commitment(commitment)

        self._journal.write(save, is_vital=True)


def _thinned(intervals: list[Interval]) -> list[Interval]:
    """SOC and temperatures move slowly, and would be a third of each row. A restart needs only the last counters."""
    return [
        replace(
            interval,
            levels={} if interval.start_s // _LEVELS_S == interval.end_s // _LEVELS_S else interval.levels,
            counters=interval.counters if interval is intervals[-1] else None,
        )
        for interval in intervals
    ]
