"""The profile kind `relay`: a load that is only switched on and off."""

from pathlib import Path

import pytest

from drivers.common.errors import InputError
from drivers.registry import find_clashes, load_profile, parse_address
from drivers.signals import Command
from drivers.transport import Device
from tests.drivers.modbus.rig import zeros
from tests.drivers.modbus.test_custody import House

SWITCH = """format = 1
title = "A switch"
kind = "relay"
sources = ["this test"]
reaction_s = 1
when_abandoned = "Stays as it is."
points = { state = { address = 0, yes = [1], no = [0] }, power = { address = 1, type = "int16", scale = 0.001 } }
control = [{ command = [{ point = "state", input = "on" }], release = [{ point = "state", value = 0 }] }]
read.running = "state"
"""
ESTIMATED, MEASURED = 'power_state = "state"', 'read.power_kw = "power"'


@pytest.fixture
def profile(tmp_path):
    def write(power):
        (path := tmp_path / "switch.toml").write_text(SWITCH + power)
        return str(path)

    return write


async def test_any_power_above_zero_is_on_and_an_unmetered_load_reads_as_its_rating(profile):
    house = House(profile(ESTIMATED), {0: 0}, rated_kw=2)
    assert await house.run(command=Command(power_kw=0.1)) == [(0, [1])]
    assert (house.reading.power_kw, house.reading.running) == (2, True)
    assert await house.run(command=Command(power_kw=0)) == [(0, [0])]
    assert (house.reading.power_kw, house.reading.running) == (0, False)
    traits = house.device.profile.traits
    assert (traits.is_on_off, traits.estimates_power) == (True, True)


@pytest.mark.parametrize(("word", "power_kw"), [(1234, 1.234), (0x10000 - 1234, None)])
async def test_a_metered_load_reads_what_it_draws_and_never_produces(profile, word, power_kw):
    house = House(profile(MEASURED), {0: 0, 1: word}, rated_kw=2)
    await house.run(command=Command(power_kw=2))
    assert house.reading.power_kw == power_kw
    assert not house.device.profile.traits.estimates_power


@pytest.mark.parametrize("command", [Command(power_kw=-1), Command(current_a=6)])
async def test_a_command_that_is_not_for_a_load_releases_it(profile, command):
    house = House(profile(ESTIMATED), {0: 0}, rated_kw=2)
    await house.run(command=Command(power_kw=2))
    assert await house.run(command=command) == [(0, [0])]
    assert "no power_kw" in house.driver.write_error


def test_its_power_must_be_measured_or_estimated(profile, tmp_path):
    with pytest.raises(InputError, match=r"read\.power_kw: is missing; .*power_state"):
        load_profile(profile(""), tmp_path)


def wb_mr6c():
    """The relays are coils 0 to 5. The poll timeout is at 8, the safe states at 930, and their switches at 938."""
    return zeros(0, 5) | {8: 10} | zeros(930, 943)


async def test_a_wiren_board_switch_is_armed_before_it_closes_and_kept_alive_and_restored():
    house = House("wirenboard-switch", wb_mr6c(), rated_kw=1.5, relay=3)
    assert await house.run(command=Command(power_kw=1.5)) == [(8, [60]), (940, [1]), (2, [1])]
    assert (house.reading.power_kw, house.reading.running, house.registers[932]) == (1.5, True, 0)
    assert {(1, "coil", 2), (1, "holding", 932)} <= set(house.spans)
    assert {unit for unit, _, _ in house.spans} == {1}
    assert await house.run(45) == [(2, [1]), (2, [1])]
    assert await house.run(command=None) == [(2, [0]), (940, [0]), (8, [10])]


async def test_a_wiren_board_switch_can_be_set_to_close_when_abandoned():
    house = House("wirenboard-switch", wb_mr6c(), rated_kw=1.5, close_when_abandoned=True)
    assert await house.run(command=Command(power_kw=0)) == [(8, [60]), (930, [1]), (938, [1]), (0, [0])]
    await house.run(command=None)
    assert house.registers == wb_mr6c()


@pytest.mark.parametrize(("channel", "clashing"), [(2, []), (1, ["pump"])])
def test_a_tank_and_a_switch_share_a_module_on_different_relays(channel, clashing):
    address = parse_address("tcp://127.0.0.1:5020/1")
    tank = Device("tank", load_profile("wirenboard-relay", Path()), address, 3, {})
    pump = Device("pump", load_profile("wirenboard-switch", Path()), address, 1, {"relay": channel})
    assert [clash.device_id for clash in find_clashes([tank, pump])] == clashing
