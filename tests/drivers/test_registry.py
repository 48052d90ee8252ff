"""A second protocol needs one line in the registry, and then works beside Modbus."""

import subprocess
import sys

import pytest

from controller.runtime.hardware import addressed_devices
from controller.runtime.offline.probe import probe_site
from controller.site.model import Site
from drivers import registry
from drivers.common.errors import InputError
from drivers.signals import Command
from tests import kit
from tests.drivers import memory_protocol
from tests.drivers.modbus.rig import Rig, heater

PROFILE = """format = 1
protocol = "memory"
title = "A heater in a dictionary"
kind = "water_heater"
sources = ["this test"]
reaction_s = 1
"""


@pytest.fixture
def power_kw(monkeypatch):
    """Registers the protocol, with one device."""
    monkeypatch.setitem(registry.PROTOCOLS, "memory", registry.Registration(memory_protocol.__name__, ("memory",)))
    monkeypatch.setattr(memory_protocol.PROTOCOL, "power_kw", {"cellar": 0.0})
    return memory_protocol.PROTOCOL.power_kw


@pytest.fixture
async def rig():
    yield (rig := Rig())
    await rig.close()


@pytest.fixture
def profile(tmp_path):
    (path := tmp_path / "mine.toml").write_text(PROFILE)
    return str(path)


@pytest.fixture
async def mock(rig):
    return await rig.serve(heater())


@pytest.fixture
def site(power_kw, profile, mock):
    return site_of(
        wired=kit.tank(modbus=f"tcp://127.0.0.1:{mock.port}/1"), other=kit.tank(profile=profile, modbus="memory:cellar")
    )


def site_of(**devices):
    return Site.model_validate({"site": {"id": "x", "timezone": "UTC"}, "devices": devices})


async def test_one_fleet_reads_commands_and_releases_devices_of_two_protocols(rig, site, mock, power_kw):
    await rig.start(*addressed_devices(site))
    assert rig.fleet.polled.is_set()
    await rig.command(Command(power_kw=2), "wired")
    await rig.command(Command(power_kw=1), "other")
    await rig.advance(40)
    assert {name: reading.power_kw for name, reading in rig.fleet.readings.items()} == {"wired": 2, "other": 1}
    assert not rig.fleet.simulated  # the Modbus server has not said so
    await rig.stop()
    assert (mock.units[1][1000], power_kw["cellar"]) == (0, 0)


async def test_commands_expire_alike_in_both(rig, site, mock, power_kw):
    await rig.start(*addressed_devices(site))
    for name in site.devices:
        await rig.command(Command(power_kw=2), name)
    await rig.advance(29.9, renew=False)
    assert (mock.units[1][1000], power_kw["cellar"]) == (2000, 2)
    await rig.advance(0.2, renew=False)
    assert (mock.units[1][1000], power_kw["cellar"]) == (0, 0)


async def test_faster_polling_plausibility_and_errors_reach_only_their_own_device(rig, site, power_kw):
    await rig.start(*addressed_devices(site))
    await rig.command(Command(power_kw=500), "other")
    assert rig.fleet.readings["other"].power_kw is None
    read_s = []
    rig.fleet.poll_faster("other", 0.25, lambda: read_s.append(rig.now_s))
    await rig.settle()
    await rig.advance(0.5)
    assert (read_s, rig.fleet.readings["wired"].at_s) == ([1000.25, 1000.5, 1000.75], 1000.25)
    del power_kw["cellar"]
    await rig.advance(1)
    assert rig.fleet.errors == {"other": "is unplugged"}


async def test_a_dry_run_commands_no_device_even_if_its_protocol_knows_nothing_of_dry_runs(rig, site, mock, power_kw):
    before = mock.units[1][1000]
    await rig.start(*addressed_devices(site), dry_run=True)
    for name in site.devices:
        await rig.command(Command(power_kw=2), name)
    await rig.advance(5)
    assert (mock.units[1][1000], power_kw["cellar"]) == (before, 0)
    assert set(rig.fleet.readings) == {"wired", "other"}


async def test_a_probe_reads_both(site, power_kw):
    power_kw["cellar"] = 0.7
    findings = await probe_site(site)
    assert {name: finding.reading.power_kw for name, finding in findings.items()} == {"wired": 1.5, "other": 0.7}


def test_a_profile_and_its_address_must_be_of_one_protocol(power_kw, profile):
    with pytest.raises(InputError, match=r"devices\.it\.modbus: mine needs an address of the protocol memory"):
        addressed_devices(site_of(it=kit.tank(profile=profile, modbus="tcp://127.0.0.1/1")))


def test_a_profile_of_an_unknown_protocol_is_refused(profile, tmp_path):
    with pytest.raises(InputError, match=r'mine\.toml: protocol: "memory" is not known; use one of: .*modbus'):
        registry.load_profile(profile, tmp_path)


def test_profiles_and_addresses_are_read_without_a_network_library():
    """The import contracts cannot see through the registry."""
    program = (
        "import sys; from pathlib import Path; from drivers.registry import *; parse_address('tcp://127.0.0.1');"
        "[load_profile(name, Path()).traits for name in shipped_names()]; sys.exit('pymodbus' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
