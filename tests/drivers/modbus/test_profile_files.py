from pathlib import Path

import pytest

import drivers
from drivers.common.errors import InputError
from drivers.registry import load_profile, shipped_names
from drivers.signals import Command
from tests.drivers.modbus.rig import device, words

SHIPPED = Path(drivers.__file__).with_name("profiles")


def test_shipped_profiles_state_their_kind_and_watchdog():
    profiles = [load_profile(name, Path()) for name in shipped_names()]
    assert {p.name: (p.kind, p.traits.watchdog_s) for p in profiles} == {
        "alfen-eve": ("ev_charger", 60),
        "carlo-gavazzi-em24-e1": ("meter", None),
        "eastron-sdm630": ("meter", None),
        "janitza-umg": ("meter", None),
        "keba-p30": ("ev_charger", 60),
        "sma-sunny-boy-storage": ("battery", None),
        "stiebel-isg": ("water_heater", None),
        "sungrow-sh": ("battery", 30),
        "sunspec-meter": ("meter", None),
        "vestel-evc04": ("ev_charger", 30),
        "victron-ess": ("battery", 10),
        "webasto-next": ("ev_charger", 30),
        "wirenboard-relay": ("water_heater", 60),
        "wirenboard-switch": ("relay", 60),
        "intesis": ("air_conditioner", None),
        "mypv-elwa2": ("water_heater", 10),
        "sunspec-pv": ("pv", 60),
        "sunspec-storage": ("battery", 60),
    }
    assert not any(p.file.tested_on_hardware for p in profiles)
    switched = {"stiebel-isg", "wirenboard-relay", "wirenboard-switch"}
    assert {p.name for p in profiles if p.traits.is_on_off} == switched
    assert {p.name for p in profiles if p.traits.estimates_power} == {"intesis", *switched}
    assert {p.name for p in profiles if p.traits.current_step_a == 1} == {"vestel-evc04", "webasto-next"}


def test_a_misspelt_name_gets_the_nearest_one():
    with pytest.raises(InputError, match='did you mean "alfen-eve"'):
        load_profile("alfen-eva", Path())


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"mine\.toml: cannot be read"):
        load_profile("mine.toml", tmp_path)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("mypv-elwa2", "format = 1", "format = 2", "format: should be 1"),
        ("mypv-elwa2", "format = 1", "format = ", "not valid TOML"),
        (
            "mypv-elwa2",
            "address = 1001",
            "adress = 1001",
            'temperature.adress: unknown key; did you mean "address"',
        ),
        ("mypv-elwa2", "address = 1001,", "", "temperature.address: give either"),
        ("mypv-elwa2", '"int16"', '"s16"', "points.temperature.type: should be"),
        ("mypv-elwa2", "scale = 0.1", "scale = 0", "temperature.scale: must be finite and not zero"),
        ("mypv-elwa2", "scale = 0.1", 'scale = "tenths"', 'temperature.scale: "tenths" is not known'),
        (
            "mypv-elwa2",
            'power_kw = "power"',
            'power_kw = "powr"',
            'read.power_kw: "powr" is not known; did you',
        ),
        ("mypv-elwa2", 'temperature_c = "temperature"', "", "read.temperature_c: is missing"),
        ("mypv-elwa2", 'input = "power_kw"', 'input = "current_a"', 'command[0].input: "current_a" is not'),
        ("mypv-elwa2", "scale = 0.001", "flash = true", 'keep_alive: "power" is stored in flash'),
        ("mypv-elwa2", "scale = 0.001", 'table = "input"', '"power" cannot be written'),
        ("mypv-elwa2", 'keep_alive = ["power"]', "", "keep_alive: goes together with watchdog_s"),
        ("alfen-eve", "max_gap = 125", "write_function = 6", "set modbus.write_function = 16"),
        ("alfen-eve", "max_gap = 125", "max_read = 2", "points.energy: takes 4 registers"),
        ("alfen-eve", ', no = ["A", "E"]', "", "points.state: plugged is true or false"),
        ("sunspec-pv", "701.W", "701.Watts", 'model 701 has no point "Watts"'),
        ("sunspec-pv", "701.W", "999.W", '"999.W" names no SunSpec model'),
        ("sunspec-pv", "percent-limit", "percent", 'logic: "percent" is not known'),
        ("intesis", "default = 0.1", "default = 0.5", "options.temperature_scale: should be 0.1 or 1"),
        ("eastron-sdm630", "options.invert", "options.flip", "options.invert: is missing"),
        ("mypv-elwa2", "timeout_point", "repeat_s = 25\ntimeout_point", "repeat_s: keep-alives could be 25 s apart"),
        ("mypv-elwa2", "max_gap = 1", "poll_s = 10", "modbus.poll_s: keep-alives could be 10 s apart"),
        ("mypv-elwa2", "max_gap = 1", "pause_s = 2", "modbus.pause_s: keep-alives could be 6 s apart"),
        ("stiebel-isg", "address = 4002", "address = 4003", "command[0].with_next: the next step must"),
        ("stiebel-isg", 'read_back = ["sg_ready"', 'read_back = ["state"', 'read_back: "state" is not known'),
        ("victron-ess", "{ phases = 3 }", "{ phase = 3 }", 'when: "phase" is not known; did you mean "phases"'),
        ("keba-p30", 'by = "failsafe_current_now"', 'by = "now"', 'failsafe_current.shown_by: "now" is not'),
        ("janitza-umg", ', "current_l3"]', "]", "phases.currents: "),
        ("wirenboard-relay", ", yes = [1]", "", "points.relay: power_state is on or off"),
    ],
)
def test_a_bad_profile_names_the_key_and_the_mend(tmp_path, name, old, new, message):
    (tmp_path / "mine.toml").write_text((SHIPPED / f"{name}.toml").read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError) as caught:
        load_profile("mine.toml", tmp_path)
    assert "mine.toml: " in str(caught.value)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("eastron-sdm630", {"invrt": True}, '^invrt: .*did you mean "invert"'),
        ("eastron-sdm630", {"invert": 1}, "^invert: should be true or false"),
        ("intesis", {"temperature_scale": 10}, "^temperature_scale: should be 0.1 or 1"),
        ("intesis", {"temperature_scale": True}, "^temperature_scale: should be a number"),
        ("sunspec-pv", {"invert": True}, "^invert: .*takes none"),
        ("keba-p30", {"failsafe_a": 3}, "^failsafe_a: should be 0 or from 6 to 32"),
        ("vestel-evc04", {"failsafe_a": 6.5}, "^failsafe_a: should be a whole number"),
        ("victron-ess", {"inverter_unit": 300}, "^inverter_unit: should be a unit id"),
    ],
)
def test_a_bad_option_is_named_first(name, options, message):
    with pytest.raises(InputError, match=message):
        load_profile(name, Path()).check_options(options)


OWN = """
format = 1
title = "A battery with two unit ids and a stored mode"
kind = "battery"
sources = ["this test"]
reaction_s = 1
when_abandoned = "Stays as it is."
modbus = { word_order = "low_first" }
options.inverter = { about = "Its unit id.", default = 227 }
read = { power_kw = "power", soc = "soc" }

[points]
soc = { address = 0, scale = 0.01 }
mode = { address = 1, flash = true }
power = { address = 0, unit = "inverter", type = "int32", scale = 0.001 }

[[control]]
take = [{ point = "mode", value = 3 }]
command = [{ point = "power", input = "power_kw" }]
release = [{ point = "mode", input = "saved" }]
"""


async def test_an_own_profile_spans_units_and_spares_flash(rig, tmp_path):
    (tmp_path / "own.toml").write_text(OWN)
    mock = await rig.serve(words({0: [80, 1]}), unit_228=words({0: [0xFA24, 0xFFFF]}))
    await rig.start(device("it", str(tmp_path / "own.toml"), mock, inverter=228))
    assert (rig.fleet.readings["it"].power_kw, rig.fleet.readings["it"].soc) == (-1.5, 0.8)
    await rig.command(Command(power_kw=2))
    assert mock.writes() == [(1, [3]), (0, [2000, 0])]
    mock.hang_up()
    await rig.advance(3)
    assert mock.writes() == [(0, [2000, 0])]
    await rig.stop()
    assert mock.writes() == [(1, [1])]


def test_the_guides_example_is_a_valid_profile_and_the_table_has_every_device(tmp_path):
    docs = SHIPPED.parent.parent / "docs"
    example = (docs / "reference/profiles.md").read_text("utf-8").split("```toml\n")[1].split("```")[0]
    (tmp_path / "mine.toml").write_text(example, "utf-8")
    assert load_profile("mine.toml", tmp_path).kind == "water_heater"
    table = (docs / "installers/hardware.md").read_text("utf-8")
    assert [name for name in shipped_names() if f"| `{name}` |" not in table] == []
