"""The statements on the journal's tables. Blocking: the daemon calls it from one thread."""

import json
import math
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.community.settlement.records import QuarterRecord
from controller.control.frequency.score import ResponseSecond
from controller.domain.clock import DAY_S, SLOT_S, slot_of, to_text
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot
from controller.journal import rows as codec
from controller.journal.rows import Row, RowReader, number, text, version_of
from controller.journal.schema import PACKED, lenient_text, prepare
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.book import KEPT_S
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.past_power import LOOK_BACK_DAYS, QuarterMean
from controller.markets.reserves.position import SavedPosition
from controller.series.forecasts import Observation, Received

T = TypeVar("T")
_LEARNED_S = 120 * DAY_S  # how far back the forecasts learn from observations
UNREPORTED = """kind = 'order' AND power_kw > 0
    AND NOT EXISTS (SELECT 1 FROM deliveries d WHERE d.id = c.id AND d.made_s >= c.received_s)
    AND NOT EXISTS (SELECT 1 FROM commitments l WHERE (l.kind, l.id) = (c.kind, c.id) AND l.status != 'rejected'
                    AND l.received_s > c.received_s AND l.received_s <= c.start_s - c.ramp_s / 2)"""
"""Of a row `c` of the commitments: it asked for power, and its report is still owed."""

BaseCases = dict[tuple[int, int], Mapping[str, Sequence[float]]]
"""By a period's start and end: each battery's kW in its quarter-hours, had there been no reserves."""


@dataclass(frozen=True, slots=True)
class Restored:
    """What the daemon takes from the journal when it starts."""

    position: SavedPosition
    states: Mapping[str, Mapping[str, object]]
    """The fields of each device's state, for `Store.states_of`."""
    unsent: list[tuple[str, int, bytes]]
    """Delivery reports that the broker never confirmed: id, revision and document."""
    series: tuple[dict[str, Received], list[Observation]]
    peaks_kw: Mapping[str, float]
    notes: Mapping[str, str]
    """What each device's driver has noted."""
    spooled: list[tuple[str, str, bytes]]
    """Messages that the broker has handed over, and that were not answered: key, topic and payload."""


class Store:
    """A connection that writes the journal, and reads back what a restart needs."""

    def __init__(self, path: Path) -> None:
        self.db = sqlite3.connect(path, check_same_thread=False)
        self.db.text_factory = lenient_text
        prepare(self.db, path)
        self.reader = RowReader()
        self._is_durable = False
        self.notes: dict[str, str] = {}
        """As they were saved, for the journal that follows if this one is damaged."""

    def close(self) -> None:
        self.db.close()

    def _write(self, statement: str, rows: Iterable[Row]) -> None:
        with nullcontext() if self._is_durable else self.db:
            self.db.executemany(statement, rows)

    def save_entry(self, commitments: Iterable[Commitment], notes: Mapping[str, str]) -> None:
        """Saves commitments and notes in one durable transaction."""
        with self._durable():
            for commitment in commitments:
                self.save_commitment(commitment)
            self._write(f"REPLACE INTO notes VALUES (?, ?, {version_of('notes')})", notes.items())
        self.notes.update(notes)

    def save_commitment(self, c: Commitment) -> None:
        """Returns once it would survive a power cut, and with it everything saved before."""
        row = codec.commitment_row(c)
        with self._durable():
            self._rename_earlier_with_same_id(c)
            self._write(f"REPLACE INTO commitments VALUES ({', '.join('?' * len(row))})", [row])

    def save_note(self, device: str, text: str) -> None:
        self.save_entry((), {device: text})

    def spool(self, messages: Mapping[str, tuple[str, bytes]]) -> None:
        """Keeps received messages until they are answered: each one's topic and payload, by the caller's key."""
        with self._durable():
            self._write("INSERT OR IGNORE INTO spool VALUES (?, ?, ?)", ((key, *m) for key, m in messages.items()))

    def unspool(self, key: str) -> None:
        self._write("DELETE FROM spool WHERE key = ?", [(key,)])

    @contextmanager
    def _durable(self) -> Iterator[None]:
        """One transaction, which would survive a power cut once it ends. An inner one is part of the outer."""
        if self._is_durable:
            yield
            return
        self.db.execute("PRAGMA synchronous = FULL")
        self._is_durable = True
        try:
            with self.db:
                yield
        finally:
            self._is_durable = False
            self.db.execute("PRAGMA synchronous = NORMAL")

    def _rename_earlier_with_same_id(self, c: Commitment) -> None:
        """An id may be used again once it is forgotten. The earlier one stays in reports, with its date added."""
        key = c.request.kind, c.request.id
        query = """SELECT max(CASE power_kw WHEN 0 THEN received_s + 0 ELSE max(end_s + ramp_s / 2, received_s + 0) END)
                   FROM commitments WHERE (kind, id) = (?, ?)"""
        if (until_s := self.db.execute(query, key).fetchone()[0]) is not None and until_s < c.received_s - KEPT_S:
            dated = f"{c.request.id} ({to_text(until_s)})"
            self.db.execute("UPDATE OR REPLACE commitments SET id = ? WHERE (kind, id) = (?, ?)", (dated, *key))
            if c.request.kind == "order":
                self.db.execute("UPDATE OR REPLACE deliveries SET id = ? WHERE id = ?", (dated, c.request.id))

    def save_baseline(self, slots: Iterable[BaselineSlot]) -> None:
        rows = ((slot.start_s, slot.grid_kw, codec.numbers_text(slot.device_kw)) for slot in slots)
        self._write("REPLACE INTO baselines VALUES (?, ?, ?)", rows)

    def save_offers(self, slots: Iterable[OfferSlot]) -> None:
        self._write(f"REPLACE INTO offers VALUES ({', '.join('?' * 15)})", map(codec.offer_row, slots))

    def save_contract(self, from_s: float, contract: Contract) -> None:
        """Does nothing if it is the one in force already."""
        document = json.dumps(asdict(contract))
        if self.db.execute("SELECT document FROM contracts ORDER BY from_s DESC").fetchone() != (document,):
            self._write("REPLACE INTO contracts VALUES (?, ?, ?)", [(from_s, document, version_of("contracts"))])

    def save_plan(self, made_s: float, document: bytes) -> None:
        """Compressed, as plans would otherwise be a third of all that is written."""
        self._write("INSERT INTO plans VALUES (?, ?)", [(made_s, zlib.compress(document))])

    def save_measurements(self, intervals: Iterable[Interval], states: Mapping[str, State]) -> None:
        rows = map(codec.interval_row, intervals)
        documents = ((name, json.dumps(state._asdict(), default=asdict)) for name, state in states.items())
        with self.db:
            self.db.executemany("REPLACE INTO measurements VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            self.db.executemany(f"REPLACE INTO states VALUES (?, ?, {version_of('states')})", documents)

    def save_seconds(self, seconds: Sequence[ResponseSecond]) -> None:
        """Also adds them to each quarter-hour's scores, which are kept for longer."""
        rows = [codec.second_row(second) for second in seconds]
        sums: dict[tuple[int, str], tuple[int, float]] = {}
        for second in seconds:
            measured_s = 0 if second.power_kw is None else 1
            for product in second.products:
                key = slot_of(second.at_s), product
                seen_s, score_s = sums.get(key, (0, 0.0))
                sums[key] = seen_s + measured_s, score_s + second.score
        with self.db:
            self.db.executemany("REPLACE INTO seconds VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", rows)
            self.db.executemany(
                """INSERT INTO scores VALUES (?, ?, ?, ?) ON CONFLICT DO UPDATE
                   SET seen_s = seen_s + excluded.seen_s, score_s = score_s + excluded.score_s""",
                ((*key, *values) for key, values in sums.items()),
            )

    def save_quarters(self, quarters: Iterable[QuarterMean]) -> None:
        rows = ((q.start_s, q.seen_s, q.grid_kw, codec.numbers_text(q.device_kw)) for q in quarters)
        self._write("REPLACE INTO quarters VALUES (?, ?, ?, ?)", rows)

    def save_record(self, record: QuarterRecord) -> None:
        """If a restart has cut a quarter-hour in two, the longer part is kept."""
        row: tuple[object, ...] = record.start_s, record.seen_s, json.dumps(record.prices)
        for rows in (record.accounts, record.batteries):  # as JSON, a large community's month takes seconds to read
            row += " ".join(rows), np.array(list(rows.values()), dtype=PACKED).tobytes()
        if not self.db.execute("SELECT 1 FROM records WHERE start_s = ? AND seen_s > ?", row[:2]).fetchone():
            self._write("REPLACE INTO records VALUES (?, ?, ?, ?, ?, ?, ?)", [row])

    def first_record_s(self) -> float:
        first_s: int | None = self.db.execute("SELECT min(start_s) FROM records").fetchone()[0]
        return math.inf if first_s is None else first_s

    def save_base_cases(self, cases: BaseCases) -> None:
        self._write("REPLACE INTO base_cases VALUES (?, ?, ?)", ((*key, json.dumps(kw)) for key, kw in cases.items()))

    def restore_past(self, now_s: float) -> tuple[Iterable[QuarterMean], Iterable[tuple[float, float]]]:
        """For baselines that rest on history: the quarter-hours, and when orders asked for power."""
        span_s = now_s - (LOOK_BACK_DAYS + 1) * DAY_S, now_s
        quarters = self.db.execute("SELECT * FROM quarters WHERE start_s >= ? AND start_s < ?", span_s)
        query = """SELECT max(start_s - ramp_s / 2, received_s), end_s + ramp_s / 2 FROM commitments
                   WHERE kind = 'order' AND power_kw > 0 AND end_s > ? AND received_s <= ?"""
        ordered = self.db.execute(query, span_s)
        return (
            self.reader.each("quarters", quarters, codec.quarter_of),
            self.reader.each("commitments", ordered, lambda row: (number(row[0]), number(row[1]))),
        )

    def save_series(self, name: str, received: Received) -> None:
        steps = received.steps
        values = [None if math.isnan(value) else value for value in steps.values.tolist()]
        row = name, received.at_s, received.fingerprint, json.dumps(steps.edges_s.tolist()), json.dumps(values)
        self._write("REPLACE INTO series VALUES (?, ?, ?, ?, ?)", [row])

    def save_observations(self, observations: Iterable[Observation]) -> None:
        rows = ((o.start_s, o.series, o.value_kw) for o in observations)
        self._write("REPLACE INTO observations VALUES (?, ?, ?)", rows)

    def save_peaks(self, peaks_kw: Mapping[str, float]) -> None:
        self._write("REPLACE INTO peaks VALUES (?, ?)", peaks_kw.items())

    def restore_states(self) -> dict[str, Mapping[str, object]]:
        """The fields of each device's state, for `states_of`."""
        return dict(self._read("states", codec.state_fields_of))

    def states_of(self, saved: Mapping[str, Mapping[str, object]], assets: Mapping[str, Asset]) -> dict[str, State]:
        """The saved states of the devices that the site still has."""
        own = ([name] for name in saved if name in assets)
        return dict(self.reader.each("states", own, lambda r: (r[0], codec.state_of(saved[r[0]], assets[r[0]]))))

    def restore_series(self, now_s: float) -> tuple[dict[str, Received], list[Observation]]:
        """What was received, and what was measured lately."""
        received = dict(self._read("series", codec.series_of))
        query = "SELECT series, start_s, value_kw FROM observations WHERE start_s BETWEEN ? AND ?"
        observed = self.db.execute(query, (now_s - _LEARNED_S, now_s))
        return received, list(self.reader.each("observations", observed, codec.observation_of))

    def save_delivery(self, id: str, revision: int, made_s: float, document: bytes) -> None:
        self._write("REPLACE INTO deliveries VALUES (?, ?, ?, 0, ?)", [(id, revision, made_s, document.decode())])

    def mark_sent(self, id: str, revision: int) -> None:
        self._write("UPDATE deliveries SET is_sent = 1 WHERE id = ? AND revision = ?", [(id, revision)])

    def restore(self, now_s: float) -> Restored:
        """Whatever can still matter at `now_s`, and every order that was never reported, however old."""
        rows = self.db.execute(
            f"""
            SELECT *, EXISTS (SELECT 1 FROM deliveries d WHERE d.id = c.id AND d.revision >= c.revision
                              AND d.made_s >= c.received_s) AS is_reported
            FROM commitments c WHERE (kind, id) IN (
                SELECT kind, id FROM commitments c WHERE max(end_s, received_s) > ? OR ({UNREPORTED}))
            ORDER BY revision
            """,
            (now_s - KEPT_S,),
        ).fetchall()
        found = list(self.reader.each("commitments", rows, lambda row: (codec.commitment_of(row[:-1]), row[-1])))
        orders = [(c, is_reported) for c, is_reported in found if c.request.kind == "order"]
        unreported = [c for c, is_reported in orders if c.power_kw and not is_reported]
        open_s = [max(c.request.first_s, c.received_s) for c in unreported]
        # A clock that is not set yet must not cost a running order its proof.
        span_s = min(open_s, default=now_s), max([now_s, *(c.request.last_s for c in unreported)])
        position = SavedPosition(
            [c for c, _ in found],
            {c.request.id: c.request.revision for c, is_reported in orders if is_reported and c.status != "rejected"},
            self._read("baselines", codec.baseline_of, "WHERE start_s > ?", min([now_s, *open_s]) - DAY_S),
            self._read("measurements", codec.interval_of, "WHERE end_s > ? AND end_s <= ?", *span_s),
            self._read("offers", codec.offer_of, "WHERE start_s > ?", now_s - SLOT_S),
        )
        return Restored(
            position=position,
            states=self.restore_states(),
            unsent=self._read("deliveries", codec.delivery_of, "WHERE NOT is_sent ORDER BY made_s"),
            series=self.restore_series(now_s),
            peaks_kw=dict(self._read("peaks", lambda row: (text(row[0]), number(row[1])))),
            notes=dict(self._read("notes", codec.note_of)),
            spooled=self._read("spool", codec.spooled_of, "ORDER BY rowid"),
        )

    def _read(self, table: str, read: Callable[[Row], T], condition: str = "", *values: float) -> list[T]:
        return list(self.reader.each(table, self.db.execute(f"SELECT * FROM {table} {condition}", values), read))
