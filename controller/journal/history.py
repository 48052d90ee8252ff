"""Reads a journal of any released format, beside a running daemon too. It never creates or changes one."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby, takewhile
from operator import itemgetter
from pathlib import Path

import numpy as np

from controller.community.settlement.records import AccountMean
from controller.control.frequency.score import ProductSecond, ResponseSecond
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot
from controller.journal import rows as codec
from controller.journal.journal import journal_path
from controller.journal.rows import Row, RowReader, number, numbers_by_name, optional
from controller.journal.schema import PACKED, format_of, lenient_text
from controller.journal.store import BaseCases
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.performance import Score, Scores
from controller.series.model import Steps
from controller.site.model import Site
from drivers.common.errors import InputError


class JournalReader:
    """One unchanging view of a journal."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self._reader = db, RowReader()
        self._tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}

    def notices(self) -> list[str]:
        """Of the rows that could not be read so far."""
        return self._reader.notices()

    def contracts(self) -> dict[float, Contract]:
        """By when each came into force, oldest first. Format 1 has none."""
        if "contracts" not in self._tables:
            return {}
        rows = self._db.execute("SELECT * FROM contracts ORDER BY from_s")
        return dict(self._reader.each("contracts", rows, codec.contract_of))

    def commitments(self, from_s: float, to_s: float) -> list[Commitment]:
        """Every revision of each order and award of which one reaches into this time."""
        rows = self._db.execute(
            """SELECT * FROM commitments WHERE (kind, id) IN (
                SELECT kind, id FROM commitments WHERE end_s + ramp_s / 2 > ? AND start_s - ramp_s / 2 < ?)""",
            (from_s, to_s),
        )
        return list(self._reader.each("commitments", rows, codec.commitment_of))

    def offers(self, from_s: float, to_s: float) -> dict[int, OfferSlot]:
        if "offers" not in self._tables:
            return {}
        rows = self._db.execute("SELECT * FROM offers WHERE start_s >= ? AND start_s < ?", (from_s, to_s))
        return {slot.start_s: slot for slot in self._reader.each("offers", rows, codec.offer_of)}

    def baseline(self, from_s: float, to_s: float) -> dict[int, BaselineSlot]:
        rows = self._db.execute("SELECT * FROM baselines WHERE start_s >= ? AND start_s < ?", (from_s, to_s))
        return {slot.start_s: slot for slot in self._reader.each("baselines", rows, codec.baseline_of)}

    def intervals(self, from_s: float, to_s: float) -> list[Interval]:
        """Net of the frequency response."""
        with closing(self._db.execute("SELECT * FROM measurements WHERE end_s > ? ORDER BY end_s", (from_s,))) as rows:
            found = self._reader.each("measurements", rows, codec.interval_of)
            return [interval.net() for interval in takewhile(lambda interval: interval.start_s < to_s, found)]

    def scores(self, from_s: float, to_s: float) -> Scores:
        if "scores" not in self._tables:
            return {}
        query = "SELECT start_s, lot, seen_s, score_s FROM scores WHERE start_s >= ? AND start_s < ?"
        rows = self._db.execute(query, (from_s, to_s))
        return dict(self._reader.each("scores", rows, lambda r: ((r[0], r[1]), Score(number(r[2]), number(r[3])))))

    def seconds(self, from_s: float, to_s: float) -> Iterator[ResponseSecond]:
        """Oldest first, and read only as they are asked for."""
        if "seconds" not in self._tables:
            return
        query = """SELECT at_s, frequency_hz, power_kw, baseline_kw, low_kw, high_kw, soc, score, lots
                   FROM seconds WHERE second >= ? AND second < ? ORDER BY second"""
        yield from self._reader.each("seconds", self._db.execute(query, (from_s, to_s)), _second_of)

    def recorded_s(self) -> tuple[int, int]:
        """From the first to the last quarter-hour that is recorded for settlement."""
        query = f"SELECT (SELECT min(start_s) FROM records), (SELECT max(start_s) + {SLOT_S} FROM records)"
        first_s, last_s = self._db.execute(query).fetchone() if "records" in self._tables else (0, 0)
        return first_s or 0, last_s or 0

    def records(self, from_s: int, to_s: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The accounts and the batteries of `QuarterRecord`, with a row for each quarter-hour. NaN is not recorded."""
        found: tuple[dict[str, Array], dict[str, Array]] = {}, {}
        for kind, columns in zip(found, ("accounts, account_values", "batteries, battery_values"), strict=True):
            query = f"SELECT start_s, {columns} FROM records WHERE start_s >= ? AND start_s < ?"
            rows = self._db.execute(query, (from_s, to_s)) if "records" in self._tables else ()
            read = partial(_record_of, figures=len(AccountMean._fields) if kind is found[0] else 2)
            for names, same in groupby(self._reader.each("records", rows, read), itemgetter(1)):
                starts_s, _, blobs = zip(*same, strict=True)
                at, values = (np.array(starts_s) - from_s) // SLOT_S, np.frombuffer(b"".join(blobs), PACKED)
                for index, name in enumerate(own := names.split()):
                    table = values.reshape(len(at), len(own), -1)[:, index]
                    if name not in kind:
                        kind[name] = np.full(((to_s - from_s) // SLOT_S, table.shape[1]), np.nan)
                    kind[name][at] = table
        accounts, batteries = ({name: table.round(5) for name, table in kind.items()} for kind in found)
        return accounts, batteries

    def prices(self, from_s: float, to_s: float) -> dict[str, Steps]:
        """As the daemon knew them at the time."""
        query = "SELECT start_s, prices FROM records WHERE start_s >= ? AND start_s < ?"
        found = self._db.execute(query, (slot_of(from_s), float(to_s))) if "records" in self._tables else ()
        rows = dict(self._reader.each("records", found, lambda row: (row[0], numbers_by_name(row[1]))))
        starts_s = sorted({*rows, *(start_s + SLOT_S for start_s in rows)})
        quarters, edges_s = [rows.get(start_s, {}) for start_s in starts_s[:-1]], np.array(starts_s, dtype=np.float64)
        names = set[str]().union(*quarters)
        return {name: Steps(edges_s, np.array([row.get(name, np.nan) for row in quarters])) for name in names}

    def base_cases(self, from_s: float, to_s: float) -> BaseCases:
        query = "SELECT * FROM base_cases WHERE start_s >= ? AND start_s < ?"
        rows = self._db.execute(query, (from_s, to_s)) if "base_cases" in self._tables else ()
        return dict(self._reader.each("base_cases", rows, _base_case_of))

    def seen_until_s(self) -> float:
        return float(
            self._db.execute("SELECT coalesce(max(end_s), 0) FROM measurements WHERE end_s < 1e18").fetchone()[0]
        )


def _second_of(r: Row) -> ResponseSecond:
    products = {name: ProductSecond(*map(number, values)) for name, values in json.loads(r[8]).items()}
    frequency_hz, power_kw, soc = optional(r[1]), optional(r[2]), optional(r[6])
    return ResponseSecond(
        number(r[0]), frequency_hz, power_kw, number(r[3]), number(r[4]), number(r[5]), soc, number(r[7]), products
    )


def _record_of(row: Row, figures: int) -> Row:
    if not isinstance(row[2], bytes) or len(row[2]) != len(row[1].split()) * figures * np.dtype(PACKED).itemsize:
        raise ValueError("its values do not fit its names")
    return row


def _base_case_of(row: Row) -> tuple[tuple[int, int], dict[str, list[float]]]:
    battery_kw = {name: list(map(number, powers_kw)) for name, powers_kw in json.loads(row[2]).items()}
    return (row[0], number(row[1])), battery_kw


def site_journal(site: Site, state_dir: Path | None) -> Path:
    """Where a daemon with this `--state-dir` keeps it."""
    if state_dir is not None:
        site = site.with_state_dir(state_dir.absolute())
    try:
        return journal_path(site)
    except OSError as error:
        raise InputError(f"{site.site.state_dir}: cannot be read ({error.strerror}); check its permissions") from None


def is_journal(path: Path) -> bool:
    if path.suffix in (".sqlite", ".db"):
        return True
    try:
        if not path.is_file():  # a pipe must not be read from
            return False
        with path.open("rb") as file:
            return file.read(16) == b"SQLite format 3\0"
    except OSError:
        return False


@contextmanager
def open_history(path: Path) -> Iterator[JournalReader]:
    with open_to_read(path) as db:
        yield JournalReader(db)


@contextmanager
def open_to_read(path: Path) -> Iterator[sqlite3.Connection]:
    """Raises InputError, also for damage that shows only while reading."""
    try:
        if not path.is_file():
            mend = "`gridkeel run` writes one; if it is elsewhere, give --state-dir or the journal file itself"
            raise InputError(f"{path}: there is no journal here; {mend}")
        # Even a read-only connection would leave a write-ahead log beside a journal at rest.
        mode = "mode=ro" if Path(f"{path.resolve()}-wal").exists() else "immutable=1"
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?{mode}", uri=True)) as db:
            db.text_factory = lenient_text
            db.execute("BEGIN")
            if format_of(db, path) < 1:
                raise InputError(f"{path}: is not a Gridkeel journal; give the .sqlite file in the site's state_dir")
            yield db
    except (sqlite3.Error, OSError, ValueError) as error:
        problem = str(error).splitlines()[0]
        raise InputError(f"{path}: cannot be read ({problem}); check its permissions, or use a backup") from None
