"""Each make against literal words from its register tables."""

from dataclasses import replace

import pytest

from drivers.modbus import bus
from drivers.signals import Command
from tests.drivers.modbus.rig import device, words, zeros
from tests.drivers.modbus.test_fixed_maps import METER, charger


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    pace_of = bus.pace_of
    monkeypatch.setattr(bus, "pace_of", lambda device: replace(pace_of(device), pause_s=0))


def read(rig, *fields):
    return tuple(getattr(rig.fleet.readings["it"], field) for field in fields)


def functions(mock):
    return {function for _, function, _, _ in mock.requests} - {43}


async def run_at(rig, unit, profile, registers, period_s=1, **settings):
    mock = await rig.serve({0: 0}, **{f"unit_{unit}": registers})
    await rig.start(device("it", profile, mock, **settings), period_s=period_s)
    return mock


METERED = ("power_kw", "frequency_hz", "import_kwh", "export_kwh", "currents_a")
PHASES = [0x4180, 0, 0x4120, 0, 0, 0], [0x4566, 0, 0xC4BB, 0x8000, 0, 0]  # 16, 10, 0 A; 3680, -1500, 0 W


async def test_eastron_currents(rig):
    await rig.run_one("eastron-sdm630", zeros(0, 79) | METER | words({6: PHASES[0], 12: PHASES[1]}))
    assert read(rig, "currents_a") == ((16, -10, 0),)


async def test_janitza(rig):
    runs = {19012: PHASES[0], 19020: PHASES[1], 19026: [0xC4BB, 0x8000], 19050: [0x4248], 19068: [0x447A]}
    mock = await rig.run_one("janitza-umg", zeros(19000, 19077) | words(runs | {19076: [0x7FC0]}))
    assert (read(rig, *METERED), functions(mock)) == ((-1.5, 50, 1, None, (16, -10, 0)), {3})


async def test_em24(rig):
    runs = {12: [5367, 0], 18: [0xCFC7, 0xFFFF], 40: [0xCFC7, 0xFFFF], 51: [499, 0x86A0, 1], 78: [25, 0]}
    mock = await rig.run_one("carlo-gavazzi-em24-e1", zeros(0, 79) | words(runs))
    assert (read(rig, *METERED), functions(mock)) == ((-1.2345, 49.9, 10000, 2.5, (-5.367, 0, 0)), {4})


async def victron(rig, system=None, **settings):
    """Discharging 1500 W at 80 %, in ESS mode 1, with 300 W on L1 of its output."""
    registers = words({842: [0xFA24, 80], 2902: [1]}) | (system or {})
    mock = await rig.serve({0: 0}, unit_100=registers, unit_227=zeros(9, 41) | {23: 30, 31: 9, 39: 1})
    await rig.start(device("it", "victron-ess", mock, **settings))
    return mock


async def test_victron_is_steered_in_mode_3_and_gets_its_own_mode_back(rig):
    mock = await victron(rig)
    assert read(rig, "power_kw", "soc") == (-1.5, 0.8)
    await rig.command(Command(power_kw=-1.8))
    assert mock.writes() == [(2902, [3]), (38, [0]), (39, [0]), (37, [0xFA24])]
    mock.units[227][23] = 200
    await rig.advance(10.1)
    assert mock.writes() == [(37, [200])] * 3
    await rig.stop()
    assert mock.writes() == [(37, [0]), (38, [0]), (39, [1]), (2902, [1])]


async def test_victron_shares_its_power_between_phases(rig):
    mock = await victron(rig, phases=3)
    await rig.command(Command(power_kw=3))
    assert mock.writes()[3:] == [(37, [1300]), (40, [1000]), (41, [1000])]


async def test_victrons_zeros_are_unknown_and_a_mode_that_cannot_be_restored_is_not_changed(rig):
    mock = await victron(rig, {842: 0, 843: 0, 2902: 0})
    await rig.command(Command(power_kw=1))
    assert (read(rig, "power_kw", "soc"), mock.writes()) == ((None, None), [])
    assert "ess_mode has no value" in rig.fleet.errors["it"]


def sungrow(flow=0b100, power=1500):
    return zeros(12999, 13079) | words({12999: [0x40, flow], 13021: [power, 555], 33046: [250, 500]})


@pytest.mark.parametrize(
    ("flow", "power", "power_kw"),
    [(0b100, 1500, -1.5), (0b100, 0xFA24, -1.5), (0b011, 0xFA24, 1.5), (0b001, 0, 0), (0, 1500, None)],
)
async def test_sungrows_direction_comes_from_its_bits(rig, flow, power, power_kw):
    await rig.run_one("sungrow-sh", sungrow(flow, power))
    assert read(rig, "power_kw", "soc", "most_charge_kw", "most_discharge_kw") == (power_kw, 0.555, 2.5, 5)


async def test_sungrow_firmware_without_limits_is_read_and_steered(rig):
    mock = await rig.run_one("sungrow-sh", {at: word for at, word in sungrow().items() if at < 33000}, period_s=5)
    assert read(rig, "power_kw", "most_charge_kw") == (-1.5, None)
    await rig.command(Command(power_kw=2))
    await rig.command(Command(power_kw=-1))
    await rig.advance(11)
    await rig.stop()
    taken = [(13049, [3]), (13079, [30]), (13051, [2000]), (13050, [0xAA])]
    assert mock.writes() == [*taken, (13051, [1000]), (13050, [0xBB]), (13079, [30]), (13050, [0xCC]), (13049, [0])]
    assert functions(mock) == {3, 4, 6}


def sma():
    return words({30201: [0, 307], 30775: [0, 1500], 30845: [0, 80], 40149: [0] * 4, 40236: [0, 0], 40793: [0] * 10})


async def test_sma_is_polled_and_commanded_ten_seconds_apart(rig):
    mock = await run_at(rig, 3, "sma-sunny-boy-storage", sma())
    assert read(rig, "power_kw", "soc", "period_s") == (-1.5, 0.8, 10)
    await rig.command(Command(power_kw=5))
    await rig.command(Command(power_kw=-1))
    await rig.advance(9.9)
    assert mock.writes() == [(40151, [0, 802]), (40149, [0xFFFF, 0xEC78])]
    await rig.advance(0.2)
    await rig.stop()
    assert mock.writes() == [(40149, [0, 1000]), (40151, [0, 803]), (40149, [0, 0])]


async def test_smas_six_limits_are_written_together(rig):
    mock = await run_at(rig, 3, "sma-sunny-boy-storage", sma(), rated_kw=2.5, bms_control=True)
    await rig.command(Command(power_kw=2))
    await rig.stop()
    assert mock.writes() == [
        (40236, [0, 2289]),
        (40793, [0, 2000, 0, 2000, 0, 0, 0, 0, 0, 0]),
        (40236, [0, 2424]),
        (40793, [0, 0, 0, 2500, 0, 0, 0, 2500, 0, 0]),
    ]


async def test_smas_codes_for_not_available(rig):
    await run_at(rig, 3, "sma-sunny-boy-storage", sma() | words({30775: [0x8000, 0], 30845: [0xFFFF, 0xFFFF]}))
    assert read(rig, "power_kw", "soc") == (None, None)


async def test_keba_is_read_a_value_at_a_time_and_paused_by_its_switch(rig):
    runs = {1004: [0, 7], 1020: [0x00A7, 0xD8C0], 1036: [1, 0x86A0], 1600: [0] * 4, 5004: [0], 5014: [0] * 5}
    mock = await run_at(rig, 255, "keba-p30", words(runs), release_a=16)
    assert read(rig, "power_kw", "import_kwh", "plugged") == (11, 10, True)
    await rig.command(Command(current_a=10.19))
    assert mock.writes() == [(5016, [6000]), (5018, [60]), (5004, [10100]), (5014, [1])]
    mock.units[255].update({1601: 6000, 1603: 60})
    await rig.command(Command(current_a=0))
    await rig.advance(21)
    assert mock.writes() == [(5014, [0]), (5018, [60])]
    await rig.stop()
    assert mock.writes() == [(5004, [16000]), (5014, [1]), (5018, [0]), (5016, [0])]
    assert {count for _, function, _, count in mock.requests if function == 3} == {2}
    assert functions(mock) == {3, 6}


def life_bit_charger():
    return words({1004: [3], 1020: [0, 11000], 1036: [0, 1234], 2000: [16], 2002: [20], 5004: [0], 6000: [0]})


@pytest.mark.parametrize(
    ("profile", "kwh", "used"), [("webasto-next", 1.234, {3, 6}), ("vestel-evc04", 123.4, {3, 4, 6})]
)
async def test_webasto_and_vestel_share_addresses_but_not_meanings(rig, profile, kwh, used):
    mock = await run_at(rig, 255, profile, life_bit_charger())
    assert read(rig, "power_kw", "import_kwh", "plugged") == (11, kwh, True)
    await rig.command(Command(current_a=10))
    assert mock.writes() == [(2000, [6]), (2002, [30]), (6000, [1]), (5004, [10])]
    await rig.advance(11)
    assert mock.writes().count((6000, [1])) == 1
    await rig.stop()
    assert (mock.writes(), functions(mock)) == ([(5004, [6]), (2000, [16]), (2002, [20])], used)


async def test_a_current_is_never_rounded_up_nor_set_between_0_and_6_a(rig):
    mock = await run_at(rig, 255, "vestel-evc04", life_bit_charger())
    for asked_a, set_a in [(15.9, 15), (6.0, 6), (16 - 1e-9, 16), (5.9, 0), (6.99, 6), (2.9, 0)]:
        await rig.command(Command(current_a=asked_a))
        assert mock.units[255][5004] == set_a


async def test_alfen_is_set_in_tenths_of_an_ampere(rig):
    mock = await rig.run_one("alfen-eve", charger())
    await rig.command(Command(current_a=16.09))
    assert mock.writes() == [(1210, [0x4180, 0])]


def heat_pump():
    return words({521: [485], 4000: [0, 0, 0], 5000: [2]})


async def test_sg_ready_holds_each_state_and_never_blocks_unasked(rig):
    mock = await rig.run_one("stiebel-isg", heat_pump(), period_s=100, rated_kw=2)
    assert read(rig, "temperature_c", "power_kw") == (48.5, 0)
    await rig.command(Command(power_kw=2))
    assert mock.writes() == [(4001, [1, 0]), (4000, [1])]
    mock.units[1][5000] = 3
    await rig.command(Command(power_kw=0))
    await rig.advance(599)
    assert (mock.writes(), read(rig, "power_kw")) == ([], (2,))
    await rig.advance(2)
    assert mock.writes() == [(4001, [0, 0])]
    await rig.stop()
    assert mock.writes() == [(4001, [0, 0]), (4000, [0])]


async def test_sg_ready_blocks_for_two_hours_at_most_and_three_times_a_day(rig, monkeypatch):
    monkeypatch.setattr("drivers.modbus.steering.CHECK_S", 3600)
    mock = await rig.run_one("stiebel-isg", heat_pump(), period_s=1200, rated_kw=2, allow_block=True)
    start_s, changes_s = rig.now_s, []
    mock.on_request = lambda r: r.function_code == 16 and r.address == 4001 and changes_s.append(rig.now_s - start_s)
    await rig.command(Command(power_kw=0))
    await rig.advance(12 * 3600)
    assert [round(at_s / 60) for at_s in changes_s] == [0, 120, 130, 250, 260, 380]
    assert [written for address, written in mock.writes() if address == 4001] == [[0, 1], [0, 0]] * 3
