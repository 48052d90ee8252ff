import asyncio

import pytest
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.simulators.bench import BATTERY, PV, bench_of

# Each model's id register: 40002, plus the header and length of every model before it.
AC_701, CONTROL_704, CAPACITY_713 = 40070, 40277, 40344
INVERTER_103, CONTROL_123 = 40070, 40182


async def scan(bench):
    def in_thread():
        device = SunSpecModbusClientDeviceTCP(ipaddr="127.0.0.1", ipport=bench.client.comm_params.port)
        device.scan()
        device.close()
        return {model.model_id: model for model in device.model_list}

    return await asyncio.to_thread(in_thread)


async def discharge_2_kw(bench, revert_s):
    await bench.write(CONTROL_704 + 31, 0, revert_s)
    assert await bench.write(CONTROL_704 + 22, 1, 1, 0, 20000) == 0


@pytest.mark.parametrize("rated_kw", [5, 50, 2000])
async def test_pysunspec2_reads_the_battery(rated_kw):
    battery = {**BATTERY, "charge_kw": rated_kw / 2, "discharge_kw": rated_kw, "capacity_kwh": 4 * rated_kw}
    async with bench_of(battery) as bench:
        await bench.write(CONTROL_704 + 28, 0xFF38)  # -20 %
        await bench.write(CONTROL_704 + 22, 1)
        bench.wait(1)
        models = await scan(bench)
    assert list(models) == [1, 701, 702, 704, 713]
    assert models[1].Mn.value == "Gridkeel simulator"
    assert (models[701].W.cvalue, models[701].Hz.cvalue, models[701].VA.value) == (-200 * rated_kw, 50, None)
    assert (models[702].WMax.cvalue, models[702].WChaRteMaxRtg.cvalue) == (1000 * rated_kw, 500 * rated_kw)
    assert (models[713].SoC.cvalue, models[713].WHRtg.cvalue) == (50, 4000 * rated_kw)


async def test_pysunspec2_reads_the_pv_inverter():
    async with bench_of({**PV, "peak_kw": 100, "output_kw": 69}) as bench:
        models = await scan(bench)
    assert list(models) == [1, 103, 120, 121, 123]
    assert (models[103].W.cvalue, models[103].AphA.cvalue, models[103].Hz.cvalue) == (69000, 100, 50)
    assert models[120].WRtg.cvalue == models[121].WMax.cvalue == 100000
    assert models[123].WMaxLimPct.cvalue == 100


async def test_battery_discharges_for_a_positive_setpoint_until_released():
    async with bench_of(BATTERY) as bench:
        assert await bench.read(40000, 4) == [0x5375, 0x6E53, 1, 66]
        assert await bench.read(CAPACITY_713, 11) == [
            713,
            7,
            10000,
            5000,
            5000,
            10000,
            0,
            0,
            0xFFFE,
            0xFFFF,
            0,
        ]
        await discharge_2_kw(bench, revert_s=0)
        bench.wait(600)
        assert (await bench.read(AC_701 + 10), bench.world.power_kw("it")) == ([2000], -2)
        await bench.write(CONTROL_704 + 22, 0)
        bench.wait(1)
        assert await bench.read(AC_701 + 10) == [0]


async def test_battery_reverts_unless_the_setpoint_is_rewritten():
    async with bench_of(BATTERY) as bench:
        await discharge_2_kw(bench, revert_s=30)
        bench.wait(20)
        assert await bench.read(CONTROL_704 + 33, 2) == [0, 10]
        await bench.write(CONTROL_704 + 24, 0, 20000)
        assert await bench.read(CONTROL_704 + 33, 2) == [0, 30]
        bench.wait(900)
        await bench.write(CONTROL_704 + 24, 0, 20000)  # too late: it must be enabled again
        bench.wait(900)
        assert await bench.read(CONTROL_704 + 22) == [0]
        assert bench.world.energy_kwh("it") == approx(-2 * 50 / 3600)


async def test_battery_reverts_to_the_values_it_was_given():
    async with bench_of(BATTERY) as bench:
        await bench.write(CONTROL_704 + 26, 0xFFFF, 0xD8F0, 0, 0, 1)  # then charge at 1 kW
        await discharge_2_kw(bench, revert_s=30)
        bench.wait(31)
        assert await bench.read(CONTROL_704 + 22, 4) == [1, 1, 0xFFFF, 0xD8F0]
        assert await bench.read(AC_701 + 10) == [0xFC18]


async def test_read_only_unimplemented_and_invalid_writes_are_refused():
    async with bench_of(BATTERY) as bench:
        assert await bench.write(CONTROL_704 + 33, 0, 5) == 2
        assert await bench.write(CONTROL_704 + 2, 1) == 2
        assert await bench.write(CONTROL_704 + 22, 2) == 3


async def test_pv_is_capped_until_its_timer_runs_out():
    async with bench_of(PV) as bench:
        assert await bench.write(CONTROL_123 + 5, 2500, 0, 60, 0, 1) == 0
        bench.wait(59)
        assert [*await bench.read(INVERTER_103 + 14), *await bench.read(INVERTER_103 + 38)] == [1500, 5]
        bench.wait(2)
        assert [*await bench.read(INVERTER_103 + 14), *await bench.read(INVERTER_103 + 38)] == [4000, 4]
        assert await bench.read(CONTROL_123 + 9) == [0]


async def test_pysunspec2_reads_the_battery_that_has_only_model_124():
    async with bench_of(BATTERY, simulation={"load_kw": 1.2, "devices": {"it": {"sunspec_control": 124}}}) as bench:
        bench.wait(3)
        models = await scan(bench)
    assert list(models) == [1, 103, 124]
    storage = models[124]
    assert (models[103].W.cvalue, storage.ChaSt.value) == (1200, 3)
    assert (storage.WChaMax.cvalue, storage.InWRte.cvalue, storage.ChaState.cvalue) == (5000, 100, approx(50, abs=0.02))


@pytest.mark.parametrize(("load_kw", "factor"), [(2.3, -1), (69, 1)])
async def test_pysunspec2_reads_the_meter_whose_scale_factor_moves(load_kw, factor):
    simulation = {"load_kw": load_kw, "load_phases": [0.6, 0.3, 0.1], "frequency_hz": 49.98}
    simulation["devices"] = {"it": {"refresh_s": 0, "delay_s": 0}}
    async with bench_of({"kind": "meter", "profile": "sunspec-meter"}, simulation=simulation) as bench:
        bench.wait(3600)
        meter = (await scan(bench))[203]
    watts = 1000 * load_kw
    assert (meter.W_SF.value, meter.Hz.cvalue) == (factor, 49.98)
    assert [meter.W.cvalue, meter.WphA.cvalue, meter.AphC.cvalue] == approx([watts, 0.6 * watts, watts / 2300])
    assert (meter.TotWhImp.cvalue, meter.TotWhExp.cvalue) == (watts + 1, 1)
