import asyncio
from importlib.resources import files
from pathlib import Path

import pytest
from pytest import approx

from controller.site.model import load_site
from drivers.common.errors import InputError
from simulators.demo.rig import rig
from simulators.devices import faults
from tests.simulators.bench import AC, BATTERY, CAR, METER, START_S, TANK, bench_of, site_of

EXAMPLES = Path(str(files("simulators"))) / "examples"


async def send_reads(bench, *between):
    """Reads the tank once, and again after each step, without waiting. Transactions count from 1."""
    reader, writer = await asyncio.open_connection("127.0.0.1", bench.servers["it"].endpoint.port)
    for number, seconds in enumerate((0, *between), start=1):
        bench.wait(seconds)
        writer.write(bytes((0, number)) + bytes.fromhex("0000 0006 01 03 03E9 0001"))
        await asyncio.sleep(0.02)
    return reader, writer


async def test_silence_lasts_from_its_start_for_its_duration():
    async with bench_of(TANK) as bench:
        bench.servers.inject(faults.Silence(device="it", start_s=5, duration_s=10))
        reader, writer = await send_reads(bench, 5, 9, 1)
        assert list((await asyncio.wait_for(reader.readexactly(22), 5))[1::11]) == [1, 4]
        writer.close()


async def test_late_reply_comes_after_the_next_one():
    async with bench_of(TANK) as bench:
        bench.servers.inject(faults.Delay(device="it", duration_s=1, delay_s=0.6))
        reader, writer = await send_reads(bench, 1)
        assert list((await asyncio.wait_for(reader.readexactly(22), 5))[1::11]) == [2, 1]
        writer.close()


async def test_dropped_connection_can_be_made_again():
    async with bench_of(TANK) as bench:
        bench.servers.inject(faults.Drop(device="it", start_s=1))
        reader, writer = await send_reads(bench, 1)
        assert len(await asyncio.wait_for(reader.read(), 5)) == 11  # one reply, and then the end
        writer.close()
        reader, writer = await send_reads(bench)
        assert (await asyncio.wait_for(reader.readexactly(11), 5))[-2:] == bytes.fromhex("01F4")
        writer.close()


async def test_overlapping_exceptions_end_one_by_one_and_no_write_gets_through():
    async with bench_of(TANK) as bench:
        bench.servers.inject(
            faults.ModbusException(device="it", duration_s=20),
            faults.ModbusException(device="it", start_s=5, duration_s=5, code=6),
        )
        codes = []
        for _ in range(3):
            codes.append(await bench.write(1000, 2000))
            bench.wait(7)
        assert (codes, await bench.read(1000)) == ([4, 6, 4], [0])


@pytest.mark.parametrize(("reset", "counted_wh"), [(False, 200), (True, 0)])
async def test_reboot_loses_the_setpoint_and_the_watchdog(reset, counted_wh):
    async with bench_of(BATTERY) as bench:
        await bench.write(40277 + 31, 0, 900)
        await bench.write(40277 + 22, 1, 1, 0, 20000)
        bench.servers.inject(faults.Reboot(device="it", start_s=360, duration_s=30, reset_counters=reset))
        bench.world.advance(START_S + 400)
        bench.wait(400)
        bench.client.close()
        await bench.client.connect()
        assert bench.world.power_kw("it") == 0
        assert await bench.read(40277 + 22, 13) == [0] * 13
        assert await bench.read(40070 + 19, 4) == [0, 0, 0, counted_wh]


async def test_reboot_keeps_what_is_in_flash():
    async with bench_of(TANK) as bench:
        await bench.write(1004, 30)
        bench.servers.inject(faults.Reboot(device="it"))
        bench.client.close()
        await bench.client.connect()
        assert await bench.read(1004) == [30]
        assert bench.servers.flash_writes("it") == {1004: 1}


async def test_frozen_values_are_those_of_the_start_of_the_fault():
    async with bench_of({**METER, "profile": "carlo-gavazzi-em24-e1"}, simulation={"load_kw": 36}) as bench:
        bench.servers.inject(faults.Frozen(device="it", start_s=100, duration_s=100))
        bench.wait(150)
        assert await bench.read(52) == [10]
        bench.wait(50)
        assert await bench.read(52) == [20]


@pytest.mark.parametrize(
    ("spec", "profile", "unit", "address", "words"),
    [
        (METER, "janitza-umg", 1, 19026, [0x7FC0, 0]),
        (METER, "carlo-gavazzi-em24-e1", 1, 40, [0xFFFF, 0x7FFF]),
        (BATTERY, "sma-sunny-boy-storage", 3, 30775, [0x8000, 0]),
        (BATTERY, "sunspec-storage", 1, 40348, [0xFFFF]),
        (BATTERY, "victron-ess", 100, 843, [0]),
        (AC, "intesis", 1, 5, [0x8000]),
    ],
)
async def test_not_available_is_the_code_of_the_device(spec, profile, unit, address, words):
    async with bench_of({**spec, "profile": profile}) as bench:
        bench.servers.inject(faults.NotAvailable(device="it", duration_s=1))
        for is_missing in (True, False):
            reply = await bench.client.read_holding_registers(address, count=len(words), device_id=unit)
            assert (reply.registers == words) is is_missing
            bench.wait(1)


@pytest.mark.parametrize(("wakes", "kw"), [(True, 11.04), (False, 0)])
async def test_sleeping_car_may_wake_after_a_pause(wakes, kw):
    async with bench_of(CAR) as bench:
        bench.servers.inject(faults.SleepingCar(device="it", wakes=wakes, duration_s=45))
        powers_kw = []
        for high_word in (0x4180, 0x4180, 0, 0x4180, 0x4180):
            await bench.write(1210, high_word, 0)
            bench.wait(10)
            await bench.read(1201)
            powers_kw.append(bench.world.power_kw("it"))
        assert powers_kw == approx([0, 0, 0, kw, 11.04])


async def test_setpoint_resets_itself_again_and_again():
    async with bench_of(TANK) as bench:
        bench.servers.inject(faults.SetpointReset(device="it", start_s=10, duration_s=30, every_s=20))
        watts = []
        for _ in range(6):
            await bench.write(1000, 2000)
            bench.wait(9)
            watts += await bench.read(1000)
        assert watts == [2000, 0, 2000, 0, 2000, 2000]


async def test_occupant_changes_the_setting_and_later_puts_it_back():
    async with bench_of(AC) as bench:
        bench.servers.inject(faults.Remote(device="it", setpoint_c=24, running=False, duration_s=60))
        assert (await bench.read(0, 5))[::4] == [0, 240]
        assert not bench.world.reading("it").running
        bench.wait(60)
        assert await bench.read(0) + await bench.read(23) == [1, 210]


def test_example_has_every_kind_and_fits_the_example_home():
    script = faults.load_faults(EXAMPLES / "faults.toml", load_site(EXAMPLES / "home.toml"))
    assert {type(fault) for fault in script} == set(faults.Fault.__subclasses__())


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ('kind = "silent", device = "tank"', r'kind: .* did you mean "silence"'),
        ('kind = "silence", device = "tnak"', r'device: .* did you mean "tank"'),
        ('kind = "delay", device = "tank"', "delay_s: is missing"),
        ('kind = "drop", device = "tank", duration = 3', r'duration: unknown key; did you mean "duration_s"'),
        ('kind = "drop", device = "tank", start_s = -1', "start_s: should be greater"),
        ('kind = "sleeping_car", device = "tank"', "device: .* of the kind ev_charger"),
        ('kind = "drop", device = "own"', "device: .* no simulator"),
    ],
)
def test_bad_script_names_its_key(tmp_path, table, message):
    (path := tmp_path / "bad.toml").write_text(f"format = 1\nfaults = [{{ {table} }}]")
    with pytest.raises(InputError, match=rf"bad\.toml: faults\[0\]\.{message}"):
        faults.load_faults(path, site_of({"tank": TANK, "own": {**TANK, "profile": "own.toml"}}))


def test_kind_that_borrows_a_profile_can_have_its_faults(monkeypatch):
    site = site_of({"it": BATTERY})
    monkeypatch.setattr(type(site.devices["it"]), "profile_kind", "ev_charger")
    faults.check_faults([faults.SleepingCar(device="it")], site)


async def test_rig_takes_faults_and_refuses_a_device_that_it_cannot_simulate(tmp_path):
    script = [faults.Remote(device="ac", start_s=30, setpoint_c=18)]
    async with rig(site_of({"ac": AC}), START_S, 1e4, tmp_path, script) as running:
        running.world.advance(START_S + 31)
        assert running.world.reading("ac").setpoint_c == 18
    with pytest.raises(InputError, match=r"devices\.ac\.profile: a profile file has no simulator"):
        async with rig(site_of({"ac": {**AC, "profile": "own.toml"}}), START_S, 1e4, tmp_path):
            pass
