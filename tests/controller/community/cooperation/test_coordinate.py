"""`gridkeel coordinate`, plan folders, and the site file's `[cooperation]`."""

import json

import pytest
from pydantic import ValidationError
from pytest import approx

from controller.cli.coordinate import coordinate
from controller.community.cooperation.plan_folder import read_plans
from drivers.common.errors import InputError
from tests.kit import gridkeel_json, site

PAIR = """
[site]
id = "pair"
timezone = "Europe/Helsinki"
[prices]
buy = { daily = [0.1, 0.1, 0.1, 0.1, 0.1, 0.1, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3,
                 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3, 0.3] }
sell = 0
[cooperation]
plans = 3
lambdas = { ann = 1 }
[members.ann]
load_kw = 1
[members.bo]
load_kw = 0.4
[devices.cell]
kind = "battery"
member = "bo"
capacity_kwh = 10
charge_kw = 5
discharge_kw = 5
"""


def folder(path, **files):
    for name, text in files.items():
        (path / f"{name}.plans").write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def run(capsys, **arguments):
    coordinate(**arguments, as_json=True)
    return json.loads(capsys.readouterr().out)


def test_folder_is_read_as_people_save_it_and_in_the_order_of_the_numbers(tmp_path):
    folder(
        tmp_path,
        agent_10="\ufeff0:3,0\r\n\r\n 1.0000000002 : 0, 3e0,\r\n",
        agent_2="0.5:1,0".encode("utf-16"),
        agent_9="# three plans\n0.2:9,0\n0.3:8,0\n0.1:2,0\n\n",
    )
    (tmp_path / "notes.txt").write_text("not a plan")
    found = gridkeel_json("coordinate", "--plans", tmp_path, "--lambda", 0)
    assert (found["agents"], found["choices"], found["total_kw"]) == (["2", "9", "10"], [0, 2, 1], [3, 3])
    assert (found["variance"], found["peak_kw"], found["net_load_factor"]) == (0, 3, 1)
    assert (found["mean_local_cost"], found["alone"]["variance"]) == approx((1.6 / 3, 9))


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("\n0:1,2,3\n0:1,2", "agent_0.plans: line 2: has 3 values, and other plans have 2"),
        ("0:1,2\n0,1,2", "agent_0.plans: line 2: has no colon"),
        ("0:1,x", "line 1: value 2 is 'x'"),
        ("0:1,nan", "line 1: value 2 is 'nan'"),
        ("inf:1,2", "line 1: the cost is 'inf'"),
        ("0:,2", "line 1: value 1 is missing"),
        ("0:", "line 1: value 1 is missing"),
        ("\n", "agent_0.plans: has no plans"),
    ],
)
def test_bad_line_is_named(tmp_path, text, problem):
    with pytest.raises(InputError, match=problem):
        read_plans(folder(tmp_path, agent_0=text, agent_1="0:1,2"))


@pytest.mark.parametrize(
    ("files", "arguments", "problem"),
    [
        ({}, {}, "has no plans"),
        ({"agent_1": "0:1", "agent_01": "0:1"}, {}, "agent 1 also has"),
        ({"mine": "0:1"}, {}, "rename it"),
        ({"agent_1": "0:1"}, {"level": float("nan")}, "--lambda"),
        ({"agent_1": "0:1"}, {"day": "2026-03-04"}, "either"),
    ],
)
def test_bad_folder_or_flag_is_named(tmp_path, files, arguments, problem):
    with pytest.raises(InputError, match=problem):
        coordinate(folder=folder(tmp_path, **files), **arguments)


def test_sweep_finds_the_knee_and_writes_a_page(tmp_path, capsys):
    # The second plan removes 96 % of the variance for a tenth of the cost.
    folder(tmp_path, agent_0="0:10,0\n0.1:6,4\n1:5,5")
    found = run(capsys, folder=tmp_path, sweeps=True, html=tmp_path / "page.html")
    assert [found["sweep"][end]["variance"] for end in (0, -1)] == [0, 25]
    assert (found["choices"], found["knee"]["variance"], found["lambda"]) == ([1], 1, found["knee"]["lambda"])
    assert "(knee)" in (tmp_path / "page.html").read_text()


def test_members_of_a_site_are_the_agents_and_keep_their_own_lambda(tmp_path, capsys):
    (path := tmp_path / "site.toml").write_text(PAIR)
    found = run(capsys, site_file=path, day="2026-03-29", level=0.0)
    assert (found["agents"], found["lambdas"], len(found["total_kw"])) == (["ann", "bo"], [1, 0], 92)
    assert found["variance"] < found["alone"]["variance"] and found["mean_local_cost"] > 0


@pytest.mark.parametrize(
    ("table", "mfrr", "problem"),
    [
        ({"peers": ["b"]}, {}, "same name"),
        ({"group": "g"}, {}, "site ids"),
        ({"group": "g", "peers": ["test"]}, {}, "only this site"),
        ({"group": "g", "peers": ["b"]}, {"baseline": "rectangle"}, "schedule"),
        ({"lambda": 1.5}, {}, "less than or equal to 1"),
        ({"lambdas": {"nobody": 0.5}}, {}, "no such member"),
        ({"wait_s": 200}, {}, "1200 or more"),
    ],
)
def test_site_file_says_what_is_wrong(table, mfrr, problem):
    with pytest.raises(ValidationError, match=problem):
        site({}, mfrr=mfrr, cooperation=table)
