import json

import pytest
from pytest import approx

from simulators.demo.rig import free_port
from tests.kit import gridkeel, gridkeel_json, message, shared


@pytest.fixture
def starter(tmp_path):
    assert gridkeel_json("init", tmp_path / "new") == {"site": str(tmp_path / "new/site.toml")}
    return tmp_path / "new/site.toml"


def test_starter_site_checks_and_plans_and_is_never_overwritten(starter):
    assert gridkeel_json("check", starter)["ok"]
    assert "The plan is optimal" in gridkeel("plan", starter, "--at", "2026-03-03T12:00").stdout
    again = gridkeel("init", starter.parent)
    assert (again.returncode, "exists already" in again.stderr) == (2, True)


def test_reference_home_plans_an_order_as_it_stands(tmp_path):
    (path := tmp_path / "order.json").write_text(json.dumps(message("up", 3, 900, 1800, ramp_s=0)))
    document = gridkeel_json("plan", shared("sites/home.toml"), "--at", "2026-03-03T14:07", "--order", path)
    slots = document["slots"]
    assert (len(slots), slots[0]["start"], document["shortfalls"]) == (96, "2026-03-03T12:00:00Z", [])
    assert slots[1]["baseline_kw"] - slots[1]["grid_kw"] == approx(3)
    assert slots[0]["devices"]["battery"].keys() == {"power_kw", "soc", "reason"}
    assert slots[0]["devices"]["tank"].keys() == {"power_kw", "temperature_c", "reason"}


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["check", "nowhere.toml"], "nowhere.toml: cannot be read"),
        (["plan", "SITE", "--at", "soon"], "--at"),
        (["plan", "SITE", "--at", "2026-10-25T03:30"], "add the offset"),
        (["plan", "SITE", "--hours", "0"], "hours"),
        (["plan", "SITE", "--order", "SITE"], "not JSON"),
        (["drill", "SITE", "SITE"], "site: unknown key"),
        (["demo", "--speed", "0"], "--speed"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(starter, arguments, named):
    result = gridkeel(*(starter if argument == "SITE" else argument for argument in arguments))
    assert (result.returncode, result.stdout, result.stderr.count("\n")) == (2, "", 1)
    assert named in result.stderr


def test_drill_without_a_broker_fails_and_says_why(starter):
    starter.write_text(starter.read_text().replace("18830", str(free_port())))
    result = gridkeel("drill", starter)
    assert (result.returncode, "cannot be reached" in result.stdout) == (1, True)


@pytest.mark.parametrize("example", ["home", "community"])
def test_demo_delivers_its_first_order_within_the_first_hour(example):
    (report,) = gridkeel_json("demo", "--hours", 1, "--site", example)["deliveries"]
    assert report["passed"]
    assert report["delivered_kwh"] == approx(report["ordered_kwh"], rel=0.05)
