"""Retention, a disk that fails, and backups."""

import hashlib
import sqlite3
from contextlib import closing
from functools import partial
from itertools import pairwise
from threading import Event
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import pytest

from controller.domain.commitments import Commitment
from controller.journal import backlog
from controller.journal.backup import back_up
from controller.journal.journal import Journal
from controller.journal.pruner import Pruner
from controller.journal.retention import deletions
from controller.journal.schema import MIGRATIONS
from controller.journal.store import Store
from controller.journal.writer import JournalWriter
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.metering import Interval
from controller.site.journal import JournalTable
from drivers.common.errors import InputError
from simulators.closed_loop import ClosedLoop
from tests.kit import T0, battery, order, site

DAY = 86400


def accepted(id, day=0):
    return Commitment(order("up", 1, day * DAY, day * DAY + 900, id=id), T0 + day * DAY, "accepted", 1)


def measure(store, *days):
    store.save_measurements([Interval(T0 + d * DAY, T0 + d * DAY + 60, 1, {}, {}) for d in days], {})


def column(db, query):
    return [value for (value,) in db.execute(query)]


def days_in(store, table, name):
    return [round((s - T0) / DAY, 1) for s in column(store.db, f"SELECT {name} FROM {table} ORDER BY 1")]


def has_run(store, days):
    with store.db:
        store.db.executemany("REPLACE INTO days VALUES (?)", [(T0 - DAY / 2 + day * DAY,) for day in range(days)])


def prune(store, day, is_settled=lambda month: True):
    for deletion in deletions(store.db, JournalTable(), T0 + day * DAY, ZoneInfo("UTC"), is_settled):
        while store.db.execute(*deletion).rowcount:
            pass
    store.db.commit()


def settle(journal):
    return journal.try_once(lambda store: None).result()


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "j.sqlite")) as store:
        yield store


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "j.sqlite", T0)) as journal:
        yield journal


def test_each_kind_of_row_is_kept_for_its_own_time_and_an_owed_report_for_longer(store):
    for id, day in [("old", 10), ("owed", 20), ("unsent", 30), ("recent", 100)]:
        store.save_commitment(accepted(id, day))
        store.save_baseline([BaselineSlot(int(T0 + day * DAY), 1, {})])
        measure(store, day, day + 0.2)
        if id != "owed":
            store.save_delivery(id, 1, T0 + day * DAY + 901, b"{}")
        if id != "unsent":
            store.mark_sent(id, 1)
    measure(store, 564, 565)
    for day in (585, 586):
        store.save_plan(T0 + day * DAY, b"{}")
    has_run(store, 600)
    prune(store, 600)
    assert column(store.db, "SELECT id FROM commitments ORDER BY start_s") == ["owed", "recent"]
    assert column(store.db, "SELECT id FROM deliveries ORDER BY made_s") == ["unsent", "recent"]
    assert days_in(store, "baselines", "start_s") == [20, 100]
    assert days_in(store, "measurements", "start_s") == [20, 100, 565]
    assert days_in(store, "plans", "made_s") == [586]


def test_month_is_kept_until_it_is_settled(store):
    for day in (10, 40):  # in March and in April
        store.db.execute("INSERT INTO records VALUES (?, 900, '{}', '', '', '', '')", (T0 + day * DAY,))
        store.save_baseline([BaselineSlot(int(T0 + day * DAY), 1, {})])
    has_run(store, 700)
    prune(store, 700, lambda month: month == "2026-03")
    assert days_in(store, "records", "start_s") == days_in(store, "baselines", "start_s") == [40]


def test_clock_that_jumps_years_ages_the_journal_by_a_day(store):
    measure(store, 4, 5, 39)
    has_run(store, 40)
    for day in (-20000, 3650, 3650, 40):
        prune(store, day)
    assert days_in(store, "measurements", "start_s") == [5, 39]


def test_format_1_is_as_released_and_its_first_pruning_takes_nothing(tmp_path):
    assert hashlib.sha256(MIGRATIONS[0].encode()).hexdigest()[:16] == "58cb2944f357b451"
    with closing(sqlite3.connect(tmp_path / "old")) as old:
        old.executescript(f"""{MIGRATIONS[0]} PRAGMA user_version = 1; INSERT INTO plans VALUES ({T0}, '{{}}');
            INSERT INTO measurements VALUES ({T0 + 60}, {T0}, 1, '{{}}', '{{}}');""")
    prune(store := Store(tmp_path / "old"), 2000)
    assert days_in(store, "plans", "made_s") == days_in(store, "measurements", "start_s") == [0]


def test_pruner_goes_in_small_steps_and_freed_pages_are_used_again(journal):
    store, clock = journal.store, SimpleNamespace(now=lambda: T0 + 50 * DAY, monotonic=lambda: 0)
    measure(store, *(n / 1440 for n in range(1000)))
    has_run(store, 50)
    pages, pruner, counts = column(store.db, "PRAGMA page_count"), Pruner(site({}), journal, clock), []
    clock.monotonic = lambda: 600
    for _ in range(7):
        pruner.after_tick()
        settle(journal)
        counts += column(store.db, "SELECT count(*) FROM measurements")
    assert counts == [1000, 800, 600, 400, 200, 0, 0]
    measure(store, *(50 + n / 1440 for n in range(1000)))
    assert column(store.db, "PRAGMA page_count") == pages


@pytest.mark.parametrize(
    ("fail", "mend", "fault"),
    [("max_page_count = 1", "max_page_count = 99999", "full"), ("query_only = 1", "query_only = 0", "readonly")],
)
def test_writes_wait_for_the_disk_within_a_limit_and_a_report_is_not_crowded_out(journal, fail, mend, fault):
    db = journal.store.db
    db.execute(f"PRAGMA {fail}")
    journal.write(lambda store: store.save_delivery("o", 1, T0, b" " * 9000), is_vital=True)
    journal.write(lambda store: store.mark_sent("o", 1), is_vital=True)
    for number in range(backlog.ORDINARY + 7):
        journal.write(partial(Store.save_plan, made_s=number, document=b"{}"))
    assert not journal.try_once(partial(Store.save_commitment, c=accepted("refused"))).result()
    assert fault in journal.fault
    db.execute(f"PRAGMA {mend}")
    assert settle(journal)
    assert (journal.fault, journal.dropped) == (None, 7)
    assert column(db, "SELECT is_sent FROM deliveries") == [1]
    assert column(db, "SELECT made_s FROM plans") == list(range(7, backlog.ORDINARY + 7))
    assert column(db, "SELECT id FROM commitments") == []


def test_writes_do_not_pile_up_behind_a_disk_that_hangs(journal):
    answers = Event()
    for _ in range(2100):
        journal.write(lambda store: answers.wait())
    answers.set()
    assert journal.dropped == 100


@pytest.mark.parametrize("kept_bytes", [0, 5000, None])
def test_damage_while_running_sets_the_file_aside_and_the_open_order_is_saved_again(journal, kept_bytes):
    loop = ClosedLoop(site({"b": battery()}), T0)
    writer, answer = JournalWriter(loop.engine, journal), loop.send(order("up", 1, 0, 900), replans=False)
    writer.save_baseline()
    journal.write(partial(Store.save_commitment, c=answer))
    journal.write(lambda store: store.save_note("b", "as found")).result()
    journal.store.db.executescript("PRAGMA wal_checkpoint(TRUNCATE); PRAGMA shrink_memory")
    settle(journal)
    whole = journal.path.read_bytes()
    damaged = whole[:4096] + b"\x07" * (len(whole) - 4096) if kept_bytes is None else whole[:kept_bytes]
    journal.path.write_bytes(damaged)
    loop.run_until(T0 + 5)
    for _ in range(2):
        writer.after_tick(T0 + 5)
        assert settle(journal)
    assert journal.set_aside.read_bytes() == damaged
    restored = Store(journal.path).restore(T0 + 5)
    assert (restored.position.commitments, restored.notes) == ([answer], {"b": "as found"})
    assert restored.position.baseline[0].start_s == T0
    assert sum(i.end_s - i.start_s for i in restored.position.intervals) == 5


def test_saves_are_rare_at_rest_and_frequent_in_an_order():
    loop, saved_s = ClosedLoop(site({"b": battery()}), T0), []
    loop.send(order("up", 1, 400, 800), replans=False)
    journal = SimpleNamespace(set_aside=None, dropped=0, fault=None, write=lambda *_, **__: saved_s.append(second))
    writer = JournalWriter(loop.engine, journal)
    for second in range(800):
        writer.after_tick(T0 + second)
    assert [s for s in saved_s if s < 390] == [0, 300]
    assert {b - a for a, b in pairwise(saved_s) if 400 <= a < 455} == {2}
    assert {b - a for a, b in pairwise(saved_s) if a >= 700} == {10}


def test_backup_holds_what_is_committed_beside_a_writer_and_replaces_nothing_unasked(store, tmp_path):
    path, copy = tmp_path / "j.sqlite", tmp_path / "copy"
    store.save_commitment(accepted("o"))
    store.db.execute("DELETE FROM commitments")  # and not committed
    assert back_up(path, copy).rows["commitments"] == 1
    store.db.commit()
    for target, problem in [(copy, "--force"), (tmp_path, "plain file"), (tmp_path / "no/copy", "check its folder")]:
        with pytest.raises(InputError, match=problem):
            back_up(path, target)
    with pytest.raises(InputError, match="journal itself"):
        back_up(path, path, overwrites=True)
    with closing(Store(copy)) as restored:
        assert restored.restore(T0).position.commitments == [accepted("o")]
    assert back_up(path, copy, overwrites=True).rows["commitments"] == 0


def test_damaged_journal_does_not_replace_a_good_backup(tmp_path):
    Store(path := tmp_path / "j.sqlite").close()
    path.write_bytes(path.read_bytes()[:-4096] + b"\x07" * 4096)
    (copy := tmp_path / "copy").write_text("good")
    with pytest.raises(InputError, match=r"j\.sqlite: "):
        back_up(path, copy, overwrites=True)
    assert (copy.read_text(), sorted(tmp_path.iterdir())) == ("good", [copy, path])
