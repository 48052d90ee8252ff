"""Which rows of the journal are old enough to be deleted.

Age is counted in days on which the daemon ran, not by the clock. So a clock that jumps years ahead ages the journal
by one day, and a journal that was migrated or restored loses nothing at once.
"""

import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from zoneinfo import ZoneInfo

from controller.domain.clock import DAY_S, SLOT_S
from controller.journal.store import UNREPORTED
from controller.site.journal import JournalTable

ROWS = 200
"""The most that one statement deletes, so that an order never waits long behind it."""
_MONTH_S = 31 * DAY_S

Period = tuple[float, float]
Deletion = tuple[str, Period]
"""A statement, and the period in which to repeat it until it deletes nothing."""

_COMMITMENTS = f"""DELETE FROM commitments WHERE (kind, id) IN (
    SELECT kind, id FROM commitments GROUP BY kind, id
    HAVING min(start_s - ramp_s / 2) >= ? AND max(max(end_s + ramp_s / 2, received_s)) < ? LIMIT {ROWS})"""
# An order that outlived its report would be reported again.
_DELIVERIES = f"""DELETE FROM deliveries WHERE rowid IN (
    SELECT rowid FROM deliveries d WHERE made_s >= ? AND made_s < ? AND is_sent
    AND NOT EXISTS (SELECT 1 FROM commitments c WHERE (c.kind, c.id) = ('order', d.id)) LIMIT {ROWS})"""
_BY_START = ("baselines", "offers", "quarters", "observations", "scores", "records", "base_cases")


def deletions(
    db: sqlite3.Connection, rules: JournalTable, now_s: float, zone: ZoneInfo, is_settled: Callable[[str], bool]
) -> list[Deletion]:
    """Counts today as a day of running, and returns what is to go. `is_settled` is asked about months, as 2026-03."""
    with db:
        db.execute("INSERT OR IGNORE INTO days VALUES (?)", (now_s // DAY_S * DAY_S,))

    def cutoff_s(days: int) -> float:
        query = "SELECT start_s FROM days WHERE start_s <= ? ORDER BY start_s DESC LIMIT 1 OFFSET ?"
        row = db.execute(query, (now_s, days)).fetchone()
        return float(row[0]) if row else -math.inf

    history_s = cutoff_s(rules.history_days)
    orders = list(_orders(db))
    held = [period for period, is_open in orders if is_open or period[1] >= history_s]
    held += _unsettled(db, history_s, zone, is_settled)
    history = [_COMMITMENTS, _DELIVERIES, *(_delete_oldest(table, "start_s") for table in _BY_START)]
    measurements = _delete_oldest("measurements", "end_s")
    # Statements, the time before which they delete, and the periods that they must spare.
    due: list[tuple[list[str], float, list[Period]]] = [
        ([_delete_oldest("plans", "made_s")], cutoff_s(rules.plans_days), []),
        ([_delete_oldest("seconds", "second")], cutoff_s(rules.seconds_days), []),
        ([*history, measurements], history_s, held),
        ([measurements], cutoff_s(rules.measurements_days), [period for period, _ in orders]),
    ]
    return [(text, gap) for texts, until_s, kept in due for text in texts for gap in _gaps(kept, until_s)]


def _delete_oldest(table: str, column: str) -> str:
    chosen = f"SELECT {column} FROM {table} WHERE {column} >= ? AND {column} < ? LIMIT {ROWS}"
    return f"DELETE FROM {table} WHERE {column} IN ({chosen})"


def _orders(db: sqlite3.Connection) -> Iterator[tuple[Period, bool]]:
    """Each order with the margin that its plot shows, and whether its report is still owed."""
    query = f"""SELECT min(start_s - ramp_s / 2), max(max(end_s + ramp_s / 2, received_s + 0)), max({UNREPORTED})
                FROM commitments c WHERE kind = 'order' AND status != 'rejected' GROUP BY id"""
    for first_s, last_s, is_open in db.execute(query):
        margin_s = (last_s - first_s) / 10 + SLOT_S
        yield (first_s - margin_s, last_s + margin_s), bool(is_open)


def _unsettled(
    db: sqlite3.Connection, until_s: float, zone: ZoneInfo, is_settled: Callable[[str], bool]
) -> list[Period]:
    """The months that are not settled yet, with two days on each side for what crosses a month's edge."""
    months: dict[str, Period] = {}
    for (start_s,) in db.execute("SELECT start_s FROM records WHERE start_s < ?", (until_s + _MONTH_S + 3 * DAY_S,)):
        first = datetime.fromtimestamp(start_s, zone).replace(day=1, hour=0, minute=0)
        months[f"{first:%Y-%m}"] = first.timestamp() - 2 * DAY_S, first.timestamp() + (_MONTH_S + 2 * DAY_S)
    return [period for month, period in months.items() if not is_settled(month)]


def _gaps(kept: Iterable[Period], until_s: float) -> Iterator[Period]:
    """The time before `until_s` that lies in none of `kept`."""
    from_s = -math.inf
    for first_s, last_s in sorted([*kept, (until_s, math.inf)]):
        if from_s < first_s:
            yield from_s, first_s
        from_s = max(from_s, last_s)
