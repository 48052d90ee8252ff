"""Literal words, worked out from the devices' register tables."""

import pytest
from pymodbus.constants import ExcCodes
from pytest import approx

from drivers.common.errors import InputError
from simulators.devices.modbus.registers.catalogue import REGISTER_MAPS, build_register_map
from simulators.devices.modbus.registers.points import COIL, DISCRETE, INPUT
from simulators.devices.modbus.registers.register_map import ModbusRefusalError
from simulators.physics.world import World
from tests.simulators.bench import BATTERY, CAR, METER, PV, START_S, TANK, bench_of, site_of


class Device:
    """A register map without a socket."""

    def __init__(self, spec, profile, others=None, simulation=None, **options):
        devices = {"it": {**spec, "profile": profile, "options": options}, **(others or {})}
        site = site_of(devices, simulation=simulation or {})
        self.world = World(site, START_S)
        self.registers = build_register_map(site, self.world, "it")
        self.read = self.registers.read
        self.second = next((registers for _, registers in self.registers.companions.values()), None)

    def write(self, *writes):
        for address, *words in writes:
            self.registers.write(address, words)

    def kw_after(self, seconds):
        self.world.advance(self.world.at_s + seconds)
        return approx(self.world.power_kw("it"), abs=1e-6)


def refusal(request, *arguments):
    with pytest.raises(ModbusRefusalError) as caught:
        request(*arguments)
    return caught.value.code


def test_victron_passes_through_ten_seconds_after_its_last_setpoint_and_stays_so():
    gx = Device(BATTERY, "victron-ess", simulation={"load_kw": 0.6}, phases=3)
    assert gx.kw_after(3) == -0.6
    gx.write((2902, 3))
    gx.second.write(37, [0xFE0C])  # -500 W
    gx.second.write(98, [0xFFFF, 0xFE0C, 0xFFFF, 0xFE0C])
    assert gx.kw_after(9) == -1.5
    assert gx.second.read(12, 3) == [0xFFCE] * 3
    assert gx.read(820, 3) + gx.read(843, 2) == [0xFED4] * 3 + [50, 2]
    assert gx.kw_after(2) == 0
    assert gx.second.read(31, 1) == [8]
    gx.registers.reboot(resets_counters=False)
    assert gx.kw_after(60) == 0
    gx.write((2902, 1))
    assert gx.kw_after(3) == -0.6
    assert gx.registers.flash_writes == {2902: 2}


def test_victron_holds_a_grid_override_for_ever_and_its_bans_outrank_a_setpoint():
    gx = Device(BATTERY, "victron-ess", simulation={"load_kw": 0.6})
    gx.write((2716, 0xFFFF, 0xFA24))
    assert gx.kw_after(600) == -2.1
    assert not gx.registers.flash_writes
    gx.write((2902, 3))
    gx.second.write(37, [2000, 1])
    assert gx.kw_after(2) == 0
    assert refusal(gx.read, 822, 2) == ExcCodes.ILLEGAL_ADDRESS


def test_two_batteries_on_one_meter_settle():
    site = site_of(dict.fromkeys("ab", BATTERY | {"profile": "sungrow-sh"}), simulation={"load_kw": 3})
    world = World(site, START_S)
    for name in "ab":
        build_register_map(site, world, name)
    world.advance(START_S + 10)
    assert [world.power_kw(name) for name in "ab"] == approx([-1.5, -1.5])


@pytest.mark.parametrize(("mode", "mode_after", "kw_after"), [(3, 0, -0.5), (2, 2, 1)])
def test_sungrow_times_out_of_external_control_but_not_of_forced_mode(mode, mode_after, kw_after):
    sh = Device(BATTERY, "sungrow-sh", simulation={"load_kw": 0.5})
    sh.write((13049, mode), (13079, 20), (13051, 1000), (13050, 0xAA))
    assert sh.kw_after(15) == 1
    assert sh.read(INPUT + 13009, 2) == [0xFA24, 0xFFFF]
    assert sh.read(INPUT + 5213, 2) == [0xFC18, 0xFFFF]
    assert sh.read(INPUT + 13000, 1) + sh.read(INPUT + 13021, 2) + sh.read(13079, 1) == [2, 1000, 500, 5]
    assert sh.kw_after(10) == kw_after
    assert sh.read(13049, 1) == [mode_after]
    assert refusal(sh.write, (13050, 1)) == refusal(sh.write, (33046, 0)) == ExcCodes.ILLEGAL_VALUE


def test_sma_reacts_late_hides_its_setpoint_and_lapses():
    sbs = Device(BATTERY, "sma-sunny-boy-storage")
    sbs.write((40151, 0, 802), (40149, 0, 2000))
    assert sbs.kw_after(4.9) == 0
    assert sbs.kw_after(2) == -2
    assert sbs.read(30775, 2) + sbs.read(30845, 2) == [0, 2000, 0, 50]
    assert sbs.read(40149, 4) == [0x8000, 0, 0x00FF, 0xFFFD]
    assert sbs.kw_after(290) == -2
    assert sbs.kw_after(10) == 0


def test_sma_takes_its_window_only_when_all_six_are_written():
    sbs = Device(BATTERY, "sma-sunny-boy-storage")
    window = (40793, 0, 1500, 0, 1500, 0, 0, 0, 0, 0, 0)
    sbs.write(window)
    assert sbs.kw_after(61) == 0
    sbs.write((40236, 0, 2289))
    assert sbs.kw_after(10) == 0
    sbs.write(window)
    assert sbs.kw_after(10) == 1.5


def test_model_124_forces_flow_by_a_negative_limit():
    storage, at = Device(BATTERY, "sunspec-storage", simulation={"devices": {"it": {"sunspec_control": 124}}}), 40122
    assert storage.read(at, 2) == [124, 24]
    storage.write((at + 15, 30), (at + 12, 0xF060, 4000), (at + 5, 3))  # -40 % out, 40 % in
    assert storage.kw_after(2) == 0  # it may not charge from the grid yet
    storage.write((at + 17, 1))
    assert storage.kw_after(2) == 2
    assert refusal(storage.write, (at + 13, 3000)) == ExcCodes.ILLEGAL_VALUE
    assert storage.kw_after(28) == 0
    assert storage.read(at + 5, 1) == [0]


def test_meters_give_each_phase():
    # L1 has 2760 W of load, L2 1380 W, and L3 460 W less 2300 W of PV.
    roof = {"roof": {**PV, "output_kw": 2.3, "wired_to": [3]}}
    simulation = {"load_kw": 4.6, "load_phases": [0.6, 0.3, 0.1], "frequency_hz": 49.96}
    em24 = Device(METER, "carlo-gavazzi-em24-e1", roof, simulation)
    assert em24.world.reading("it").currents_a == approx((12, 6, -8))
    assert em24.read(12, 12) == [12000, 0, 6000, 0, 8000, 0, 27600, 0, 13800, 0, 0xB820, 0xFFFF]
    assert em24.read(40, 2) + em24.read(51, 1) == [23000, 0, 500]
    assert (em24.read(11, 1), em24.read(10, 2)) == ([1648], [0, 0])
    umg = Device(METER, "janitza-umg", roof, simulation)
    assert umg.read(19012, 6) == [0x4140, 0, 0x40C0, 0, 0x4100, 0]
    assert umg.read(19024, 4) == [0xC4E6, 0, 0x450F, 0xC000]
    assert Device(METER, "eastron-sdm630", roof, simulation).read(16, 2) == [0xC4E6, 0]


def test_janitza_follows_a_frequency_function_five_times_a_second():
    umg = Device(METER, "janitza-umg")
    umg.world.meter.follow_frequency(lambda at_s: 50.0 if at_s < START_S + 0.05 else 49.5)
    readings = []
    for _ in range(3):
        readings.append(umg.read(19050, 2)[0])
        umg.kw_after(0.1)
    assert readings == [0x4248, 0x4248, 0x4246]


def test_keba_has_no_failsafe_until_set_and_reads_do_not_feed_it():
    keba = Device(CAR, "keba-p30")
    assert keba.kw_after(5) == 11.04
    keba.write((5004, 10000))
    assert keba.kw_after(700) == 6.9
    assert keba.read(1020, 2) + keba.read(1000, 2) + keba.read(1004, 2) == [0x0069, 0x4920, 0, 3, 0, 7]
    keba.write((5016, 6000), (5018, 20))
    assert keba.kw_after(19) == 6.9
    assert keba.read(1602, 2) == [0, 20]
    assert keba.kw_after(5) == 4.14
    assert refusal(keba.read, 1008, 4) == refusal(keba.read, 5004, 2) == ExcCodes.ILLEGAL_ADDRESS
    assert refusal(keba.write, (5004, 0)) == refusal(keba.write, (5018, 9)) == ExcCodes.ILLEGAL_VALUE


@pytest.mark.parametrize(("save", "timeout_s"), [(0, 0), (1, 20)])
def test_keba_keeps_its_failsafe_over_a_reboot_only_if_saved(save, timeout_s):
    keba = Device(CAR, "keba-p30")
    keba.write((5018, 20), (5020, save))
    keba.registers.reboot(resets_counters=False)
    assert keba.read(1602, 2) == [0, timeout_s]


@pytest.mark.parametrize(
    ("profile", "table", "charging", "energy"), [("webasto-next", 0, 3, 690), ("vestel-evc04", INPUT, 2, 7)]
)
def test_only_the_life_bit_keeps_a_limit_in_force(profile, table, charging, energy):
    box = Device(CAR, profile)
    box.write((2000, 0), (2002, 400), (5004, 10), (6000, 1))
    assert box.kw_after(360) == 6.9
    words = box.read(table + 1000, 38)
    assert (words[0], words[8], words[21], words[37]) == (charging, 10000, 6900, approx(energy, rel=0.02))
    assert box.read(6000, 1) == [0]
    box.write((5004, 10))
    assert box.kw_after(45) == 0
    box.write((5004, 16))
    assert box.kw_after(5) == 0
    box.write((6000, 1))
    assert box.kw_after(5) == 11.04


def test_relay_stays_latched_until_its_watchdog_is_armed_and_polling_stops():
    relay = Device(TANK, "wirenboard-relay")
    assert relay.second.read(INPUT + 7, 2) + relay.second.read(DISCRETE + 16, 2) == [800, 0x7FFF, 1, 0]
    relay.write((COIL, 1))
    assert relay.kw_after(60) == 2.4
    relay.write((938, 1))
    for _ in range(3):
        assert relay.kw_after(9) == 2.4
        assert relay.read(COIL, 1) == [1]
    assert relay.kw_after(12) == 0
    assert relay.read(COIL, 1) == [0]
    assert relay.registers.flash_writes == {938: 1}


def test_sg_ready_moves_the_target_and_a_block_outlives_its_controller():
    isg = Device(TANK | {"initial": {"temperature_c": 40}}, "stiebel-isg")
    isg.write((4001, 0, 1))
    assert (isg.kw_after(2), isg.read(INPUT + 5000, 1)) == (2.4, [2])  # SG Ready is still off
    isg.write((4000, 1))
    assert (isg.kw_after(3 * 3600), isg.read(INPUT + 5000, 1)) == (0, [1])
    isg.write((4001, 1, 0))
    assert (isg.kw_after(1800), isg.read(INPUT + 5000, 1), isg.read(INPUT + 522, 1)) == (2.4, [3], [600])
    isg.write((4001, 0))
    assert isg.kw_after(2) == 0


@pytest.mark.parametrize(
    ("spec", "profile", "unit", "function"),
    [(CAR, "keba-p30", 255, 16), (BATTERY, "sungrow-sh", 1, 16), (BATTERY, "sma-sunny-boy-storage", 3, 6)],
)
async def test_write_by_the_wrong_function_is_refused(spec, profile, unit, function):
    async with bench_of({**spec, "profile": profile}) as bench:
        write, value = (bench.client.write_register, 1) if function == 6 else (bench.client.write_registers, [1])
        assert (await write(5014, value, device_id=unit)).exception_code == 1


def test_bad_options_name_their_key():
    with pytest.raises(InputError, match=r"devices\.it\.options\.phases: should be a whole number from 1 to 3"):
        Device(BATTERY, "victron-ess", phases="three")
    with pytest.raises(InputError, match=r"simulation\.devices\.it\.sunspec_control: is for the profile"):
        Device(BATTERY, "victron-ess", simulation={"devices": {"it": {"sunspec_control": 124}}})
    with pytest.raises(ValueError, match="which add up to 1"):
        site_of({}, simulation={"load_phases": [60, 30, 10]})


@pytest.mark.parametrize("profile", [None, "sunspec-pv", "intesis"])
def test_kind_without_a_register_map_is_refused_by_name(monkeypatch, profile):
    monkeypatch.delitem(REGISTER_MAPS, "sunspec-pv")
    with pytest.raises(InputError, match=r'devices\.it\.profile: no profile for the kind "pv" has a simulator'):
        Device(PV, profile)
