"""The profiles with fixed addresses, against words taken from their register tables."""

import pytest

from drivers.signals import Command, Reading
from tests.drivers.modbus.rig import heater, words, zeros

# -1500 W, 50 Hz, 1000 kWh in, 250 kWh out
METER = words({52: [0xC4BB, 0x8000], 70: [0x4248, 0, 0x447A, 0, 0x437A, 0]})
HEAT_TO_21_5 = Command(setpoint_c=21.5, mode="heat")


def charger(state=0x4332, time_left_s=60):
    """11 kW, and 10 kWh delivered."""
    measured = {344: [0x462B, 0xE000], 374: [0x40C3, 0x8800, 0, 0], 1201: [state], 1208: [0, time_left_s]}
    return zeros(300, 377) | zeros(1200, 1215) | words(measured)


def air_conditioner():
    """Off, set to cool to 24.0 °C, in a room at 20.5 °C."""
    return words({0: [0, 4, 0, 0, 240, 205, 0, 0, 0, 0, 0, 0]})


async def test_eastron_is_read_with_even_requests_for_input_registers(rig):
    mock = await rig.run_one("eastron-sdm630", zeros(0, 79) | METER)
    mock.requests.clear()
    await rig.advance(1)
    assert mock.requests == [(1, 4, 6, 48), (1, 4, 70, 6)]
    expected = Reading(1001, -1.5, frequency_hz=50, import_kwh=1000, export_kwh=250, currents_a=(0, 0, 0))
    assert rig.fleet.readings["it"] == expected


async def test_a_device_that_refuses_reads_over_gaps_is_read_in_pieces(rig):
    mock = await rig.run_one("eastron-sdm630", METER)
    mock.requests.clear()
    await rig.advance(1)
    assert mock.requests == [(1, 4, 52, 2), (1, 4, 70, 6)]
    assert rig.fleet.readings["it"].power_kw == -1.5


async def test_an_inverted_meter_swaps_its_sign_and_counters(rig):
    await rig.run_one("eastron-sdm630", METER, invert=True)
    reading = rig.fleet.readings["it"]
    assert (reading.power_kw, reading.import_kwh, reading.export_kwh) == (1.5, 250, 1000)


@pytest.mark.parametrize(
    ("state", "plugged"),
    [(0x4100, False), (0x4231, True), (0x4332, True), (0x4500, False), (0x4600, None), (0xFFFF, None)],
)
async def test_alfen_state_tells_whether_a_car_is_plugged_in(rig, state, plugged):
    await rig.run_one("alfen-eve", charger(state))
    assert rig.fleet.readings["it"] == Reading(1000.25, power_kw=11, import_kwh=10, plugged=plugged)


async def test_alfen_registers_filled_with_ones_are_unknown(rig):
    await rig.run_one("alfen-eve", charger() | dict.fromkeys(range(300, 378), 0xFFFF))
    assert rig.fleet.readings["it"] == Reading(1000.25, plugged=True)


async def test_alfen_is_written_on_change_and_released_by_silence(rig):
    mock = await rig.run_one("alfen-eve", charger())
    for current_a in (16, 16, 16 + 1e-9, 0):
        await rig.command(Command(current_a=current_a))
    assert mock.writes() == [(1210, [0x4180, 0]), (1210, [0, 0])]
    await rig.command(None)
    await rig.advance(45)
    assert mock.writes() == []


@pytest.mark.parametrize(("validity_s", "feeds"), [(60, 2), (15, 8)])
async def test_alfen_is_fed_three_times_in_its_own_validity_time(rig, validity_s, feeds):
    mock = await rig.run_one("alfen-eve", charger(time_left_s=validity_s), period_s=30)
    await rig.command(Command(current_a=0))
    mock.writes()
    await rig.advance(41)
    assert mock.writes() == [(1210, [0, 0])] * feeds


async def test_mypv_reports_power_and_temperature(rig):
    await rig.run_one("mypv-elwa2", heater())
    assert rig.fleet.readings["it"] == Reading(1000.25, power_kw=1.5, temperature_c=55)


async def test_mypv_is_fed_by_its_stored_timeout_which_is_never_written(rig):
    mock = await rig.run_one("mypv-elwa2", heater())
    await rig.command(Command(power_kw=2.4))
    await rig.command(Command(power_kw=2.4002))
    await rig.advance(21)
    await rig.stop()
    assert mock.writes() == [(1000, [2400])] * 3 + [(1000, [0])]


@pytest.mark.parametrize("command", [Command(power_kw=70), Command(power_kw=-1), Command(current_a=6)])
async def test_a_command_that_does_not_fit_releases_the_device_and_polls_go_on(rig, command):
    mock = await rig.run_one("mypv-elwa2", heater())
    await rig.command(Command(power_kw=2))
    await rig.command(command)
    await rig.advance(2)
    assert mock.writes() == [(1000, [2000]), (1000, [0])]
    assert "power_kw" in rig.fleet.errors["it"]
    assert rig.fleet.readings["it"].at_s == 1002
    await rig.command(Command(power_kw=1))
    assert (mock.writes(), rig.fleet.errors) == ([(1000, [1000])], {})


async def test_intesis_reports_temperatures_and_no_power(rig):
    mock = await rig.run_one("intesis", air_conditioner())
    assert rig.fleet.readings["it"] == Reading(1000.25, temperature_c=20.5, setpoint_c=24, running=False, mode="cool")
    assert mock.requests[0] == (1, 3, 0, 12)


async def test_intesis_is_switched_on_written_on_change_and_restored(rig):
    mock = await rig.run_one("intesis", air_conditioner(), period_s=10)
    await rig.command(HEAT_TO_21_5)
    assert mock.writes() == [(1, [1]), (4, [215]), (0, [1])]
    await rig.advance(120)
    await rig.command(Command(setpoint_c=22, mode="heat"))
    assert mock.writes() == [(4, [220])]
    await rig.stop()
    assert mock.units[1] == air_conditioner()


async def test_intesis_restores_the_owners_settings_on_expiry_even_after_a_reconnect(rig):
    mock = await rig.run_one("intesis", air_conditioner())
    await rig.command(HEAT_TO_21_5)
    mock.hang_up()
    await rig.advance(29, renew=False)
    assert mock.units[1][4] == 215
    await rig.advance(2, renew=False)
    assert mock.units[1] == air_conditioner()


async def test_intesis_neither_reports_nor_restores_a_value_that_the_unit_never_gave(rig):
    mock = await rig.run_one("intesis", air_conditioner() | {4: 0x8000})
    assert rig.fleet.readings["it"].setpoint_c is None
    await rig.command(HEAT_TO_21_5)
    mock.writes()
    await rig.stop()
    assert mock.writes() == [(0, [0]), (1, [4])]


async def test_an_intesis_that_cannot_reach_its_unit_is_an_error(rig):
    await rig.run_one("intesis", air_conditioner() | {11: 65535})
    assert "cannot reach the indoor unit" in rig.fleet.errors["it"]
    assert not rig.fleet.readings


@pytest.mark.parametrize(("scale", "setpoint", "room"), [(0.1, 24, 20), (1, 240, 205), (1, 75, 69)])
async def test_a_wrong_temperature_scale_is_caught_before_any_write(rig, scale, setpoint, room):
    mock = await rig.run_one("intesis", air_conditioner() | {4: setpoint, 5: room}, temperature_scale=scale)
    await rig.command(HEAT_TO_21_5)
    assert "temperature_scale" in rig.fleet.errors["it"]
    assert mock.writes() == []


async def test_intesis_in_whole_degrees_is_written_in_whole_degrees(rig):
    mock = await rig.run_one("intesis", air_conditioner() | {0: 1, 4: 24, 5: 26}, temperature_scale=1)
    await rig.command(Command(setpoint_c=23, mode="cool"))
    assert mock.writes() == [(4, [23])]
