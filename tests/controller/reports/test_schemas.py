"""The JSON Schemas, judged by an independent validator."""

import json
import tomllib
from functools import cache
from pathlib import Path

import pytest
from jsonschema import Draft202012Validator
from typer.testing import CliRunner

from controller.cli.main import build_app
from controller.reports.schemas import SUBJECTS, schema_of
from controller.site.model import Site
from controller.wire.inbound import Malformed, parse_request
from drivers.common.errors import InputError
from tests.kit import message, shared

ROOT = Path(__file__).parents[3]
HEAD = '[site]\nid = "a"\ntimezone = "UTC"\n'
TANK = '[devices.t]\nkind = "water_heater"\npower_kw = 3\nlitres = 200\nmin_c = 40\nmax_c = 60\n'


@cache
def validator(name):
    return Draft202012Validator(schema_of(name))


def faults(text):
    """As an editor sees TOML: dates and times are text."""
    data = json.loads(json.dumps(tomllib.loads(text), default=str))
    return [f"{error.json_path}: {error.message}" for error in validator("site").iter_errors(data)]


def test_every_site_file_of_the_repository_is_accepted():
    folders = ("benchmarks", "controller", "deploy", "simulators", "tests")
    texts = {path: path.read_text() for folder in folders for path in (ROOT / folder).rglob("*.toml")}
    found = {path.name: faults(text) for path, text in texts.items() if "[site]" in text.splitlines()}
    assert len(found) >= 6
    assert found == {name: [] for name in found}


def test_outside_site_file_is_accepted():
    assert faults(shared("sites/home.toml").read_text()) == []


@pytest.mark.parametrize(
    "more",
    [
        '[prices]\nbuy = { file = "a.csv", column = 2, add = { value = 1, periods = [{ to = 07:00:00, value = 2 }] } }',
        TANK + 'legionella = { day = "Monday" }\nbands = [{ from = "7:30", to = "24:00", days = ["Sat"] }]',
        '[reserves.products.own]\nlike = "ffr"\ntrigger = { hz = 49.6 }',
        "[members.m]\njoined = 2026-01-01\nprices = { buy = 0.2 }\nforecast = { load_kw = 1 }",
        '[mqtt]\nurl = "mqtts://broker"\nusername = "a"\npassword = { env = "P" }\n[home_assistant]',
    ],
)
def test_shorthands_that_the_site_file_takes_are_accepted(more):
    Site.model_validate(tomllib.loads(HEAD + more))
    assert faults(HEAD + more) == []


@pytest.mark.parametrize(
    "more",
    [
        "colour = 1",
        "[prizes]",
        '[prices]\nbuy = { fille = "a.csv" }',
        '[prices]\nbuy = "cheap"',
        TANK + "liters = 1",
        TANK + 'bands = [{ from = "25:00" }]',
        TANK + 'bands = [{ days = ["someday"] }]',
        '[devices.x]\nkind = "kettle"',
        "[reserves.products.ffr]\nprice = 1",
        "[control]\nperiod_s = 0",
    ],
)
def test_unknown_keys_and_wrong_values_are_rejected(more):
    assert faults(HEAD + more)


@pytest.mark.parametrize(
    ("payload", "as_order", "as_award"),
    [
        (message("up", 1, 0, 60, own_field=1), True, True),
        ({"id": "o", "power_kw": 0}, True, True),
        ({"id": "o", "power_kw": 1}, False, False),
        (message("up", -1, 0, 60), False, False),
        (message("up", 1, 0, 60, start="2026-03-03T12:00:00"), False, False),
        (message(None, 1, 0, 60), False, False),
        (message(None, 1, 0, 60, product="fcr-n"), False, True),
    ],
)
def test_schema_and_daemon_agree_on_orders_and_awards(payload, as_order, as_award):
    for kind, is_valid in (("order", as_order), ("award", as_award)):
        assert validator(kind).is_valid(payload) == is_valid
        assert isinstance(parse_request(kind, json.dumps(payload).encode(), 0), Malformed) != is_valid


def test_command_writes_valid_schemas_and_refuses_an_unknown_name(tmp_path):
    run, app = CliRunner().invoke, build_app()
    files = json.loads(run(app, ["schema", "--out", str(tmp_path / "new"), "--json"]).stdout)["files"]
    assert files.keys() == SUBJECTS.keys()
    for path in files.values():
        Draft202012Validator.check_schema(json.loads(Path(path).read_text()))
    assert json.loads(run(app, ["schema", "order/response"]).stdout)["title"] == "Gridkeel order-response"
    error = run(app, ["schema", "oder"]).exception
    assert isinstance(error, InputError) and 'did you mean "order"' in str(error)
    assert isinstance(run(app, ["schema", "--out", files["site"]]).exception, InputError)
