"""Reads a journal of any released format, beside a running daemon too. It never creates or changes one."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby, takewhile
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

import numpy as np

from controller.community.settlement.records import AccountMean
from controller.control.frequency.score import ResponseSecond
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot
from controller.journal import rows as codec
from controller.journal.journal import journal_path
from controller.journal.rows import Row, RowReader, numbers_by_name
from controller.journal.schema import PACKED, format_of, lenient_text
from controller.journal.store import BaseCases
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.performance import Scores
from controller.series.model import Steps
from controller.site.model import Site
from drivers.common.errors import InputError

T = TypeVar("T")
_STARTS_WITHIN = "WHERE start_s >= ? AND start_s < ?"


class JournalReader:
    """Reads one unchanging view of a journal, for reports and settlement."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self._reader = db, RowReader()
        self._tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}

    def _read_if_present(self, table: str, read: Callable[[Row], T], query: str, *values: float) -> Iterator[T]:
        """For the tables that format 1 lacks."""
        if table in self._tables:
            yield from self._reader.each(table, self._db.execute(query, values), read)

    def notices(self) -> list[str]:
        """A line for each table with rows that could not be read so far."""
        return self._reader.notices()

    def contracts(self) -> dict[float, Contract]:
        """By when each came into force, oldest first."""
        return dict(self._read_if_present("contracts", codec.contract_of, "SELECT * FROM contracts ORDER BY from_s"))

    def commitments(self, from_s: float, to_s: float) -> list[Commitment]:
        """Every revision of each order and award of which one reaches into this time."""
        rows = self._db.execute(
            """SELECT * FROM commitments WHERE (kind, id) IN (
                SELECT kind, id FROM commitments WHERE end_s + ramp_s / 2 > ? AND start_s - ramp_s / 2 < ?)""",
            (from_s, to_s),
        )
        return list(self._reader.each("commitments", rows, codec.commitment_of))

    def offers(self, from_s: float, to_s: float) -> dict[int, OfferSlot]:
        slots = self._read_if_present("offers", codec.offer_of, f"SELECT * FROM offers {_STARTS_WITHIN}", from_s, to_s)
        return {slot.start_s: slot for slot in slots}

    def baseline(self, from_s: float, to_s: float) -> dict[int, BaselineSlot]:
        rows = self._db.execute(f"SELECT * FROM baselines {_STARTS_WITHIN}", (from_s, to_s))
        return {slot.start_s: slot for slot in self._reader.each("baselines", rows, codec.baseline_of)}

    def intervals(self, from_s: float, to_s: float) -> list[Interval]:
        """Net of the frequency response."""
        with closing(self._db.execute("SELECT * FROM measurements WHERE end_s > ? ORDER BY end_s", (from_s,))) as rows:
            found = self._reader.each("measurements", rows, codec.interval_of)
            return [interval.net() for interval in takewhile(lambda interval: interval.start_s < to_s, found)]

    def scores(self, from_s: float, to_s: float) -> Scores:
        query = f"SELECT start_s, lot, seen_s, score_s FROM scores {_STARTS_WITHIN}"
        return dict(self._read_if_present("scores", codec.score_of, query, from_s, to_s))

    def seconds(self, from_s: float, to_s: float) -> Iterator[ResponseSecond]:
        """Oldest first, and read only as they are asked for."""
        query = """SELECT at_s, frequency_hz, power_kw, baseline_kw, low_kw, high_kw, soc, score, lots
                   FROM seconds WHERE second >= ? AND second < ? ORDER BY second"""
        return self._read_if_present("seconds", codec.second_of, query, from_s, to_s)

    def recorded_s(self) -> tuple[int, int]:
        """From the first to the last quarter-hour that is recorded for settlement."""
        query = f"SELECT (SELECT min(start_s) FROM records), (SELECT max(start_s) + {SLOT_S} FROM records)"
        first_s, last_s = self._db.execute(query).fetchone() if "records" in self._tables else (0, 0)
        return first_s or 0, last_s or 0

    def records(self, from_s: int, to_s: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The accounts and the batteries of `QuarterRecord`, with a row for each quarter-hour. NaN is not recorded."""
        accounts = self._unpacked("accounts, account_values", len(AccountMean._fields), from_s, to_s)
        return accounts, self._unpacked("batteries, battery_values", 2, from_s, to_s)  # power and SOC

    def _unpacked(self, columns: str, figures: int, from_s: int, to_s: int) -> dict[str, Array]:
        """`columns` are a list of names, and a blob with `figures` numbers for each name."""
        query = f"SELECT start_s, {columns} FROM records {_STARTS_WITHIN}"
        rows = self._read_if_present("records", partial(_record_of, figures=figures), query, from_s, to_s)
        tables = defaultdict[str, Array](lambda: np.full(((to_s - from_s) // SLOT_S, figures), np.nan))
        for names, same_names in groupby(rows, itemgetter(1)):
            starts_s, _, blobs = zip(*same_names, strict=True)
            slots = (np.array(starts_s) - from_s) // SLOT_S
            values = np.frombuffer(b"".join(blobs), PACKED)
            for index, name in enumerate(names.split()):
                tables[name][slots] = values.reshape(len(slots), -1, figures)[:, index]
        return {name: table.round(5) for name, table in tables.items()}

    def prices(self, from_s: float, to_s: float) -> dict[str, Steps]:
        """As the daemon knew them at the time."""
        query = f"SELECT start_s, prices FROM records {_STARTS_WITHIN}"
        period_s = slot_of(from_s), float(to_s)
        rows = dict(self._read_if_present("records", lambda row: (row[0], numbers_by_name(row[1])), query, *period_s))
        edges_s = sorted({*rows, *(start_s + SLOT_S for start_s in rows)})
        quarters = [rows.get(start_s, {}) for start_s in edges_s[:-1]]
        return {
            name: Steps(np.array(edges_s, dtype=np.float64), np.array([row.get(name, np.nan) for row in quarters]))
            for name in set[str]().union(*quarters)
        }

    def base_cases(self, from_s: float, to_s: float) -> BaseCases:
        query = f"SELECT * FROM base_cases {_STARTS_WITHIN}"
        return dict(self._read_if_present("base_cases", codec.base_case_of, query, from_s, to_s))

    def seen_until_s(self) -> float:
        """The end of the latest measurement. The bound leaves out damaged rows, which hold text or infinity."""
        query = "SELECT coalesce(max(end_s), 0) FROM measurements WHERE end_s < 1e18"
        return float(self._db.execute(query).fetchone()[0])


def _record_of(row: Row, figures: int) -> Row:
    if not isinstance(row[2], bytes) or len(row[2]) != len(row[1].split()) * figures * np.dtype(PACKED).itemsize:
        raise ValueError("its values do not fit its names")
    return row


def site_journal(site: Site, state_dir: Path | None) -> Path:
    """The path of the journal that a daemon with this `--state-dir` keeps."""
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
            advice = "`gridkeel run` writes one; if it is elsewhere, give --state-dir or the journal file itself"
            raise InputError(f"{path}: there is no journal here; {advice}")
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
