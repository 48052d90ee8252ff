"""Frequency products in `gridkeel report`, on journals written by hand."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from zoneinfo import ZoneInfo

import pytest
from pytest import approx

from controller.control.frequency.score import ProductSecond, ResponseSecond
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot, ProductOffer
from controller.markets.reserves.performance import Score, half_hours, tally
from drivers.common.errors import InputError
from tests.controller.reports.test_report import NOON, fill, run, store  # noqa: F401
from tests.kit import T0, award

pytestmark = pytest.mark.usefixtures("store")


def held(product, kw, start_s, end_s, price=None, *, direction=None, at_s=-600, **keys):
    request = award(direction or "up", kw, start_s, end_s, **{"id": product, **keys})
    return Commitment(
        replace(request, product=product, price=price, is_symmetric=not direction), T0 + at_s, "accepted", kw
    )


def seconds(from_s, to_s, score=1.0, products=("fcr-n",)):
    products = dict.fromkeys(products, ProductSecond(2, 0, 60, 0, False))
    return [ResponseSecond(T0 + s, 50, 0, 0, 0, 0, 0.5, score, products) for s in range(from_s, to_s)]


def score_half_hours(awards, logged, zone="UTC", **keys):
    tally(scores := {}, logged)
    return half_hours((NOON, NOON + 7200), ZoneInfo(zone), awards, scores, {}, {}, **keys)


@pytest.mark.parametrize(("score", "factor"), [(0.95, 1), (0.9499, 0.75), (0.75, 0.75), (0.5, 0.5), (0.4999, 0)])
def test_the_factor_steps_as_in_the_british_table(score, factor):
    (half,) = score_half_hours([held("fcr-n", 2, 0, 1800, 30)], seconds(0, 1800, score))
    assert (half.spm, half.factor, half.income) == approx((score, factor, 0.03 * factor))


def test_only_the_awarded_seconds_count_and_those_not_logged_score_nothing():
    first, second = score_half_hours([held("fcr-n", 3, 1200, 2700, 40)], seconds(1200, 2520))
    assert (first.awarded_kw, first.gap_s, first.spm, first.income) == approx((1, 0, 1, 0.02))
    assert (second.awarded_kw, second.gap_s, second.spm, second.income) == approx((1.5, 180, 0.8, 0.03 * 0.75))


def test_a_revision_counts_from_its_arrival_and_keeps_the_price():
    revised = [held("fcr-n", kw, 0, 3600, revision=n, at_s=at_s) for n, kw, at_s in ((2, 4, 900), (3, 0, 2400))]
    rows = score_half_hours([held("fcr-n", 2, 0, 3600, 100), *revised], seconds(0, 2400))
    assert [(r.awarded_kw, r.spm, r.income) for r in rows] == [approx((3, 1, 0.15)), approx((4 / 3, 1, 0.4 / 6))]


def test_awards_that_overlap_add_in_power_and_not_in_time():
    (half,) = score_half_hours(
        [held("fcr-n", 1, 0, 1800, 10), held("fcr-n", 2, 600, 1500, 40, id="b")], seconds(0, 1800)
    )
    assert (half.awarded_kw, half.gap_s, half.spm, half.income) == approx((2, 0, 1, 0.005 + 0.02))


def test_seconds_beyond_the_award_earn_nothing_back():
    (half,) = score_half_hours([held("ffr", 1, 840, 960, 10)], seconds(840, 1000, 0.6, ["ffr"]))
    assert (half.gap_s, half.spm) == approx((0, 0.6))


def test_what_lies_ahead_is_shown_and_not_scored():
    now, later = score_half_hours([held("fcr-n", 2, 0, 3600, 30)], seconds(0, 600), until_s=T0 + 600.4)
    assert (now.awarded_kw, now.gap_s, now.spm, now.income) == approx((2, 0, 1, 0.01), rel=1e-3)
    assert (later.awarded_kw, later.gap_s, later.spm, later.income) == (2, 0, None, 0)


def test_half_hours_are_those_of_the_local_clock():
    rows = score_half_hours([held("fcr-n", 2, 900, 2700)], [], "Asia/Kathmandu")  # 18:00 to 18:30 there
    assert [(r.start_s - NOON, r.awarded_kw) for r in rows] == [(900, 2)]


def test_a_product_that_the_site_file_lacks_keeps_its_recorded_name():
    scores = {(NOON, "mine-down"): Score(900, 900)}
    (half,) = half_hours(
        (NOON, NOON + 900), ZoneInfo("UTC"), [held("mine", 1, 0, 900, direction="down")], scores, {}, {}
    )
    assert (half.product, half.spm) == ("mine-down", 1)


@pytest.fixture
def frequency_store(store):  # noqa: F811
    """FCR-N for an hour with 180 s lost, and FCR-D both ways for half of it, of which only up has a price."""
    store.save_commitment(held("fcr-n", 2, 0, 3600, 30))
    store.save_commitment(held("fcr-d", 1, 0, 1800))
    store.save_offers(
        OfferSlot(NOON + s, 0, ProductOffer(4), ProductOffer(), {"fcr-d-up": ProductOffer(1, 0.02)}) for s in (0, 900)
    )
    store.save_seconds([*seconds(0, 1800, products=["fcr-n", "fcr-d-up", "fcr-d-down"]), *seconds(1980, 3600)])
    return store


@pytest.fixture
def report(run):  # noqa: F811
    return run


def test_the_scores_alone_give_the_income_and_mfrr_stays_apart(frequency_store, report, tmp_path):
    fill(frequency_store)
    result = report()
    assert [result["total"][key] for key in ("awarded_kw_h", "capacity_income", "net_income")] == approx([4, 0.2, 0.6])
    products = {name: (t["income"], t["is_estimate"], t["mean_spm"]) for name, t in result["frequency"]["lots"].items()}
    assert products == {"fcr-n": (0.0525, False, 0.95), "fcr-d-up": (0.01, True, 1), "fcr-d-down": (None, False, 1)}
    assert (result["net_income"], result["frequency"]["total"]["worst_spm"]) == approx((0.6625, 0.9))
    with closing(sqlite3.connect(tmp_path / "home.sqlite")) as db, db:
        db.execute("DELETE FROM seconds")
    assert report() == result


def test_a_gap_in_the_log_shows_in_every_form(frequency_store, report, tmp_path):
    text = report(as_json=False, csv=tmp_path / "r.csv", html=tmp_path / "r.html")
    assert re.search(r"14:30 +fcr-n +2.00 +180 +90.00 +0.75 +0.02[23]", text)
    *_, last = rows = list(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert [last[key] for key in ("lot", "lot_gap_s", "spm", "lot_income")] == ["fcr-n", "180.0", "0.9", "0.0225"]
    assert sum(float(row["awarded_kw"] or 0) for row in rows) == 0
    plots = re.findall(r'<script type="application/json">(.*?)</script>', (tmp_path / "r.html").read_text())
    gaps = json.loads(plots[-1])[0][-1]
    assert (gaps["x"], gaps["y"]) == (["2026-03-03 14:45:00.000"], [90])


def test_the_log_is_in_the_tsos_layout(store, report, tmp_path):  # noqa: F811
    n, down = ProductSecond(2, 1, 25.5, -1, False), ProductSecond(1.5, -0.3, 0, 0, True)
    first = ResponseSecond(T0 + 2.012, 49.95, -0.7, 0.3, 0, 0, 0.4809, 1, {"fcr-n": n})
    silent = ResponseSecond(T0 + 3.9999, None, None, 0, 0, 0, None, 0, {"fcr-d-down": down})
    store.save_seconds([first, silent, replace(first, at_s=T0 + 86400)])
    report(log=tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_bytes().split(b"\r\n") == [
        b"DateTime,InsAcPow,GridFreq,CalcBaseline,SOC,SPM,"
        b"Cap_FcrdDo,ContStatus_FcrdDo,Activated_FcrdDo,ResSize_FcrdDo,NEM_FcrdDo,AEM_FcrdDo,"
        b"Cap_Fcrn,ContStatus_Fcrn,Activated_Fcrn,ResSize_Fcrn,NEM_Fcrn,AEM_Fcrn",
        b"20260303T120002.012,0.000700,49.950,-0.000300,48.090,1.0000,"
        b"0.000000,0,0.000000,,0,0,0.002000,1,0.001000,25.500,1,0",
        b"20260303T120003.999,,,0.000000,,0.0000,0.001500,1,-0.000300,0.000,0,1,0.000000,0,0.000000,,0,0",
        b"",
    ]


def test_the_log_may_not_overwrite_the_journal(report, tmp_path):
    with pytest.raises(InputError, match=r"--log: .* choose another name"):
        report(log=tmp_path / "home.sqlite")
