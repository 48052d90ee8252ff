"""`gridkeel probe` against servers filled with literal words."""

import asyncio
import fcntl
import json
import struct
from importlib.resources import files

import pytest
from typer.testing import CliRunner

from controller.cli.main import build_app
from controller.runtime.hardware import addressed_devices
from controller.runtime.offline.probe import probe_site
from controller.runtime.offline.signs import sign_hints
from controller.site.model import Site, load_site
from drivers.common.errors import InputError
from tests import kit
from tests.drivers.modbus.rig import Rig, chain, heater, model, words, zeros

HEAD = '[site]\nid = "x"\ntimezone = "UTC"\n'
OWN_METER = """format = 1
title = "Mine"
kind = "meter"
sources = ["the label"]
reaction_s = 1
[points]
power = { address = 11, type = "TYPE", scale = 0.001 }
frequency = { address = 13, type = "TYPE" }
[read]
power_kw = "power"
frequency_hz = "frequency"
"""


@pytest.fixture
async def rig():
    yield (rig := Rig())
    await rig.close()


def floats(*values, order=">", low_first=False):
    pairs = (struct.unpack(f"{order}2H", struct.pack(">f", value)) for value in values)
    return [word for pair in pairs for word in (pair[::-1] if low_first else pair)]


def sdm630(watts, **layout):
    return zeros(0, 79) | words({52: floats(watts, **layout), 70: floats(49.98, 1200.0, 300.0, **layout)})


def at(mock, unit=1, timeout_s=0.3):
    return f"tcp://127.0.0.1:{mock.port}/{unit}?timeout_s={timeout_s}"


def site_of(**devices):
    return Site.model_validate({"site": {"id": "x", "timezone": "UTC"}, "devices": devices})


def site_file(folder, **devices):
    tables = [
        f"[devices.{n}]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in t.items()) for n, t in devices.items()
    ]
    (path := folder / "site.toml").write_text(HEAD + "".join(tables))
    return path


async def command(*arguments):
    return await asyncio.to_thread(CliRunner().invoke, build_app(), list(map(str, arguments)))


@pytest.fixture(autouse=True)
def _logs_stay_as_they_are(monkeypatch):
    monkeypatch.setattr("controller.runtime.logs.configure_logs", lambda level: None)


async def test_reads_in_our_units_and_writes_nothing_and_a_failure_hides_no_other(rig, tmp_path):
    # Discharging 250 × 10 W, with a SOC that is not implemented.
    storage = chain(model(701, 153, {10: [250], 116: [1]}), model(713, 7, {4: [0xFFFF]}), model(704, 65))
    meter, battery, tank = await rig.serve(sdm630(-400.0)), await rig.serve(storage), await rig.serve(heater())
    await (gone := await rig.serve(heater())).stop()
    path = site_file(
        tmp_path,
        dead=kit.pv(0, modbus=at(gone)),
        bare={"kind": "pv", "peak_kw": 1},
        grid=kit.METER | {"modbus": at(meter)},
        battery=kit.battery(modbus=at(battery)),
        tank=kit.tank(modbus=at(tank)),
    )
    result = await command("probe", path, "--json")
    found = json.loads(result.stdout)["devices"]
    assert result.exit_code == 1
    assert {name: each["ok"] for name, each in found.items()} == {
        "dead": False, "bare": False, "grid": True, "battery": True, "tank": True
    }  # fmt: skip
    assert "cannot connect" in found["dead"]["error"]
    assert "devices.bare.modbus: is missing" in found["bare"]["error"]
    assert (found["grid"]["power_kw"], found["grid"]["frequency_hz"]) == pytest.approx((-0.4, 49.98))
    assert (found["tank"]["power_kw"], found["tank"]["temperature_c"]) == (1.5, 55.0)
    assert found["battery"]["power_kw"] == -2.5
    assert "soc" not in found["battery"]
    assert found["battery"]["points"]["power"]["words"] == [250]
    assert found["grid"]["hints"] == found["tank"]["hints"] == []
    assert {request[1] for mock in (meter, battery, tank) for request in mock.requests} <= {3, 4}
    assert list(tmp_path.iterdir()) == [path]


async def test_a_person_sees_raw_words_and_that_the_daemon_runs(rig, tmp_path):
    tank = await rig.serve(heater())
    path = site_file(tmp_path, tank=kit.tank(modbus=at(tank)), other={"kind": "meter"})
    (tmp_path / "state").mkdir()
    with (tmp_path / "state/x.lock").open("w") as lock:
        assert "daemon" not in (await command("probe", path, "tank")).stderr
        fcntl.flock(lock, fcntl.LOCK_EX)
        result = await command("probe", path, "tank")
    assert result.exit_code == 0
    assert "temperature 1 holding 1001 int16 0226 55" in " ".join(result.stdout.split())
    assert "daemon is running" in result.stderr
    with pytest.raises(InputError, match='no device "tnak"; did you mean "tank"'):
        await probe_site(load_site(path), ["tnak"])


@pytest.mark.parametrize(
    ("layout", "question"),
    [
        ({"low_first": True}, "wrong word order?"),
        ({"order": "<"}, "wrong byte order?"),
        ({"order": "<", "low_first": True}, "wrong word and byte order?"),
    ],
)
async def test_names_the_order_that_makes_sense(rig, layout, question):
    meter = await rig.serve(sdm630(1234.0, **layout))
    hint = (await probe_site(site_of(grid=kit.METER | {"modbus": at(meter)})))["grid"].hints[0]
    assert hint.startswith(question)
    assert "would be 49.98" in hint


@pytest.mark.parametrize(
    ("kind", "registers", "wanted"),
    [
        ("float32", words({10: floats(1234.0, 50.0)}), "take 1 from the address"),
        ("int32", words({11: [0x7000, 0, 1234, 0, 50]}), "add 1 to the address"),
        ("uint32", words({10: [0, 0xFFFF, 0xFA24, 0, 50, 0]}), "would be -1.5. If so, make it signed"),
    ],
)
async def test_finds_the_slip_in_a_profile_of_ones_own(rig, tmp_path, kind, registers, wanted):
    (tmp_path / "mine.toml").write_text(OWN_METER.replace("TYPE", kind))
    path = site_file(tmp_path, grid={"kind": "meter", "profile": "mine.toml", "modbus": at(await rig.serve(registers))})
    assert wanted in " ".join((await probe_site(load_site(path)))["grid"].hints)


async def test_names_the_scale_option_even_though_the_driver_refuses_the_reading(rig):
    gateway = await rig.serve(zeros(0, 30) | words({0: [1, 1], 4: [21, 20]}))
    finding = (await probe_site(site_of(ac=kit.ac(modbus=at(gateway)))))["ac"]
    assert finding.error
    assert "temperature_scale = 1 }" in finding.hints[0]


async def test_a_heater_that_produces_is_pointed_out_although_its_power_is_discarded(rig, tmp_path):
    shipped = (files("drivers") / "profiles/mypv-elwa2.toml").read_text()
    (tmp_path / "mine.toml").write_text(shipped.replace("scale = 0.001", "scale = -0.001"))
    path = site_file(tmp_path, tank=kit.tank(profile="mine.toml", modbus=at(await rig.serve(heater()))))
    finding = (await probe_site(load_site(path)))["tank"]
    assert finding.reading.power_kw is None
    assert "wrong sign? It reads as producing 1.50 kW" in " ".join(finding.hints)


async def test_finds_the_unit_id_and_leaves_the_sites_own_units_alone(rig):
    bus = await rig.serve(sdm630(500.0), unit_2=sdm630(700.0), unit_9=sdm630(0.0))
    bus.silent.add(9)
    site = site_of(grid=kit.METER | {"modbus": at(bus, 9)}, tank=kit.tank(modbus=at(bus, 1)))
    finding = (await probe_site(site, ["grid"]))["grid"]
    assert "no answer from unit 9" in finding.error
    assert at(bus, 2) in finding.hints[0]
    assert {request[0] for request in bus.requests} == {9, 2}


@pytest.mark.parametrize("watts", [0.0, -0.0, 0.4, 17_000.0, 450_000.0])
async def test_a_correct_meter_gets_no_hint_and_no_extra_request(rig, watts):
    meter = await rig.serve(sdm630(watts))
    address = at(meter, timeout_s=5)  # a pause of a busy machine must not cause a second try
    assert (await probe_site(site_of(grid=kit.METER | {"modbus": address})))["grid"].hints == []
    assert len(set(meter.requests)) == len(meter.requests) <= 3


@pytest.mark.parametrize(
    ("measured_kw", "silent", "blamed"),
    [
        ({"grid": -0.8}, [], ["grid"]),
        ({"grid": -0.02}, [], []),
        ({"grid": -3.0, "roof": -1.0}, [], ["grid"]),
        ({"grid": -3.0, "roof": -2.9}, [], []),
        ({"grid": -3.0}, ["roof"], []),
        ({"grid": -3.0, "roof": -1.0, "battery": -2.5}, [], []),
        ({"grid": 0.0, "battery": 2.0}, [], ["battery"]),
        ({"grid": 0.0, "roof": -5.0, "battery": 4.6}, [], []),
        ({"grid": -2.0, "roof": 3.0}, [], ["roof"]),
        ({"grid": 0.5, "roof": 0.03}, [], []),
        ({"grid": 3.5, "tank": -3.0}, [], ["tank"]),
        ({"grid": -3.5, "tank": 3.0}, [], ["grid"]),
    ],
)
def test_signs_are_doubted_only_where_the_powers_cannot_add_up(measured_kw, silent, blamed):
    known = {"grid": kit.METER, "roof": kit.pv(0), "battery": kit.battery(), "tank": kit.tank()}
    names = [*measured_kw, *silent]
    site = site_of(**{name: known[name] | {"modbus": f"tcp://127.0.0.1/{n}"} for n, name in enumerate(names, 1)})
    hints = dict(sign_hints(site, addressed_devices(site), measured_kw))
    assert list(hints) == blamed
    assert "invert = true" in hints.get("grid", "invert = true")


def test_a_hybrid_that_charges_from_the_grid_is_not_pv_that_consumes():
    place = {"modbus": "tcp://127.0.0.1/1"}
    site = site_of(roof=kit.pv(0, **place), battery=kit.battery(**place))
    assert list(sign_hints(site, addressed_devices(site), {"roof": 3.0, "battery": 3.0})) == []
