"""Fragile and shared links: dead neighbours, pacing, and peers that never answer."""

import asyncio
import gc
import sys
from dataclasses import replace
from itertools import pairwise

import pytest

from drivers.modbus import bus as buses
from drivers.modbus import exchange
from drivers.modbus.exchange import Pace
from drivers.signals import Command
from tests.drivers.modbus.rig import heater, until

HEAT = Command(power_kw=2)


def paced(device, **modbus):
    file = device.profile.file
    file = file.model_copy(update={"modbus": file.modbus.model_copy(update=modbus)})
    return replace(device, profile=replace(device.profile, file=file))


@pytest.mark.parametrize("scheme", ["tcp", "rtu"])
async def test_a_command_does_not_wait_out_a_dead_neighbours_timeout(rig, plug, monkeypatch, scheme):
    """The rig gives up after 10 s, so this passes only if the 30 s are cut short."""
    monkeypatch.setattr("drivers.modbus.link._FAIR_WAIT_S", 0.2)
    bus = await plug(scheme, {1: heater(), 2: heater()})
    await rig.start(bus.heater("live", 1), bus.heater("dead", 2, timeout_s=30))
    del bus.units[2]
    bus.on_request = lambda unit: setattr(rig, "now_s", rig.now_s + 2 * (unit == 2))
    await rig.advance(1)  # its first silence ends once the live unit's poll is overdue
    assert "no answer from unit 2" in rig.fleet.errors["dead"]
    bus.on_request = lambda unit: unit == 2 and rig.fleet.command("live", HEAT)
    await rig.advance(1)
    assert (bus.units[1][1000], list(rig.fleet.errors)) == (2000, ["dead"])


async def test_a_live_unit_is_polled_between_its_dead_neighbours(rig, plug):
    """Each silence takes a second of the rig's time. A reading is stale after 5 s."""
    bus, polled_s = await plug("tcp", {1: heater()}), []

    def pass_time(unit):
        rig.now_s += unit != 1
        polled_s.extend([rig.now_s] * (unit == 1))

    bus.on_request = pass_time
    await rig.start(bus.heater("live"), *(bus.heater(f"dead{unit}", unit, timeout_s=0.05) for unit in range(2, 8)))
    assert len(bus.requests) - len(polled_s) >= 6
    assert max(later - earlier for earlier, later in pairwise([*polled_s, rig.now_s])) <= 1


async def test_a_slow_unit_that_answers_is_not_mistaken_for_a_dead_one(rig, plug):
    """It needs longer than a dead unit is given while commands wait, and commands always wait."""
    bus, loop = await plug("tcp", {1: heater()}), asyncio.get_running_loop()
    await rig.start(bus.heater("live", 1), bus.heater("slow", 2, timeout_s=0.6))
    bus.units[2] = heater()
    bus.spoil = lambda reply: loop.call_later(0.3, bus.send, reply) and b"" if reply[6] == 2 else reply
    bus.on_request = lambda unit: unit == 2 and rig.fleet.command("live", Command(power_kw=len(bus.frames) / 100))
    await rig.advance(1)
    await asyncio.sleep(0.2)  # its late reply arrives
    await rig.advance(2)
    assert (rig.fleet.errors, rig.fleet.readings["slow"].power_kw) == ({}, 1.5)


@pytest.mark.parametrize("connect_delay_s", [0, 0.3])
async def test_a_peer_with_one_socket_that_is_deaf_at_first_is_reached(rig, plug, connect_delay_s):
    bus, loop = await plug("tcp", {1: heater(), 2: heater()}), asyncio.get_running_loop()
    hears_s = loop.time() + 0.3
    bus.spoil = lambda reply: reply if loop.time() >= hears_s else b""
    await rig.start(*(bus.heater(f"d{unit}", unit, timeout_s=0.2, connect_delay_s=connect_delay_s) for unit in (1, 2)))
    assert not (connect_delay_s and rig.fleet.errors)
    await rig.advance(3)
    assert (rig.fleet.errors, len(rig.fleet.readings), bus.connections) == ({}, 2, 1)


async def test_a_profiles_pause_is_kept_and_the_address_overrules_it(rig, plug):
    bus, loop, asked_s = await plug("tcp", {1: heater()}), asyncio.get_running_loop(), []
    bus.on_request = lambda unit: asked_s.append(loop.time())
    await rig.start(paced(bus.heater(), pause_s=0.03))
    await rig.command(HEAT)
    assert len(asked_s) >= 3
    assert min(later - earlier for earlier, later in pairwise(asked_s)) >= 0.03
    device = paced(bus.heater(pause_s=0, connect_delay_s=2), pause_s=5, timeout_s=3)
    assert buses.pace_of(device) == Pace(timeout_s=3, pause_s=0, connect_delay_s=2)


async def test_a_device_is_polled_no_more_often_than_it_allows_but_commanded_at_once(rig, plug):
    bus, polled_s = await plug("tcp", {1: heater(), 2: heater()}), set()
    await rig.start(paced(bus.heater(), poll_s=10), bus.heater("quick", 2))
    for _ in range(32):
        polled_s.add(rig.fleet.readings["it"].at_s)
        await rig.advance(1)
    assert sorted(polled_s) == [1000.25, 1011, 1021, 1031]
    assert [(reading.at_s, reading.period_s) for reading in rig.fleet.readings.values()] == [(1031, 10), (1032, 0)]
    await rig.command(HEAT)
    assert bus.units[1][1000] == 2000


@pytest.mark.parametrize(("scheme", "cycles"), [("tcp", 10_000), ("rtu+tcp", 2_000)])
async def test_tasks_and_memory_stay_flat_against_a_peer_that_never_answers(rig, plug, monkeypatch, scheme, cycles):
    monkeypatch.setattr(buses, "pace_of", lambda device: Pace(timeout_s=0))
    monkeypatch.setattr(exchange, "_GATEWAY_BUS", replace(exchange._GATEWAY_BUS, baud=10**9))
    monkeypatch.setattr("drivers.modbus.framing.LONGEST_LATE_S", 0.005)
    bus = await plug(scheme, {})
    await rig.start(bus.heater())
    await rig.command(HEAT)

    async def after(seconds):
        await rig.advance(seconds)
        for _ in range(10):  # the mock finishes accepting
            await asyncio.sleep(0)
        asked = len(bus.frames)
        bus.frames.clear()
        bus.requests.clear()
        gc.collect()
        return asked, len(asyncio.all_tasks()), sys.getallocatedblocks()

    _, tasks, blocks = await after(200)
    asked, tasks_then, blocks_then = await after(cycles)
    assert cycles / 10 < asked <= cycles / 5  # one request every 5 s
    assert (tasks_then, blocks_then - blocks < 300) == (tasks, True)


@pytest.mark.parametrize("pdu", ["03 02 0001", "03 04 0001 00", "04 04 0001 0002", "03 06 0001 0002"])
async def test_a_malformed_reply_is_an_error_and_never_a_value(rig, plug, pdu):
    bus, body = await plug("tcp", {1: heater()}), bytes.fromhex("01" + pdu)
    bus.spoil = lambda reply: reply[:4] + len(body).to_bytes(2) + body
    await rig.start(bus.heater())
    assert (rig.fleet.readings, "; check the" in rig.fleet.errors["it"]) == ({}, True)


@pytest.mark.parametrize("is_commanded", [False, True])
async def test_units_that_die_together_are_not_each_waited_for(rig, plug, monkeypatch, is_commanded):
    """The first two get their timeouts. Waiting for the third's 30 s would outlast the rig's patience."""
    monkeypatch.setattr("drivers.modbus.link._FAIR_WAIT_S", 30)
    bus = await plug("tcp", {unit: heater() for unit in range(1, 5)})
    timeouts_s = {1: 0.1, 2: 0.1, 3: 30, 4: 1}
    await rig.start(*(bus.heater(f"d{unit}", unit, timeout_s=each) for unit, each in timeouts_s.items()))
    bus.units = {4: heater() | {1000: 900}}
    bus.on_request = lambda unit: setattr(rig, "now_s", min(rig.now_s + (unit != 4), 1003.5))
    for unit in (1, 2, 3) if is_commanded else ():
        rig.fleet.command(f"d{unit}", HEAT)
    rig.now_s += not is_commanded
    await until(lambda: rig.fleet.readings["d4"].power_kw == 0.9)
    bus.units |= {unit: heater() for unit in (1, 2, 3)}
    assert "d4" not in rig.fleet.errors
