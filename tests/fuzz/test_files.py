"""Whatever a file holds, it is read or refused with InputError. Series and CIM are fuzzed beside their readers."""

import tomllib
from importlib.resources import files
from zoneinfo import ZoneInfo

from controller import api
from controller.community.cooperation.plan_folder import read_plans
from controller.community.settlement.readings import read_meters
from controller.runtime.offline.check import check_site
from controller.series.sessions import read_sessions
from controller.site.model import load_site
from controller.site.read_options import ReadOptions
from drivers.registry import load_profile, shipped_names
from simulators.bsp.script import load_script
from simulators.devices.faults import load_faults
from tests.fuzz.damage import damaged, damaged_text, survive, to_toml
from tests.kit import METER, NOON, battery, site

EXAMPLES = files("simulators") / "examples"
SITES = [files("controller.site") / "starter.toml", EXAMPLES / "home.toml", EXAMPLES / "community.toml"]


def damaged_file(source, chance, path):
    path.write_text(to_toml(damaged(tomllib.loads(source.read_text()), chance)))
    return path


def checked_site(chance, folder):
    checked = load_site(damaged_file(chance.choice(SITES), chance, folder / "site.toml"))
    check_site(checked)
    return checked


def test_site_file_is_checked(tmp_path):
    survive(40, lambda chance: checked_site(chance, tmp_path))


def test_site_file_that_passes_the_check_is_planned(tmp_path):
    def plan(chance):
        assert len(api.plan(checked_site(chance, tmp_path), NOON, hours=1)["slots"]) == 4

    survive(20, plan)


def test_site_file_that_passes_the_check_is_offered(tmp_path):
    small = {
        "site": {"id": "a", "timezone": "UTC", "import_limit_kw": 10, "export_limit_kw": 10},
        "prices": {"buy": 0.2, "sell": 0.1},
        "reserves": {"mfrr": {"ramp_s": 600, "activation_hours_per_day": 1, "tolerance": 0.1}},
        "devices": {"grid": METER, "b": battery(wear_per_kwh=0.01, end_soc=0.5)},
    }

    def offer(chance):
        (tmp_path / "site.toml").write_text(to_toml(damaged(small, chance)))
        check_site(checked := load_site(tmp_path / "site.toml"))
        assert len(api.offer(checked, NOON.date())["slots"]) == 96

    survive(20, offer)


def test_profile(tmp_path):
    def load(chance):
        source = files("drivers") / "profiles" / f"{chance.choice(shipped_names())}.toml"
        return load_profile(damaged_file(source, chance, tmp_path / "own.toml").name, tmp_path)

    survive(60, load)


def test_fault_script(tmp_path):
    home = load_site(EXAMPLES / "home.toml")
    survive(50, lambda chance: load_faults(damaged_file(EXAMPLES / "faults.toml", chance, tmp_path / "f.toml"), home))


def test_drill_script(tmp_path):
    survive(50, lambda c: load_script(damaged_file(EXAMPLES / "drill.toml", c, tmp_path / "d.toml")).in_order())


def test_meter_file(tmp_path):
    street = site({}, members={"anna": {}, "ben": {}}, community={"buy": 0.12, "sell": 0.1})
    text = "time,anna_kwh,ben_kwh\n" + "".join(f"2026-03-03T12:{m:02}:00Z,0.5,-0.25\n" for m in (0, 15, 30, 45))

    def read(chance):
        (tmp_path / "meters.csv").write_text(damaged_text(text, chance))
        return read_meters(street, tmp_path / "meters.csv", ReadOptions())

    survive(50, read)


def test_charging_sessions(tmp_path):
    rows = (f"2026-03-0{day}T18:00:00Z,2026-03-0{day}T23:00:00Z,12.5\n" for day in (1, 2, 3))
    text = "arrive,leave,energy_kwh\n" + "".join(rows)
    unnamed = dict.fromkeys(["arrive", "leave", "energy"])

    def read(chance):
        (tmp_path / "stays.csv").write_text(damaged_text(text, chance))
        return read_sessions(tmp_path / "stays.csv", ZoneInfo("CET"), **unnamed, where={}, options=ReadOptions())

    survive(50, read)


def test_plan_folder(tmp_path):
    text = "0.0:1.0,2.0,3.0\n0.5:3.0,2.0,1.0\n"
    (tmp_path / "agent_0.plans").write_text(text)

    def read(chance):
        (tmp_path / "agent_1.plans").write_text(damaged_text(text, chance))
        return read_plans(tmp_path)

    assert all(len(plans) == 2 for plans in survive(200, read))
