import sqlite3

import pytest

from controller.assets.catalogue import assets_of
from controller.assets.ev.state import Car, ChargerState
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot, ProductOffer
from controller.journal.history import JournalReader
from controller.journal.journal import Journal, journal_path
from controller.journal.schema import MIGRATIONS
from controller.journal.store import Store
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.book import CommitmentBook
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.past_power import QuarterMean
from controller.site.charger import ChargingSession
from drivers.common.errors import InputError
from tests.kit import T0, award, charger, order, site


def accepted(request, received_s=T0):
    return Commitment(request, received_s, "accepted", request.power_kw)


def open_ids(store, now_s):
    records = store.restore(now_s).position
    return [o.latest.request.id for o in CommitmentBook(records.commitments, records.reported).open_orders()]


def test_everything_that_a_restart_needs_comes_back(tmp_path):
    store = Store(tmp_path / "j.sqlite")
    partial = Commitment(order("up", 9, 0, 900, ramp_s=60), T0, "partial", 4.5, "no more")
    commitments = [partial, accepted(award("down", 2, 0, 3600))]
    slot, interval = (
        BaselineSlot(int(T0), 1.5, {"b": 0.5}),
        Interval(T0, T0 + 1, -3.0, {"b": -4.0}, {"b": 0.5}),
    )
    states = {"car": ChargerState(T0, 4.1, 7.0, session=ChargingSession(T0, T0 + 9, 14.0), car=Car(100.0))}
    for commitment in commitments:
        store.save_commitment(commitment)
    store.save_baseline([slot])
    store.save_measurements([interval], states)
    store.close()

    store = Store(tmp_path / "j.sqlite")
    restored = store.restore(T0 + 60)
    assert set(restored.position.commitments) == set(commitments)
    assert (restored.position.baseline, restored.position.intervals) == ([slot], [interval])
    assert store.states_of(restored.states, assets_of(site({"car": charger("13:00", "15:00", 10)}))) == states


def test_order_stays_open_until_it_is_reported_however_long_the_daemon_was_down(tmp_path):
    store, much_later_s = Store(tmp_path / "j.sqlite"), T0 + 30 * 86400
    store.save_commitment(accepted(order("up", 1, 0, 900)))
    store.save_commitment(accepted(order("up", 1, 600, 900, id="dropped")))
    store.save_commitment(accepted(order("up", 0, 600, 900, id="dropped", revision=2), T0 + 1))
    assert open_ids(store, much_later_s) == ["o"]
    store.save_delivery("o", 1, T0 + 901, b"{}")
    assert open_ids(store, much_later_s) == []
    assert "o" not in open_ids(store, T0 + 1000)


def test_report_is_kept_until_the_broker_has_it(tmp_path):
    store = Store(tmp_path / "j.sqlite")
    store.save_delivery("o", 1, T0, b"{}")
    assert store.restore(T0).unsent == [("o", 1, b"{}")]
    store.mark_sent("o", 1)
    assert store.restore(T0).unsent == []


def test_journal_of_a_later_version_is_refused(tmp_path):
    sqlite3.connect(tmp_path / "j.sqlite").execute("PRAGMA user_version = 99")
    with pytest.raises(InputError, match="has format 99"):
        Store(tmp_path / "j.sqlite")


@pytest.mark.parametrize(
    "damage", [lambda b: b"not a database" * 100, lambda b: b[:5000], lambda b: b[:4096] + b"\x07" * (len(b) - 4096)]
)
def test_damaged_journal_is_set_aside_whole_and_a_new_one_begun(tmp_path, damage):
    Store(path := tmp_path / "j.sqlite").close()
    path.write_bytes(damaged := damage(path.read_bytes()))
    journal = Journal(path, T0)
    assert journal.set_aside.read_bytes() == damaged
    assert journal.write(lambda store: store.mark_sent("o", 1)).result()


def test_second_daemon_on_the_same_site_is_refused(tmp_path):
    first = Journal(tmp_path / "j.sqlite", T0)
    with pytest.raises(InputError, match="another daemon"):
        Journal(tmp_path / "j.sqlite", T0)
    first.close()
    Journal(tmp_path / "j.sqlite", T0).close()


def test_site_in_a_read_only_folder_keeps_its_journal_in_the_users_own(tmp_path, monkeypatch):
    (folder := tmp_path / "sites").mkdir(0o555)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "own"))
    path = journal_path(site({}, limits={"state_dir": str(folder / "state")}))
    assert path == tmp_path / "own/gridkeel/test.sqlite"


def test_journal_of_format_1_keeps_all_that_it_held_and_gains_quarter_hour_means(tmp_path):
    old = sqlite3.connect(path := tmp_path / "j.sqlite")
    old.executescript(f"{MIGRATIONS[0]} PRAGMA user_version = 1;")
    old.execute(
        "INSERT INTO commitments VALUES ('order', 'o', 1, 'up', 2, ?, ?, 0, NULL, ?, 'accepted', 2, NULL)",
        (T0, T0 + 900, T0),
    )
    old.execute("INSERT INTO baselines VALUES (?, 1.5, '{}')", (T0,))
    measured = [(T0 + 300, T0, 4, '{"b":1}'), (T0 + 900, T0 + 300, 1, '{"b":4}'), (T0 + 960, T0 + 900, 7, "{}")]
    old.executemany("INSERT INTO measurements VALUES (?, ?, ?, ?, '{}')", measured)
    old.commit()
    old.close()

    store = Store(path)
    records, (quarters, ordered_s) = store.restore(T0 + 1000).position, store.restore_past(T0 + 1000)
    assert records.commitments == [accepted(order("up", 2, 0, 900))]
    assert (records.baseline[0].grid_kw, len(records.intervals)) == (1.5, 3)
    assert list(quarters) == [QuarterMean(T0, 900, 2, {"b": 3}), QuarterMean(T0 + 900, 60, 7, {})]
    assert list(ordered_s) == [(T0, T0 + 900)]


def test_offer_comes_back_after_a_restart(tmp_path):
    slots = [OfferSlot(int(T0) + 900 * n, 1.0, ProductOffer(2.0, 0.01, None), ProductOffer()) for n in range(3)]
    (store := Store(tmp_path / "j.sqlite")).save_offers(slots)
    assert store.restore(T0 + 1000).position.offers == slots[1:]


def test_id_that_is_used_again_does_not_erase_the_earlier_order(tmp_path):
    store, week_s = Store(tmp_path / "j.sqlite"), 7 * 86400
    store.save_commitment(accepted(order("up", 1, 0, 900, revision=3)))
    store.save_delivery("o", 3, T0 + 901, b"{}")
    store.save_commitment(again := accepted(order("up", 2, week_s, week_s + 900), T0 + week_s))
    assert store.restore(T0 + week_s).position.commitments == [again]
    assert [c.power_kw for c in store.restore(T0).position.commitments] == [2, 1]


def test_journal_of_format_2_keeps_its_offers_and_takes_bids(tmp_path):
    old = sqlite3.connect(path := tmp_path / "site.sqlite")
    old.executescript(f"""{MIGRATIONS[0]} {MIGRATIONS[1]} PRAGMA user_version = 2;
        INSERT INTO offers VALUES ({T0}, 1, 2, 0.01, 0.06, 3, NULL, NULL, '{{"ffr": [4, 0.02, null]}}');""")
    offered = OfferSlot(int(T0), 1, ProductOffer(2, 0.01, 0.06), ProductOffer(3), {"ffr": ProductOffer(4, 0.02)})
    assert JournalReader(old).offers(T0, T0 + 900) == {T0: offered}
    old.close()
    bid = OfferSlot(
        int(T0 + 900), 1, ProductOffer(2, 0.01, 0.06, 0.003, 4.5, 0.21), ProductOffer(3, None, None, 0.003, 0.0, -0.04)
    )
    journal = Journal(path, T0)
    journal.store.save_offers([bid])
    journal.close()
    journal = Journal(path, T0)
    assert journal.restored.position.offers == [offered, bid]
    journal.close()
