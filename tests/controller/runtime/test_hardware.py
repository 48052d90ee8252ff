"""What `gridkeel check` holds against a site's hardware, and what `gridkeel profiles` shows."""

import json

import pytest
import typer
from typer.testing import CliRunner

from controller.cli import profiles as command
from controller.runtime.hardware import devices_of
from controller.runtime.offline.check import check_site
from drivers.common.errors import InputError
from drivers.registry import shipped_names
from tests import kit

BUS = "rtu:///dev/ttyNONE?baud=9600&unit="
METER = """format = 1
title = "Mine"
kind = "meter"
sources = ["the label"]
reaction_s = 1
modbus = { poll_s = POLL }
points.power = { address = 0 }
read.power_kw = "power"
"""
UNMETERED_TANK = """format = 1
title = "Mine"
kind = "water_heater"
sources = ["the label"]
reaction_s = 1
when_abandoned = "Boils on."
points = { power = { address = 0 }, water = { address = 0, unit = 1 } }
read.temperature_c = "water"
control = [{ command = [{ point = "power", input = "power_kw" }] }]
"""


def site(devices, **tables):
    placed = enumerate(({"grid": kit.METER} | devices).items(), 1)
    tables["mqtt"] = {"url": "mqtt://127.0.0.1"}
    return kit.site({name: {"modbus": f"tcp://127.0.0.1:{n}"} | keys for n, (name, keys) in placed}, **tables)


def own(folder, text):
    (path := folder / "mine.toml").write_text(text)
    return str(path)


def relay(unit, sensor_unit, **keys):
    place = {"modbus": f"{BUS}{unit}", "options": {"sensor_unit": sensor_unit}}
    return kit.tank(**{"profile": "wirenboard-relay", "modulating": False, **place, **keys})


def test_warnings_quote_what_would_stay_in_force():
    text = "\n".join(check_site(site({"ac": kit.ac(), "battery": kit.battery(), "tank": kit.tank()})))
    assert "ac has no watchdog" in text
    assert "at the last setpoint" in text
    assert "battery may lack a watchdog" in text
    assert "tank" not in text
    assert "grid" not in text


@pytest.mark.parametrize(
    ("devices", "tables", "message"),
    [
        (
            {"grid": kit.METER | {"modbus": f"{BUS}1"}, "ac": kit.ac(modbus="rtu:///dev/ttyNONE?baud=19200&unit=2")},
            {},
            "devices.ac.modbus: .*same baud",
        ),
        ({"tank": kit.tank(modbus="tcp://127.0.0.1:1/1")}, {}, "devices.tank.modbus: grid has this address"),
        ({"tank": relay(5, 6), "ac": kit.ac(modbus=f"{BUS}6")}, {}, "devices.tank.options.sensor_unit: .*as ac does"),
        ({"b": kit.battery(profile="victron-ess")}, {"control": {"period_s": 10}}, "control.period_s: .*to 5 or less"),
        ({"tank": relay(5, 5)}, {}, "devices.tank.options.sensor_unit: 5 is the unit id in its address too"),
        ({"tank": relay(5, 6), "other": relay(7, 6)}, {}, "devices.other.options.sensor_unit"),
        ({"tank": relay(5, 6, modulating=True)}, {}, "devices.tank.modulating: .*set modulating = false"),
        ({"tank": kit.tank()}, {"control": {"period_s": 10}}, "control.period_s: .*watchdog of tank"),
        ({"ac": kit.ac(modbus="tcp://localhost:1/1")}, {}, "devices.ac.modbus: grid has this address"),
        ({"tank": relay(5, 6)}, {"mfrr": {"metered": ["tank"]}}, "reserves.mfrr.metered: .*only estimates"),
    ],
)
@pytest.mark.parametrize("judge", [check_site, devices_of])
def test_check_and_run_refuse_what_the_hardware_cannot_do(judge, devices, tables, message):
    with pytest.raises(InputError, match=message):
        judge(site(devices, **tables))


def test_a_hybrid_may_have_one_address():
    place = {"modbus": "tcp://127.0.0.1:9/1"}
    hybrid = site({"roof": kit.pv(0, **place), "battery": kit.battery(**place)})
    assert all("watchdog" in warning for warning in check_site(hybrid))
    assert len(devices_of(hybrid)) == 3


def test_two_tanks_may_share_modules_on_channels_of_their_own():
    second = relay(5, 6, options={"sensor_unit": 6, "relay": 2, "probe": 2})
    assert len(devices_of(site({"tank": relay(5, 6), "second": second}))) == 3


@pytest.mark.parametrize(
    ("modbus", "metered", "message"),
    [("tcp://127.0.0.1:9/2", ["tank"], "only estimates"), ("tcp://127.0.0.1:1/2", [], "also uses unit 1")],
)
def test_own_profile_is_held_to_the_same_rules(tmp_path, modbus, metered, message):
    tank = kit.tank(profile=own(tmp_path, UNMETERED_TANK), modbus=modbus)
    with pytest.raises(InputError, match=message):
        devices_of(site({"tank": tank}, mfrr={"metered": metered}))


def test_a_slow_grid_meter_is_refused_once_its_readings_would_go_stale(tmp_path):
    def polled_every(poll_s):
        return site({"grid": {"kind": "meter", "profile": own(tmp_path, METER.replace("POLL", str(poll_s)))}})

    assert check_site(polled_every(1)) == []
    assert "only every 5 s" in check_site(polled_every(5))[0]
    with pytest.raises(InputError, match=r"devices\.grid\.profile: .*control\.period_s = 6"):
        check_site(polled_every(6))


def test_a_fuse_needs_phase_currents(tmp_path):
    meter = {"kind": "meter", "profile": own(tmp_path, METER.replace("POLL", "0"))}
    (warning,) = check_site(site({"grid": meter}, limits={"fuse_a": 25}))
    assert warning.startswith("site.fuse_a: mine gives no phase currents")
    assert check_site(site({}, limits={"fuse_a": 25})) == []


def test_profiles_lists_and_shows_every_shipped_one_and_validates_a_file(tmp_path):
    (app := typer.Typer()).command()(command.profiles)

    def profiles(*arguments):
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    listed = {each["name"]: each for each in json.loads(profiles("--json"))["profiles"]}
    assert sorted(listed) == shipped_names()
    assert (listed["intesis"]["watchdog_s"], listed["intesis"]["tested_on_hardware"]) == (None, False)
    assert profiles().count("untested on hardware") == len(listed)
    assert all(listed[name]["title"] in profiles(name) for name in listed)
    assert json.loads(profiles("eastron-sdm630", "--json"))["points"]["power"]["address"] == 52
    assert "Boils on." in profiles(own(tmp_path, UNMETERED_TANK))
    with pytest.raises(InputError, match=r"mine\.toml: read\.temperature_c"):
        profiles(own(tmp_path, UNMETERED_TANK.replace('= "water"', '= "wtaer"')))
