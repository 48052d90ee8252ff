"""What a driver does with one device, over a connection that is a table of words."""

from pathlib import Path

import pytest
from structlog.testing import capture_logs

from drivers.modbus.address import Address
from drivers.modbus.driver import Driver
from drivers.modbus.refusal import RefusedError
from drivers.registry import load_profile
from drivers.signals import Command
from drivers.transport import Device
from tests.drivers.modbus.rig import chain, heater, model, words, zeros
from tests.drivers.modbus.test_fixed_maps import HEAT_TO_21_5, air_conditioner
from tests.drivers.modbus.test_makes import heat_pump, life_bit_charger, sungrow
from tests.drivers.modbus.test_sunspec import CAPACITY, INVERTER, battery

HOUR_S = 3600
CHARGE = Command(power_kw=2)


def victron():
    return zeros(9, 41) | words({842: [0, 80], 2902: [1]})


class House:
    """Is the driver's connection, timer and notebook. The registers and the note outlive a `restart`."""

    def __init__(self, profile, registers, rated_kw=None, dry_run=False, **options):
        self.registers, self.writes, self.spans = registers, [], []
        self.text, self.notes, self.is_disk_full, self.writes_left = None, 0, False, None
        self.device = Device("it", load_profile(profile, Path()), Address.parse("tcp://127.0.0.1"), rated_kw, options)
        self.restart(dry_run)

    def restart(self, dry_run=False):
        self.now_s = 0.0
        self.driver = Driver(self.device, self, self, 1e6, self, dry_run)

    def monotonic(self):
        return self.now_s

    def report_unreadable(self, device_id, reason):
        pass

    def recall(self, device_id):
        return self.text

    async def note(self, device_id, text):
        if not self.is_disk_full:
            self.text, self.notes = text, self.notes + 1
        return not self.is_disk_full

    async def read(self, span):
        self.spans.append((span.unit, span.table, span.address))
        if any(at not in self.registers for at in range(span.address, span.end)):
            raise RefusedError("a read", 2)
        return [self.registers[at] for at in range(span.address, span.end)]

    async def write(self, span, written, function):
        if self.writes_left is not None:
            if not self.writes_left:
                raise SystemExit
            self.writes_left -= 1
        self.spans.append((span.unit, span.table, span.address))
        self.writes.append((span.address, list(written)))
        self.registers.update(words({span.address: written}))

    async def run(self, seconds=0, step_s=1, **change):
        """Write and poll, as the link does. Returns the writes."""
        if "command" in change:
            self.driver.command(change["command"])
        end_s, self.writes = self.now_s + seconds, []
        while True:
            if not self.driver.is_ready:
                await self.driver.poll(self.read)
            if self.driver.write_due_s <= self.now_s:
                await self.driver.write(self.now_s)
                assert self.driver.write_due_s > self.now_s
            self.reading = await self.driver.poll(self.read)
            if self.now_s >= end_s:
                return self.writes
            self.now_s += step_s


@pytest.mark.parametrize(
    ("profile", "registers", "command"),
    [("intesis", air_conditioner, HEAT_TO_21_5), ("victron-ess", victron, CHARGE), ("stiebel-isg", heat_pump, CHARGE)],
)
@pytest.mark.parametrize("is_retaken", [False, True])
async def test_settings_are_restored_after_a_crash_at_any_write(profile, registers, command, is_retaken):
    for writes in (0, 1, 2, None):
        house = House(profile, registers())
        house.writes_left = writes
        try:
            await house.run(3, command=command)
        except SystemExit:
            assert writes is not None
        house.writes_left = None
        house.restart()
        if is_retaken:
            await house.run(700, 100, command=command)
            assert house.registers != registers()
        await house.run(1, command=None)
        assert (house.registers, house.driver.is_held) == (registers(), False)
        house.restart()
        assert await house.run(1) == []


async def test_a_forced_battery_goes_on_after_a_restart_until_the_controller_has_decided():
    house = House("sungrow-sh", sungrow())
    await house.run(command=CHARGE)
    house.restart()
    assert await house.run(5) == []
    assert await house.run(command=None) == [(13050, [0xCC]), (13049, [0])]


async def test_a_forced_battery_is_released_after_a_restart_if_no_command_ever_comes():
    house = House("sungrow-sh", sungrow())
    await house.run(command=CHARGE)
    house.restart()
    assert await house.run(1e6, 1e6) == [(13050, [0xCC]), (13049, [0])]


async def test_a_full_disk_stops_only_those_devices_that_have_settings_to_lose():
    room, store = House("intesis", air_conditioner()), House("sunspec-storage", battery())
    room.is_disk_full = store.is_disk_full = True
    assert await room.run(5, command=HEAT_TO_21_5) == []
    assert "could not be saved" in room.driver.write_error
    assert (40024, [1]) in await store.run(command=CHARGE)
    room.is_disk_full = False
    assert (4, [215]) in await room.run(10)


async def test_a_damaged_note_or_another_devices_is_ignored():
    other = House("victron-ess", victron())
    await other.run(command=CHARGE)
    for text in ("", "{", "[1]", other.text[:-5], other.text):
        house = House("intesis", air_conditioner())
        house.text = text
        house.restart()
        assert await house.run(1) == []


async def test_a_constant_command_writes_flash_and_the_notebook_only_at_first():
    house = House("victron-ess", victron())
    await house.run(command=CHARGE)
    notes = house.notes
    writes = await house.run(24 * HOUR_S, 120)
    assert ({address for address, _ in writes}, house.notes) == ({37}, notes)


async def test_the_flash_budget_outlives_restarts_and_leaves_the_device_released():
    house, modes = House("victron-ess", victron()), []
    for _ in range(30):
        for command in (CHARGE, None):
            modes += [written for address, written in await house.run(1, command=command) if address == 2902]
        house.restart()
    assert modes == [[3], [1]] * 24
    assert await house.run(23 * HOUR_S, HOUR_S, command=CHARGE) == []
    assert "48 writes a day" in house.driver.write_error
    assert (2902, [3]) in await house.run(HOUR_S, HOUR_S)


async def test_a_setpoint_that_is_reset_each_minute_is_reasserted_within_bounds():
    house, reasserted, obeying = House("vestel-evc04", life_bit_charger()), [], []
    await house.run(55, 5, command=Command(current_a=16))
    for minute in range(1, 25):
        house.registers[5004] = 0
        reasserted += [minute] * (await house.run(60, 5)).count((5004, [16]))
        obeying.append(house.reading.is_obeying)
    assert len(reasserted) == 4
    assert (reasserted[:3], reasserted[3] >= 15) == ([1, 2, 3], True)
    assert obeying == [True] * 3 + [False] * 21
    await house.run(20 * 60, 5)
    assert (house.registers[5004], house.reading.is_obeying) == (16, True)


async def test_a_device_that_ignores_a_changing_setpoint_is_noticed():
    house = House("vestel-evc04", life_bit_charger())
    for second in range(60):
        house.registers[5004] = 0
        await house.run(command=Command(current_a=6 + second % 10))
        house.now_s += 1
    assert not house.reading.is_obeying


async def test_the_remote_wins_for_two_hours_and_its_settings_are_the_ones_restored():
    house = House("intesis", air_conditioner())
    await house.run(60, 10, command=HEAT_TO_21_5)
    house.registers[4] = 220
    # The command comes before any poll has seen the change.
    assert await house.run(HOUR_S, 600, command=Command(setpoint_c=20, mode="heat")) == []
    assert await house.run(HOUR_S - 600, 600, command=None) == []
    assert (house.reading.is_overridden, house.driver.is_held) == (True, False)
    house.driver.command(HEAT_TO_21_5)
    assert (4, [215]) in await house.run(600, 600)
    assert not house.reading.is_overridden
    assert await house.run(command=None) == [(4, [220])]


@pytest.mark.parametrize("is_while_down", [False, True])
async def test_an_override_is_respected_across_a_restart(is_while_down):
    house = House("intesis", air_conditioner(), override_minutes=30)
    await house.run(command=HEAT_TO_21_5)
    house.registers[0] = 0
    if not is_while_down:
        await house.run(1)
    house.restart()
    assert await house.run(29 * 60, 60, command=HEAT_TO_21_5) == []
    await house.driver.release(house.read)
    assert (house.writes, house.reading.is_overridden) == ([], True)
    assert (0, [1]) in await house.run(120, 60)


async def test_a_unit_that_rounds_our_setpoint_is_not_taken_for_an_occupant():
    house = House("intesis", air_conditioner())
    await house.run(3, command=HEAT_TO_21_5)
    house.registers[4] = 220
    assert (await house.run(120, 5), house.reading.is_overridden) == ([], False)


async def test_a_heaters_boost_is_left_alone():
    house = House("mypv-elwa2", heater())
    await house.run(command=Command(power_kw=0))
    house.registers[1003] = 4
    assert await house.run(3 * HOUR_S, 60) == []
    house.registers[1003] = 3
    assert (house.reading.is_overridden, (1000, [0]) in await house.run(180, 60)) == (True, True)


async def test_a_dry_run_logs_each_change_once_and_writes_nothing():
    house = House("victron-ess", victron(), dry_run=True)
    with capture_logs() as logs:
        for command in (CHARGE, Command(power_kw=1), None):
            assert await house.run(30, command=command) == []
    logged = [(log["address"], log["words"]) for log in logs if log["event"] == "dry_run_write"]
    assert logged == [(2902, [3]), (38, [0]), (39, [0]), (37, [2000]), (37, [1000]), (37, [0]), (2902, [1])]
    assert (house.notes, house.reading.is_obeying) == (0, True)


async def test_a_dry_run_leaves_an_earlier_runs_note_for_the_next_real_one():
    house = House("intesis", air_conditioner())
    await house.run(command=HEAT_TO_21_5)
    house.restart(dry_run=True)
    assert await house.run(5, command=None) == []
    house.restart()
    await house.run(command=None)
    assert house.registers == air_conditioner()


def relay():
    """Relays are at 0 to 5, and the probes at 7 and 8. In one table, 8 is also the timeout."""
    return zeros(0, 5) | zeros(930, 943) | {7: 0x0370, 8: 10}


async def test_a_relay_is_armed_before_it_closes_and_its_power_is_its_rating():
    house = House("wirenboard-relay", relay(), rated_kw=3, relay=3, sensor_unit=40)
    assert await house.run(command=Command(power_kw=3)) == [(8, [60]), (940, [1]), (2, [1])]
    assert (house.reading.temperature_c, house.reading.power_kw) == (55, 3)
    assert {(1, "coil", 2), (40, "input", 7), (1, "holding", 932)} <= set(house.spans)
    assert await house.run(command=None) == [(2, [0]), (940, [0]), (8, [10])]


@pytest.mark.parametrize(
    ("profile", "registers", "field"),
    [
        ("wirenboard-relay", relay() | {7: 0x7FFF}, "temperature_c"),
        ("wirenboard-relay", relay() | {7: 85 * 16}, "temperature_c"),
        ("stiebel-isg", heat_pump() | {521: 0x8000}, "temperature_c"),
        ("mypv-elwa2", heater() | {1000: 0xFFFF}, "power_kw"),
        ("mypv-elwa2", heater() | {1001: 0x7FFF}, "temperature_c"),
        ("victron-ess", victron() | {842: 0x8000}, "power_kw"),
        ("victron-ess", victron() | {843: 101}, "soc"),
        ("sungrow-sh", sungrow() | {13022: 0xFFFF}, "soc"),
        ("sunspec-storage", chain(INVERTER, model(713, 7, {4: [0xFFFF]})), "soc"),
        ("sunspec-storage", chain(model(103, 50, {14: [3000, 1]}), CAPACITY), "power_kw"),
        ("webasto-next", life_bit_charger() | {1020: 0x8000, 1021: 0}, "power_kw"),
        ("carlo-gavazzi-em24-e1", zeros(0, 79) | {41: 0x8000}, "power_kw"),
        ("carlo-gavazzi-em24-e1", zeros(0, 79), "frequency_hz"),
        ("janitza-umg", zeros(19000, 19077) | {19026: 0x7FC0}, "power_kw"),
        ("janitza-umg", zeros(19000, 19077) | {19012: 0x7F00}, "currents_a"),
    ],
)
async def test_codes_and_impossible_values_are_unknown(profile, registers, field):
    house = House(profile, registers, rated_kw=None if profile.startswith(("carlo", "janitza")) else 5)
    await house.run()
    assert getattr(house.reading, field) is None


@pytest.mark.parametrize(
    ("counts", "kwh"),
    [
        pytest.param([1000, 0, 1001], [100, None, 100.1], id="glitch to zero"),
        pytest.param([1000, 60000, 1001], [100, None, 100.1], id="spike"),
        pytest.param([1000, 0, 1, 2, 3], [100, None, None, 100.2, 100.3], id="reset"),
        pytest.param([1000, 0, 0, 0, 1001], [100, None, None, 100, 100.1], id="zero while starting"),
        pytest.param([0, 9000, 9000, 9000, 9001], [0, None, None, 0, 0.1], id="found while starting"),
    ],
)
async def test_a_counters_jump_never_becomes_energy(counts, kwh):
    house, seen = House("carlo-gavazzi-em24-e1", zeros(0, 79)), []
    for count in counts:
        house.registers[52] = count
        house.now_s += 1
        await house.run()
        seen.append(house.reading.import_kwh)
    assert seen == pytest.approx(kwh)


async def test_energy_counted_during_an_outage_is_kept():
    house = House("carlo-gavazzi-em24-e1", zeros(0, 79) | {52: 1000})
    await house.run()
    house.now_s, house.registers[52] = 5 * HOUR_S, 1550
    await house.run()
    assert house.reading.import_kwh == 155


@pytest.mark.parametrize(("code", "mode"), [(1, "heat"), (4, "cool"), (2, "other"), (3, "other"), (0, None)])
async def test_an_air_conditioners_mode_is_read(code, mode):
    house = House("intesis", air_conditioner() | {1: code})
    await house.run(1)
    assert house.reading.mode == mode


async def test_a_unit_that_was_not_steered_is_not_taken_from_somebody_who_has_just_set_it():
    house = House("intesis", air_conditioner(), override_minutes=30)
    await house.run(60, 10, command=HEAT_TO_21_5)
    await house.run(120, 10, command=None)
    assert not house.reading.is_overridden
    house.registers[0] = 1
    await house.run(10, 10)
    assert await house.run(28 * 60, 60, command=HEAT_TO_21_5) == []
    assert (4, [215]) in await house.run(180, 60)
