"""`gridkeel settle --meters`, from files to statements."""

import csv
import json

import pytest
import typer
from pytest import approx
from typer.testing import CliRunner

from controller.cli.settle import settle
from drivers.common.errors import InputError

HEAD = """
[site]
id = "street"
timezone = "Europe/Paris"
[prices]
buy = 0.30
sell = 0.05
[community]
buy = 0.12
sell = 0.10
"""
TWO = "[members.anna]\n[members.ben]\n"


@pytest.fixture
def run(tmp_path):
    def run(meters, *flags, members=TWO, head=HEAD):
        (tmp_path / "site.toml").write_text(head + members)
        (tmp_path / "meters.csv").write_text(meters)
        (app := typer.Typer()).command()(settle)
        arguments = [tmp_path / "site.toml", "--meters", tmp_path / "meters.csv", "--json", *flags]
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return json.loads(result.stdout)

    return run


def each(document, key="energy_bill"):
    return [bill[key] for bill in document["members"].values()]


@pytest.mark.parametrize(
    "meters",
    [
        "time,anna,ben\n2026-03-01T12:00Z,-10,15\n",
        "time,ben,anna,stranger\n2026-03-01 12:00,9,-6,1\n2026-03-01 12:30,6,-4,1\n",
        "Zeit;Anna [Wh];FR01 [Wh]\n25.10.2026 02:00;-6000,0;9000\n25.10.2026 02:00;-4000;6000\n25.10.2026 03:00;0;0\n",
        "day,anna_kwh,ben kWh\n2026-03-01,-6,9\n2026-03-02,-4,6\n",
    ],
)
def test_bills_from_files_of_any_shape(run, meters):
    document = run(meters, "--revenue", "0.37", members=TWO + 'meter_id = "FR01"')
    assert [each(document, key) for key in ("energy_bill", "reserve_share", "final_bill")] == [
        [-1, 1.2 + 1.5],
        [0.1, 0.27],
        [-1.1, 2.43],
    ]
    assert ("stranger" in meters) == ("stranger" in " ".join(document["notes"]))
    assert not document["is_provisional"]


@pytest.mark.parametrize("names", [("1", "2"), ("w", "mw"), ("meter", "id"), ("a-1", "a1"), ("start", "end")])
def test_a_members_id_is_only_a_name(run, names):
    meters = "time,{},{}\n2026-03-01T12:00Z,1,2\n2026-03-01T13:00Z,3,4\n".format(*names)
    assert each(run(meters, members="[members.{}]\n[members.{}]".format(*names))) == [1.2, 1.8]


def test_without_a_community_table_nothing_is_shared_and_common_load_is_split(run):
    document = run("time,anna,ben,site\n2026-03-01T12:00Z,-10,10,2\n", head=HEAD.split("[community]")[0])
    assert each(document) == [-0.5 + 0.3, 3 + 0.3]


def test_missing_readings_are_named_and_estimated_from_the_other_days(run):
    rows = [f"2026-03-0{day} {hour:02}:00,1,{hour}" for day in (1, 2) for hour in range(24)]
    rows[30] = "2026-03-02 06:00,1,"
    del rows[40:43]
    document = run("\n".join(["time,anna,ben", *rows]))
    assert each(document) == approx([48 * 0.3, 2 * 276 * 0.3])
    assert each(document, "estimated_kwh") == [3, 6 + 16 + 17 + 18]
    assert [span["start"][:16] for span in each(document, "missing")[1]] == ["2026-03-02T06:00", "2026-03-02T16:00"]
    assert document["is_provisional"]


def test_a_file_that_is_mostly_gap_is_not_filled_by_invention(run):
    document = run("time,anna,ben\n2026-03-01 10:00,1,1\n2026-03-01 11:00,1,1\n2026-03-01 20:00,1,1\n")
    assert each(document) == [0.9, 0.9]
    assert document["unbilled_times"] == [{"start": "2026-03-01T12:00:00+01:00", "end": "2026-03-01T20:00:00+01:00"}]


def test_members_pay_only_for_their_own_days(run):
    members = (
        "[members.anna]\nleft = 2026-03-01\n[members.ben]\njoined = '2026-03-02'\n[members.cy]\njoined = 2026-04-01"
    )
    document = run("time,anna,ben\n2026-03-01 23:00,1,\n2026-03-02 00:00,-5,2\n", members=members)
    assert (each(document), document["is_provisional"]) == ([0.3, 0.6], False)


def test_names_stay_text_and_a_statement_shows_only_its_own_member(run, tmp_path):
    members = "[members.anna]\nname = '=1+1<script>'\nmeter_id = '@x'\n[members.ben]\n[members.cy]"
    run("time,anna,ben,cy\n2026-03-01T12:00Z,-3,1,5\n", "--out", tmp_path / "out", members=members)
    page = (tmp_path / "out/statement-anna.html").read_text()
    assert "=1+1&lt;script&gt;" in page
    assert ("You receive" in page, "0.30 EUR" in page, "for ben" in page) == (True, True, False)
    bills, keys = (
        list(csv.DictReader((tmp_path / f"out/{n}.csv").read_text().splitlines())) for n in ("bills", "keys")
    )
    assert (bills[0]["name"], bills[0]["final_bill"]) == ("'=1+1<script>", "-0.30")
    assert [keys[0][name] for name in ("'@x", "ben", "cy")] == ["0.000000", "0.166666", "0.833333"]


GOOD = "time,anna,ben\n2026-03-01T12:00Z,1,1\n"


@pytest.mark.parametrize(
    ("meters", "flags", "keys", "fault"),
    [
        (GOOD.replace("ben", "benn"), [], {}, 'no column for member "ben".*benn'),
        ("time,anna,ben\n2026-03-01T12:00Z,1,\n", [], {}, "ben has no reading"),
        (GOOD + "2026-03-01T13:00Z,1,lots\n", [], {}, 'line 3: "lots"'),
        (GOOD + "2026-03-01T12:00Z,1,2\n", [], {}, "line 3: has the same time"),
        ("time,anna,ben,ben\n2026-03-01T12:00Z,1,1,2\n", [], {}, 'several columns for "ben"'),
        (GOOD, ["--revenue", "nan"], {}, "--revenue"),
        (GOOD, ["--month", "2026-03"], {}, "one of the two"),
        (GOOD, [], {"members": ""}, "members: is missing"),
        (GOOD, [], {"members": TWO + "joined = 2026-03-02\nleft = 2026-03-01"}, "ben.left"),
        (GOOD, [], {"head": HEAD.replace("buy = 0.30", "")}, "prices.buy: is missing"),
        (GOOD, [], {"head": HEAD.replace("0.30", "{ mqtt = true }")}, "prices.buy: has no price for 1 h"),
        (GOOD, [], {"members": "keys = 'static'\n" + TWO.replace("\n", "\nshare = 0.6\n")}, "add up to 1.2"),
    ],
)
def test_bad_input_is_named(run, meters, flags, keys, fault):
    with pytest.raises(InputError, match=fault):
        run(meters, *flags, **keys)
