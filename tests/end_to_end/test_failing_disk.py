"""The daemon while its journal cannot be written."""

from pytest import approx

from tests.end_to_end.test_daemon import ask, report, rows, running, until
from tests.kit import T0, message


async def test_order_goes_on_and_its_cancellation_and_report_are_saved_once_the_disk_is_back(tmp_path):
    async with running(tmp_path) as home, home.daemon() as daemon:
        assert (await ask(home, message("up", 3, 0, 600)))["status"] == "accepted"
        await daemon.journal.written(lambda store: store.db.execute("PRAGMA query_only = 1"))
        await until(home, 20)
        assert home.world.grid_kw == approx(-2, abs=0.05)
        assert "readonly" in daemon.reporter.status.problems[0]
        assert (await ask(home, message("up", 0, 0, 600, revision=2)))["status"] == "accepted"
        await until(home, 26)
        await report(home)
        assert rows(tmp_path, "SELECT power_kw FROM commitments") == [(3,)]
        daemon.journal.store.db.execute("PRAGMA query_only = 0")
    assert rows(tmp_path, "SELECT power_kw FROM commitments ORDER BY revision") == [(3,), (0,)]
    assert rows(tmp_path, "SELECT id FROM deliveries") == [("o",)]
    first_s, last_s, seen_s = rows(tmp_path, "SELECT min(start_s), max(end_s), sum(end_s - start_s) FROM measurements")[
        0
    ]
    assert (first_s - T0, seen_s) == approx((0, last_s - first_s), abs=0.01)
    assert last_s - T0 > 22  # the cancellation came at 20 s
