"""Discovery and the two SunSpec profiles. The first model's id register is at 40002."""

import math

import pytest
from structlog.testing import capture_logs

from drivers.signals import Command
from tests.drivers.modbus.rig import chain, device, model, words

COMMON = model(1, 66)
DER_AC = model(701, 153, {10: [300], 116: [1]})  # generating 3000 W
INVERTER = model(103, 50, {14: [3000, 0]})
CAPACITY = model(713, 7, {4: [555], 8: [0xFFFF]})  # 55.5 %
DER_CONTROL = model(704, 65, {54: [0xFFFF, 1]})  # limit in 0.1 %, setpoint in 10 W
OUTPUT_CAP = model(123, 24, {23: [0xFFFE]})  # limit in 0.01 %
TAKE_704 = [(40028, [0, 0]), (40032, [0]), (40033, [0, 60]), (40025, [1])]
CHARGE_5_KW = [(40026, [0xFFFF, 0xFE0C]), (40024, [1])]


def battery():
    return chain(DER_CONTROL, COMMON, DER_AC, CAPACITY)


@pytest.mark.parametrize("base", [40000, 0, 50000])
async def test_models_are_found_at_any_base_in_any_order_among_unknown_ones(rig, base):
    models = [model(1, 65), CAPACITY, model(64999, 13), DER_CONTROL, DER_AC, model(713, 7)]
    await rig.run_one("sunspec-storage", chain(*models, base=base))
    assert (rig.fleet.readings["it"].power_kw, rig.fleet.readings["it"].soc) == (-3, 0.555)


async def test_a_device_that_meets_a_wrong_base_with_silence_is_found(rig, short_timeout):
    mock = await rig.serve(chain(INVERTER, base=0))
    mock.on_request = lambda request: setattr(mock, "silent", {1} if request.address >= 40000 else set())
    await rig.start(device("it", "sunspec-pv", mock))
    await rig.advance(1)
    assert rig.fleet.readings["it"].power_kw == -3


async def test_a_chain_without_an_end_marker_is_read(rig):
    await rig.run_one("sunspec-pv", words({40000: [0x5375, 0x6E53, *INVERTER]}))
    assert rig.fleet.readings["it"].power_kw == -3


@pytest.mark.parametrize(
    ("registers", "message"),
    [
        (words({0: [1, 2]}), "no SunSpec marker"),
        (chain(COMMON, model(203, 105)), "no SunSpec point for power_kw"),
        (chain(model(103, 10)), "no SunSpec point for power_kw"),
    ],
)
async def test_another_kind_of_device_is_an_error(rig, registers, message):
    await rig.run_one("sunspec-pv", registers)
    assert message in rig.fleet.errors["it"]


@pytest.mark.parametrize(
    "models",
    [
        *([model(each, 50, {14: [3000, 0]}), CAPACITY] for each in (101, 102, 103)),
        *([model(each, 60, {22: [0x453B, 0x8000]}), CAPACITY] for each in (111, 112, 113)),
        [model(103, 50, {14: [9, 0]}), DER_AC, model(124, 24, {8: [5550], 22: [0xFFFE]})],
        [model(802, 62, {11: [555], 47: [30], 56: [0xFFFF], 63: [2]})],
        [
            model(701, 153, {10: [0x8000]}),
            INVERTER,
            model(713, 7, {4: [0xFFFF]}),
            model(124, 24, {8: [555], 22: [0xFFFF]}),
        ],
    ],
)
async def test_power_and_soc_come_from_the_best_model_that_has_them(rig, models):
    await rig.run_one("sunspec-storage", chain(*models))
    assert (rig.fleet.readings["it"].power_kw, rig.fleet.readings["it"].soc) == (-3, 0.555)


async def test_a_changing_scale_factor_is_read_with_its_value(rig):
    mock = await rig.run_one("sunspec-pv", chain(INVERTER))
    mock.units[1].update({40016: 30000, 40017: 0xFFFE})
    mock.requests.clear()
    await rig.advance(1)
    assert rig.fleet.readings["it"].power_kw == -0.3
    assert mock.requests == [(1, 3, 40016, 2)]


@pytest.mark.parametrize("asleep", [[0x8000, 0], [0, 0x8000]])
async def test_an_inverter_found_asleep_is_unknown_and_then_read_and_curtailed(rig, asleep):
    cap, inverter = model(123, 24, {23: [0x8000]}), model(103, 50, {14: asleep})
    mock = await rig.run_one("sunspec-pv", chain(cap, inverter, model(701, 153, {10: [0x8000]})), rated_kw=4)
    assert rig.fleet.readings["it"].power_kw is None
    await rig.command(Command(limit_kw=1))
    mock.units[1].update({40025: 0, 40042: 3000, 40043: 0})
    await rig.advance(31)
    assert rig.fleet.readings["it"].power_kw == -3
    assert (mock.units[1][40007], rig.fleet.errors) == (25, {})


async def test_storage_is_armed_first_then_written_on_change_fed_and_released(rig):
    mock = await rig.run_one("sunspec-storage", battery())
    assert mock.writes() == []
    await rig.command(Command(power_kw=5))
    assert mock.writes() == TAKE_704 + CHARGE_5_KW
    await rig.command(Command(power_kw=5.004))
    await rig.command(Command(power_kw=-2))
    await rig.advance(19)
    assert mock.writes() == [(40026, [0, 200])]
    await rig.advance(2)
    assert mock.writes() == [(40026, [0, 200]), (40024, [1])]
    await rig.stop()
    assert mock.writes() == [(40024, [0])]
    assert {function for _, function, _, _ in mock.requests} == {3, 16, 43}


async def test_a_setpoint_follows_its_scale_factor(rig):
    mock = await rig.run_one("sunspec-storage", battery())
    await rig.command(Command(power_kw=-2))
    mock.units[1][40057] = 0
    await rig.advance(6)
    assert mock.writes()[-2:] == [(40026, [0, 2000]), (40024, [1])]
    mock.units[1][40057] = 2
    await rig.command(Command(power_kw=-3))
    assert mock.writes() == [(40026, [0, 30])]


async def test_a_missing_revert_timer_is_reported_once_and_control_goes_on(rig):
    mock = await rig.run_one("sunspec-storage", battery() | {40033: 0xFFFF, 40034: 0xFFFF}, period_s=5)
    mock.read_only = {40028, 40032, 40033}
    with capture_logs() as logs:
        await rig.command(Command(power_kw=5))
        assert mock.writes() == [(40025, [1]), *CHARGE_5_KW]
        await rig.advance(45)
    assert [log["event"] for log in logs] == ["device_taken", "watchdog_missing"]


async def test_storage_that_restarts_with_another_layout_is_found_and_taken_again(rig):
    mock = await rig.run_one("sunspec-storage", chain(COMMON, DER_AC, CAPACITY, DER_CONTROL))
    await rig.command(Command(power_kw=5))
    mock.writes()
    mock.hang_up()
    mock.units[1].update(battery())
    await rig.advance(3)
    assert mock.writes() == TAKE_704 + CHARGE_5_KW


@pytest.mark.parametrize(
    ("rating", "limit"),
    [
        ([model(120, 26, {3: [900, 1]}), model(121, 30, {2: [500], 22: [1]})], 4000),
        ([model(702, 50, {2: [9000], 26: [4000]})], 5000),
        ([model(702, 50, {2: [8000], 26: [0xFFFF]})], 2500),
        ([model(120, 26, {3: [100, 2]})], 2000),
        ([model(121, 30, {2: [1000]})], 10000),
        ([], 3333),
    ],
)
async def test_pv_is_capped_at_a_share_of_its_own_maximum_or_else_its_rating(rig, rating, limit):
    mock = await rig.run_one("sunspec-pv", chain(OUTPUT_CAP, DER_CONTROL, INVERTER, *rating), rated_kw=6)
    await rig.command(Command(limit_kw=2))
    assert mock.writes() == [(40009, [60]), (40007, [limit]), (40011, [1])]


async def test_a_pv_cap_is_fed_only_while_it_is_on_and_lifted_on_expiry(rig):
    mock = await rig.run_one("sunspec-pv", chain(OUTPUT_CAP, INVERTER), period_s=5, rated_kw=4)
    await rig.command(Command(limit_kw=math.inf))
    await rig.advance(100)
    assert mock.writes() == [(40009, [60]), (40007, [10000]), (40011, [0])]
    await rig.command(Command(limit_kw=2))
    await rig.command(Command(limit_kw=1))
    await rig.advance(31, renew=False)
    quarter = [(40007, [2500]), (40011, [1])]
    assert mock.writes() == [(40007, [5000]), (40011, [1]), *quarter, *quarter, (40011, [0])]


async def test_pv_without_model_123_is_capped_through_704(rig):
    mock = await rig.run_one("sunspec-pv", chain(DER_CONTROL, DER_AC), rated_kw=4)
    await rig.command(Command(limit_kw=1))
    await rig.stop()
    take = [(40018, [1000]), (40019, [0]), (40020, [0, 60])]
    assert mock.writes() == [*take, (40017, [250]), (40016, [1]), (40016, [0])]


async def test_pv_with_no_control_model_is_still_read(rig):
    await rig.run_one("sunspec-pv", chain(INVERTER), rated_kw=4)
    await rig.command(Command(limit_kw=math.inf))
    assert not rig.fleet.errors
    await rig.command(Command(limit_kw=1))
    await rig.advance(2)
    assert "none of the control registers" in rig.fleet.errors["it"]
    assert rig.fleet.readings["it"].at_s == 1002


async def test_storage_with_only_model_124_is_pinned_between_its_limits(rig):
    limits = model(124, 24, {2: [500], 8: [50], 18: [1], 25: [0xFFFE]})  # 5000 W; rates in 0.01 %
    mock = await rig.run_one("sunspec-storage", chain(limits, INVERTER))
    await rig.command(Command(power_kw=2))
    assert mock.writes() == [(40017, [60]), (40019, [1]), (40014, [0xF060, 4000]), (40007, [3])]
    await rig.command(Command(power_kw=-9))
    assert mock.writes() == [(40014, [10000, 0xD8F0])]
    await rig.stop()
    assert mock.writes() == [(40007, [0]), (40014, [10000, 10000]), (40019, [0])]


async def test_storage_reports_its_live_limits(rig):
    mock = await rig.run_one("sunspec-storage", chain(model(802, 62, {4: [500, 400], 54: [1]})))
    mock.units[1][40006] = 250
    await rig.advance(1)
    assert (rig.fleet.readings["it"].most_charge_kw, rig.fleet.readings["it"].most_discharge_kw) == (2.5, 4)


async def test_a_reboot_behind_a_live_connection_arms_the_revert_timer_again(rig):
    mock = await rig.run_one("sunspec-storage", battery(), period_s=10)
    await rig.command(Command(power_kw=5))
    for _ in range(6):  # also once it no longer counts as obeying
        await rig.advance(10)
        mock.writes()
        mock.units[1].update(battery())
        await rig.advance(6)
        assert mock.writes() == TAKE_704 + CHARGE_5_KW
    assert mock.connections == 1


@pytest.mark.parametrize(
    ("invert", "power_kw", "currents_a"), [(False, -1.15, (5, -10, 0.5)), (True, 1.15, (-5, 10, 0.5))]
)
async def test_a_meters_currents_take_their_direction_from_its_powers(rig, invert, power_kw, currents_a):
    points = {3: [50, 100, 5, 0xFFFF], 16: [0x1386, 0xFFFE, 0xFB82, 1150, 0xF704, 0, 0], 46: [0, 1234], 54: [1]}
    await rig.run_one("sunspec-meter", chain(model(203, 105, points)), invert=invert)
    reading = rig.fleet.readings["it"]
    assert (reading.power_kw, reading.currents_a, reading.frequency_hz) == (power_kw, currents_a, 49.98)
    assert (reading.import_kwh, reading.export_kwh) == ((None, 12.34) if invert else (12.34, None))


@pytest.mark.parametrize(("total_w", "currents_a"), [(1150, (5, 0, 0)), (3000, None)])
async def test_a_phase_with_no_value_is_zero_only_if_the_others_carry_all_the_power(rig, total_w, currents_a):
    points = {3: [5, 0x8000, 0x8000], 18: [total_w, 1150, 0x8000, 0x8000]}
    await rig.run_one("sunspec-meter", chain(model(201, 105, points)))
    assert rig.fleet.readings["it"].currents_a == currents_a
