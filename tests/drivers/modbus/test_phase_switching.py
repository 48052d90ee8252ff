"""The registers that switch a charger's phases, in literal words, and what a release puts back."""

from controller.runtime.hardware import device_of
from drivers.signals import Command
from tests.drivers.modbus.rig import words
from tests.drivers.modbus.test_fixed_maps import charger
from tests.drivers.modbus.test_makes import life_bit_charger, no_pauses, run_at  # noqa: F401 - a fixture
from tests.kit import site

ONE_PHASE = Command(current_a=0, phases=1)


async def test_alfen_is_switched_and_put_back_with_its_current_off(rig):
    mock = await rig.run_one("alfen-eve", charger() | {1215: 3}, phase_switching=True)
    await rig.command(Command(current_a=0, phases=3))
    await rig.command(ONE_PHASE)
    await rig.command(Command(current_a=16, phases=1))
    assert mock.writes() == [(1210, [0, 0]), (1215, [1]), (1210, [0x4180, 0])]
    await rig.stop()
    assert mock.writes() == [(1210, [0, 0]), (1215, [3])]


async def test_alfen_that_refuses_the_switch_is_still_steered(rig):
    mock = await rig.run_one("alfen-eve", charger() | {1215: 3}, phase_switching=True)
    mock.read_only.add(1215)
    await rig.command(ONE_PHASE)
    await rig.command(Command(current_a=16, phases=1))
    assert (mock.units[1][1210], mock.units[1][1215], rig.fleet.errors) == (0x4180, 3, {})


async def test_keba_gets_modbus_as_its_source_and_both_settings_back(rig):
    runs = {1004: [0, 7], 1020: [0, 0], 1036: [0, 0], 1550: [0, 4, 0, 3], 1600: [0] * 4, 5004: [0] * 49}
    mock = await run_at(rig, 255, "keba-p30", words(runs), phase_switching=True)
    await rig.command(ONE_PHASE)
    assert mock.writes()[-3:] == [(5014, [0]), (5050, [3]), (5052, [0])]
    await rig.stop()
    assert mock.writes()[:5] == [(5014, [0]), (5052, [1]), (5050, [4]), (5004, [6000]), (5014, [1])]


async def test_vestel_is_switched_and_put_back(rig):
    mock = await run_at(rig, 255, "vestel-evc04", life_bit_charger() | {405: 1}, phase_switching=True)
    await rig.command(ONE_PHASE)
    assert mock.writes()[-1] == (405, [0])
    await rig.stop()
    assert mock.writes()[:3] == [(5004, [0]), (405, [1]), (5004, [6])]


def test_the_chargers_key_reaches_its_driver():
    car = {"kind": "ev_charger", "profile": "alfen-eve", "modbus": "tcp://127.0.0.1:1/1"}
    house = site({"fixed": car, "switching": {**car, "phase_switching": True}})
    assert [device_of(house, name).options for name in ("fixed", "switching")] == [{}, {"phase_switching": True}]
