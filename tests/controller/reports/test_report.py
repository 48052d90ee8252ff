"""`gridkeel report` on journals written by hand."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from datetime import datetime

import pytest
from pytest import approx

from controller.cli.report import report
from controller.domain.clock import Clock
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot, ProductOffer
from controller.journal.schema import MIGRATIONS
from controller.journal.store import Store
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval
from drivers.common.errors import InputError
from tests.kit import T0, award, order

DAY, NOON = "2026-03-03", int(T0)
CONTRACT = Contract("Europe/Helsinki", "SEK", "schedule", 0.1, (), 25.0, 2.0, {"battery": "ann", "tank": "bo"})
SITE = '[site]\nid = "home"\ntimezone = "Europe/Oslo"\ncurrency = "NOK"\n'


def accept(store, request, price=None):
    store.save_commitment(
        Commitment(replace(request, price=price), request.first_s - 150, "accepted", request.power_kw)
    )


def fill(store, id="o", unseen=(0, 0)):
    """4 kW up for the half-hour after noon UTC: 3 from the battery, 0.8 from the tank and 0.2 by luck."""
    accept(store, award("up", 4, 0, 3600), 50)
    accept(store, order("up", 4, 0, 1800, id=id), 200)
    store.save_baseline(BaselineSlot(NOON + s, 5, {"battery": 0, "tank": 2}) for s in (0, 900))
    seen = [NOON + s for s in range(0, 1800, 10) if not unseen[0] <= s < unseen[1]]
    store.save_measurements([Interval(s, s + 10, 1, {"battery": -3, "tank": 1.2}, {}) for s in seen], {})


@pytest.fixture
def store(tmp_path):
    """Left open, as a running daemon's is."""
    with closing(Store(tmp_path / "home.sqlite")) as store:
        store.save_contract(T0 - 1e6, CONTRACT)
        yield store


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    def run(first=DAY, last=DAY, source="home.sqlite", now_s=T0 + 1e8, as_json=True, **flags):
        monkeypatch.setattr(Clock, "now", lambda _: now_s)
        report(tmp_path / source, first, last, as_json=as_json, **flags)
        text = capsys.readouterr().out
        return json.loads(text) if as_json else text

    return run


def called(result):
    return [quarter for quarter in result["quarters"] if quarter["result"]]


def test_the_journal_alone_gives_delivery_income_and_each_part(store, run):
    fill(store)
    store.save_offers(OfferSlot(NOON + s, 5, ProductOffer(kw), ProductOffer()) for s, kw in ((0, 6), (2700, 1)))
    result = run()
    keys = "offered_kw_h", "awarded_kw_h", "delivered_kwh", "capacity_income", "energy_income", "penalties"
    assert [result["total"][key] for key in keys] == approx([1.75, 4, 2, 0.2, 0.4, 2 * 0.05 * 3 / 4])
    assert (result["currency"], result["total"]["net_income"]) == ("SEK", approx(0.525))
    assert [(q["start"][11:], q["offered_kw"], q["result"]) for q in called(result)] == [
        ("14:00:00+02:00", 6, "passed"),
        ("14:15:00+02:00", None, "passed"),
    ]
    assert {name: part["up_kwh"] for name, part in result["members"].items()} == approx({"ann": 1.5, "bo": 0.4})
    assert (result["devices"]["battery"]["share"], result["rest"]["up_kwh"]) == approx((0.75, 0.1))
    assert (result["orders"][0]["full_after_s"], result["orders"][0]["rms_error_kw"]) == (150, 0)


def test_a_gap_is_a_gap_in_every_form(store, run, tmp_path):
    fill(store, unseen=(900, 1800))
    text = run(as_json=False, csv=tmp_path / "r.csv", html=tmp_path / "r.html")
    assert re.search(r"14:15 +up +gap +– +4.00 +1.000 +gap +900 ", text)
    rows = [row for row in csv.DictReader((tmp_path / "r.csv").read_text().splitlines()) if row["result"] == "gap"]
    assert [(r["delivered_kwh"], r["gap_s"], r["energy_income"], r["penalties"]) for r in rows] == [
        ("0.0", "900.0", "0.0", "1.25")
    ]
    plots = re.findall(r'<script type="application/json">(.*?)</script>', (tmp_path / "r.html").read_text())
    traces, layout = json.loads(plots[-1])
    metered = next(trace for trace in traces if trace["name"] == "Metered")
    assert set(metered["y"]) == {1, None}
    assert metered["y"].count(1) * metered["dx"] == approx(900_000, abs=metered["dx"])
    assert [(shape["x0"][11:16], shape["x1"][11:16]) for shape in layout["shapes"]] == [("14:15", "14:30")]


def test_an_order_still_running_counts_as_far_as_it_has_come(store, run):
    fill(store, unseen=(1200, 1800))
    result = run(now_s=T0 + 1202)
    assert [quarter["result"] for quarter in called(result)] == ["passed", "running"]
    assert [result["orders"][0][key] for key in ("result", "gap_s", "ordered_kwh")] == ["running", 0, approx(4 / 3)]
    assert result["total"]["penalties"] == 0
    assert run(now_s=T0 + 1500)["orders"][0]["gap_s"] == 300  # by now the daemon must have stopped


def test_a_change_of_settings_holds_from_its_own_time(store, run):
    fill(store, unseen=(0, 1800))
    store.save_contract(T0 + 900, replace(CONTRACT, failed_order_penalty=10))
    assert [quarter["penalties"] for quarter in called(run())] == approx([25 * 0.05, 10 * 0.05])


def test_what_has_no_price_is_not_zero(store, run):
    accept(store, award("down", 2, 0, 900))
    assert (run()["total"]["capacity_income"], run()["total"]["net_income"]) == (None, None)
    store.save_offers([OfferSlot(NOON, 0, ProductOffer(), ProductOffer(2, 0.1))])
    assert "≈0.050" in run(as_json=False)


@pytest.mark.parametrize(("day", "quarters"), [("2026-03-29", 92), ("2026-10-25", 100), (DAY, 96)])
def test_days_are_the_sites_own(store, run, day, quarters):
    starts = [datetime.fromisoformat(q["start"]) for q in run(day, day)["quarters"] if q["direction"] == "up"]
    assert (len(set(starts)), {str(start.date()) for start in starts}) == (quarters, {day})
    assert "Nothing was offered" in run(day, day, as_json=False)


def test_an_order_across_midnight_is_split_between_the_days(store, run):
    accept(store, order("up", 4, 10 * 3600 - 900, 10 * 3600 + 1800))
    assert [run(day, day)["total"]["ordered_kwh"] for day in (DAY, "2026-03-04")] == approx([1, 2])


def test_a_format_1_journal_is_read_with_the_site_file_and_left_as_it_was(run, tmp_path):
    (folder := tmp_path / "old #1").mkdir()
    with closing(sqlite3.connect(folder / "home.sqlite")) as db:
        db.executescript(f"PRAGMA journal_mode = WAL; {MIGRATIONS[0]} PRAGMA user_version = 1;")
        row = "order", "o", 1, "up", 4, T0, T0 + 900, 0, 100, T0, "accepted", 4, None
        db.execute(f"INSERT INTO commitments VALUES ({','.join('?' * 13)})", row)
        db.execute("INSERT INTO baselines VALUES (?, 5, '{}')", (NOON,))
        db.execute("INSERT INTO measurements VALUES (?, ?, 1, '{}', '{}')", (T0 + 900, T0))
        db.commit()
    (tmp_path / "site.toml").write_text(SITE)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(source="site.toml", state_dir=folder)
    assert (result["currency"], result["total"]["energy_income"]) == ("NOK", approx(0.1))
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_id_stays_text(store, run, tmp_path):
    fill(store, id="=1+1;@x</script><img src=x>\x1b[2J")
    assert "\x1b" not in run(as_json=False, csv=tmp_path / "r.csv", html=tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "<img src=x>" not in page and "&lt;img src=x&gt;" in page
    assert ",'=1+1;'@x<" in (tmp_path / "r.csv").read_text()


def test_bad_input_is_named(store, run, tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    (tmp_path / "junk.sqlite").write_text("no database" * 99)
    for flags, message in [
        ({"source": "site.toml"}, "there is no journal"),
        ({"source": "junk.sqlite"}, "junk.sqlite: cannot be read"),
        ({"last": "2026-03-02"}, "--to"),
        ({"csv": tmp_path / "home.sqlite"}, "--csv"),
    ]:
        with pytest.raises(InputError, match=message):
            run(**flags)
    assert not (tmp_path / "state").exists()
