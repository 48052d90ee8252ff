"""Reads a journal of any released format, beside a running daemon too. It never creates or changes one."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import groupby, takewhile
from operator import itemgetter
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from controller.clock import SLOT_S, slot_of
from controller.frequency.score import LotSecond, Second
from controller.journal.journal import journal_path
from controller.journal.schema import PACKED, format_of
from controller.journal.store import BaseCases, commitment_of, offer_of
from controller.reserves.baseline import BaselineSlot
from controller.reserves.commitments import Commitment
from controller.reserves.contract import Contract
from controller.reserves.metering import Interval
from controller.reserves.offers import OfferSlot
from controller.reserves.performance import Score, Scores
from controller.series.model import Array, Steps
from controller.site.model import Site
from drivers.errors import InputError


class History:
    """One unchanging view of a journal."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}

    def contracts(self) -> dict[float, Contract]:
        """By when each came into force, oldest first. Format 1 has none."""
        if "contracts" not in self._tables:
            return {}
        rows = self._db.execute("SELECT from_s, document FROM contracts ORDER BY from_s")
        return {from_s: TypeAdapter(Contract).validate_json(document) for from_s, document in rows}

    def commitments(self, from_s: float, to_s: float) -> list[Commitment]:
        """Every revision of each order and award of which one reaches into this time."""
        rows = self._db.execute(
            """SELECT * FROM commitments WHERE (kind, id) IN (
                SELECT kind, id FROM commitments WHERE end_s + ramp_s / 2 > ? AND start_s - ramp_s / 2 < ?)""",
            (from_s, to_s),
        )
        return list(map(commitment_of, rows))

    def offers(self, from_s: float, to_s: float) -> dict[int, OfferSlot]:
        if "offers" not in self._tables:
            return {}
        rows = self._db.execute("SELECT * FROM offers WHERE start_s >= ? AND start_s < ?", (from_s, to_s))
        return {r[0]: offer_of(r) for r in rows}

    def baseline(self, from_s: float, to_s: float) -> dict[int, BaselineSlot]:
        rows = self._db.execute("SELECT * FROM baselines WHERE start_s >= ? AND start_s < ?", (from_s, to_s))
        return {r[0]: BaselineSlot(r[0], r[1], json.loads(r[2])) for r in rows}

    def intervals(self, from_s: float, to_s: float) -> list[Interval]:
        """Powers only, without levels, and net of the frequency response."""
        response = "response_kw" if "seconds" in self._tables else "'{}'"
        query = (
            f"SELECT start_s, end_s, grid_kw, device_kw, {response} FROM measurements WHERE end_s > ? ORDER BY end_s"
        )
        with closing(self._db.execute(query, (from_s,))) as rows:
            return [
                Interval(r[0], r[1], r[2], json.loads(r[3]), {}, json.loads(r[4])).net()
                for r in takewhile(lambda r: r[0] < to_s, rows)
            ]

    def scores(self, from_s: float, to_s: float) -> Scores:
        if "scores" not in self._tables:
            return {}
        query = "SELECT start_s, lot, seen_s, score_s FROM scores WHERE start_s >= ? AND start_s < ?"
        return {(r[0], r[1]): Score(r[2], r[3]) for r in self._db.execute(query, (from_s, to_s))}

    def seconds(self, from_s: float, to_s: float) -> Iterator[Second]:
        """Oldest first, and read only as they are asked for."""
        if "seconds" not in self._tables:
            return
        query = """SELECT at_s, frequency_hz, power_kw, baseline_kw, low_kw, high_kw, soc, score, lots
                   FROM seconds WHERE second >= ? AND second < ? ORDER BY second"""
        for r in self._db.execute(query, (from_s, to_s)):
            lots = {name: LotSecond(*values) for name, values in json.loads(r[8]).items()}
            yield Second(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], lots)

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
            for names, same in groupby(rows, itemgetter(1)):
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
        rows = {start_s: json.loads(text) for start_s, text in found}
        starts_s = sorted({*rows, *(start_s + SLOT_S for start_s in rows)})
        quarters, edges_s = [rows.get(start_s, {}) for start_s in starts_s[:-1]], np.array(starts_s, dtype=np.float64)
        names = set[str]().union(*quarters)
        return {name: Steps(edges_s, np.array([row.get(name, np.nan) for row in quarters])) for name in names}

    def base_cases(self, from_s: float, to_s: float) -> BaseCases:
        query = "SELECT * FROM base_cases WHERE start_s >= ? AND start_s < ?"
        rows = self._db.execute(query, (from_s, to_s)) if "base_cases" in self._tables else ()
        return {(start_s, end_s): json.loads(text) for start_s, end_s, text in rows}

    def seen_until_s(self) -> float:
        return float(self._db.execute("SELECT coalesce(max(end_s), 0) FROM measurements").fetchone()[0])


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
def open_history(path: Path) -> Iterator[History]:
    with open_to_read(path) as db:
        yield History(db)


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
            db.execute("BEGIN")
            if format_of(db, path) < 1:
                raise InputError(f"{path}: is not a Gridkeel journal; give the .sqlite file in the site's state_dir")
            yield db
    except (sqlite3.Error, OSError, ValueError) as error:
        problem = str(error).splitlines()[0]
        raise InputError(f"{path}: cannot be read ({problem}); check its permissions, or use a backup") from None
