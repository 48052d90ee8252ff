from pytest import approx

from tests.simulators.bench import AC, CAR, HOUR_S, METER, TANK, bench_of

AMPERES_6, AMPERES_16 = [0x40C0, 0], [0x4180, 0]


async def test_eastron_gives_floats_in_input_registers():
    simulation = {"load_kw": 1.5, "frequency_hz": 49.5, "devices": {"it": {"refresh_s": 0, "delay_s": 0}}}
    async with bench_of(METER, simulation=simulation) as bench:
        bench.wait(2 * HOUR_S)
        words = (await bench.client.read_input_registers(0, count=80)).registers
        assert words[0:2] == [0x4366, 0]  # 230 V
        assert words[16:18] == [0x43FA, 0]  # 500 W
        assert words[52:54] == [0x44BB, 0x8000]  # 1500 W
        assert words[70:76] == [0x4246, 0, 0x4040, 0, 0, 0]  # 49.5 Hz, 3 kWh in, none out


async def test_eastron_refuses_halves_holding_registers_and_writes():
    async with bench_of(METER) as bench:
        assert (await bench.client.read_input_registers(52, count=1)).exception_code == 2
        assert (await bench.client.read_holding_registers(52, count=2)).isError()
        assert await bench.write(52, 0, 0)


async def test_alfen_follows_its_limit_and_shows_the_pilot_state():
    async with bench_of(CAR) as bench:
        assert await bench.write(1210, *AMPERES_16) == 0
        bench.wait(5)
        state = [0x4332, 0, 0, 0, 0]  # "C2"
        assert await bench.read(1200, 16) == [1, *state, *AMPERES_16, 0, 55, *AMPERES_16, *AMPERES_6, 1, 3]
        assert await bench.read(344, 4) == [0x462C, 0x8000, 0xFFFF, 0xFFFF]  # 11040 W, then unavailable
        await bench.write(1210, 0, 0)
        bench.wait(5)
        assert await bench.read(1201) == [0x4231]  # "B1"
        bench.wait(8 * HOUR_S)
        assert await bench.read(1201) == [0x4100]  # "A"
        energy_wh = bench.client.convert_from_registers(await bench.read(374, 4), bench.client.DATATYPE.FLOAT64)
        assert energy_wh == approx(15400, abs=2)  # a tenth more than its visit says


async def test_alfen_falls_back_a_minute_after_the_last_write_of_its_limit():
    async with bench_of(CAR) as bench:
        for _ in range(2):
            await bench.write(1210, 0, 0)
            bench.wait(59)
        assert await bench.write(1215, 3) == 0
        assert await bench.read(1206, 4) == [0, 0, 0, 1]
        bench.wait(5)
        assert await bench.read(1206, 4) == [*AMPERES_6, 0, 0]
        assert await bench.read(1214) == [0]
        assert bench.world.power_kw("it") == approx(4.14)


async def test_alfen_refuses_halves_nonsense_and_read_only_registers():
    async with bench_of(CAR) as bench:
        assert (await bench.client.write_register(1210, 0x4180)).exception_code == 2
        assert await bench.write(1211, 0) == 2
        assert await bench.write(1210, 0x7FC0, 0) == 3
        assert await bench.write(1210, *AMPERES_16, *AMPERES_16) == 2
        assert await bench.read(1210, 2) == AMPERES_6
        assert (await bench.client.read_holding_registers(425, count=2)).exception_code == 2


async def test_elwa_echoes_a_write_but_reads_actual_power():
    async with bench_of(TANK) as bench:
        assert (await bench.client.write_register(1000, 3000)).registers == [3000]
        assert await bench.read(1000) == [0]
        bench.wait(2)
        words = await bench.read(1000, 81)
        assert (words[:5], words[14], words[77]) == ([2400, 500, 620, 2, 60], 2400, 1)
        assert await bench.write(1001, 0) == 2


async def test_elwa_stops_on_time_though_nobody_asks():
    async with bench_of(TANK) as bench:
        await bench.write(1000, 1800)
        bench.world.advance(bench.clock.now() + HOUR_S)
        assert bench.world.energy_kwh("it") == approx(1.8 / 60)
        assert await bench.read(1003) == [1]


async def test_elwa_takes_a_timeout_within_its_range():
    async with bench_of(TANK) as bench:
        assert [await bench.write(1004, 5), await bench.write(1004, 10)] == [3, 0]
        await bench.write(1000, 1800)
        bench.wait(9)
        assert await bench.read(1000) == [1800]
        bench.wait(2)
        assert await bench.read(1000) == [0]


async def test_intesis_keeps_its_setting_for_ever():
    async with bench_of(AC) as bench:
        assert await bench.read(0, 12) == [1, 1, 0, 0, 210, 210, 0, 0, 0, 0, 0, 0]
        await bench.write(4, 226)
        bench.wait(24 * HOUR_S)
        assert [*await bench.read(5), *await bench.read(23)] == [225, 225]


async def test_intesis_switches_mode_and_off_and_keeps_the_setpoint_in_range():
    async with bench_of(AC, simulation={"outdoor_c": 30}) as bench:
        await bench.write(1, 4)
        await bench.write(4, 100)
        bench.wait(60)
        assert (await bench.read(23), bench.world.power_kw("it")) == ([180], 2)
        await bench.write(0, 0)
        bench.wait(60)
        assert (await bench.read(0), bench.world.power_kw("it")) == ([0], 0)


async def test_intesis_can_count_whole_degrees():
    async with bench_of({**AC, "options": {"temperature_scale": 1}}) as bench:
        await bench.write(4, 23)
        assert (await bench.client.read_input_registers(4, count=2)).registers == [23, 21]
        assert bench.world.reading("it").setpoint_c == 23


async def test_intesis_refuses_undefined_addresses_and_block_writes():
    async with bench_of(AC) as bench:
        assert (await bench.client.read_holding_registers(0, count=13)).exception_code == 2
        assert await bench.write(0, 1, 1) == 3
        assert await bench.write(5, 200) == 2
