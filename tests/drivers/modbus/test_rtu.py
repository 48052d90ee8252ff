"""Modbus RTU, over a pseudo-terminal and over TCP."""

import asyncio
import errno
import os
import random
import termios
from collections import deque
from dataclasses import replace

import pytest

from drivers.failures import UnreachableError
from drivers.modbus import serial_wire
from drivers.modbus.address import Address
from drivers.modbus.bus import connection_for
from drivers.modbus.codec import RegisterRange
from drivers.modbus.framing import RtuFraming
from drivers.modbus.pdu import read_request
from drivers.modbus.refusal import RefusedError
from drivers.signals import Command
from tests.drivers.modbus.bus_mock import answer, with_crc
from tests.drivers.modbus.rig import heater

both = pytest.mark.parametrize("scheme", ["rtu", "rtu+tcp"])
SOC, POWER = RegisterRange(1, "holding", 10, 2), RegisterRange(1, "holding", 20, 2)
BATTERY = {10: 0, 11: 55, 20: 0, 21: 3000}


@both
async def test_frames_are_those_of_the_modbus_reference_guide(plug, scheme):
    bus = await plug(scheme, {17: {}})
    replies = deque()
    bus.spoil = lambda _: bytes.fromhex(replies.popleft())
    async with connection_for([bus.heater(unit=17)]) as connection:
        replies += ["11 03 06 AE41 5652 4340 49AD", "11 01 05 CD6BB20E1B 45E6", "11 02 03 ACDB35 2018"]
        assert await connection.read(RegisterRange(17, "holding", 0x6B, 3)) == [0xAE41, 0x5652, 0x4340]
        coils = await connection.read(RegisterRange(17, "coil", 0x13, 37))
        assert (coils[:8], coils[32:]) == ([1, 0, 1, 1, 0, 0, 1, 1], [1, 1, 0, 1, 1])
        assert (await connection.read(RegisterRange(17, "discrete", 0xC4, 22)))[:8] == [0, 0, 1, 1, 0, 1, 0, 1]
        replies += ["11 05 00AC FF00 4E8B", "11 0F 0013 000A 2699", "11 06 0001 0003 9A9B", "11 10 0001 0002 1298"]
        await connection.write(RegisterRange(17, "coil", 0xAC, 1), (1,), 16)
        await connection.write(RegisterRange(17, "coil", 0x13, 10), (1, 0, 1, 1, 0, 0, 1, 1, 1, 0), 16)
        await connection.write(RegisterRange(17, "holding", 1, 1), (3,), 6)
        await connection.write(RegisterRange(17, "holding", 1, 2), (0x000A, 0x0102), 16)
    assert [frame.hex().upper() for frame in bus.frames] == [
        "1103006B00037687",
        "1101001300250E84",
        "110200C40016BAA9",
        "110500ACFF004E8B",
        "110F0013000A02CD01BF0B",
        "1106000100039A9B",
        "11100001000204000A0102C6F0",
    ]


@both
async def test_two_units_are_read_steered_and_released_on_one_bus(rig, plug, scheme):
    bus = await plug(scheme, {1: heater(), 2: heater() | {1000: 700}})
    await rig.start(bus.heater("one", 1), bus.heater("two", 2))
    assert [reading.power_kw for reading in rig.fleet.readings.values()] == [1.5, 0.7]
    await rig.command(Command(power_kw=2), "two")
    assert (bus.units[1][1000], bus.units[2][1000], rig.fleet.simulated) == (1500, 2000, True)
    await rig.stop()
    assert bus.units[2][1000] == 0


async def test_a_real_serial_bus_is_never_asked_who_it_is(rig, plug, monkeypatch):
    monkeypatch.setattr(serial_wire, "is_pseudo_terminal", lambda path: False)
    bus = await plug("rtu", {1: heater()})
    await rig.start(bus.heater())
    await rig.advance(2)
    assert (rig.fleet.simulated, set(bus.requests), rig.fleet.errors) == (False, {(1, 3)}, {})


async def test_the_port_gets_its_settings(plug):
    bus = await plug("rtu", {1: BATTERY})
    for _ in range(2):  # a pseudo-terminal objects to parity only once nothing else changes
        async with connection_for([bus.heater(baud=19200, parity="even", stopbits=2)]) as connection:
            assert await connection.read(SOC) == [0, 55]
            _, _, flags, _, speed, _, _ = termios.tcgetattr(bus._ends[1])
            assert (speed, flags & termios.CSTOPB) == (termios.B19200, termios.CSTOPB)


async def test_a_slow_bus_gets_its_gap_and_the_time_that_its_frames_take(plug):
    """At 300 baud the gap is 3.5 × 10 / 300 s, and 17 bytes take 0.57 s, far beyond the timeout."""
    bus, loop, asked_s = await plug("rtu", {1: BATTERY}), asyncio.get_running_loop(), []
    bus.on_request = lambda unit: asked_s.append(loop.time())
    async with connection_for([bus.heater(baud=300, timeout_s=0.05)]) as connection:
        await connection.read(SOC)
        bus.spoil = lambda reply: loop.call_later(0.1, bus.send, reply[4:]) and reply[:4]
        assert await connection.read(POWER) == [0, 3000]
    assert asked_s[1] - asked_s[0] >= 0.116


@pytest.mark.parametrize("scheme", ["rtu", "rtu+tcp", "tcp"])
@pytest.mark.parametrize("first", [SOC, replace(SOC, address=99)], ids=["data", "refusal"])
async def test_a_late_reply_of_the_same_length_is_not_taken_for_the_next(plug, scheme, first):
    bus, held = await plug(scheme, {1: BATTERY}), []
    async with connection_for([bus.heater(timeout_s=0.15)]) as connection:
        bus.spoil = lambda reply: held.append(reply) or b""
        with pytest.raises(UnreachableError, match="no answer from unit 1"):
            await connection.read(first)
        await connection.open()  # a gateway hands it to whoever is connected
        bus.spoil = lambda reply: (held.pop() if held else b"") + reply
        assert await connection.read(POWER) == [0, 3000]
        asked = len(bus.frames)
        assert (await connection.read(SOC), len(bus.frames)) == ([0, 55], asked + 1)


async def test_a_refusal_is_understood_again_after_a_lost_reply(plug):
    bus = await plug("rtu", {})
    async with connection_for([bus.heater(timeout_s=0.15)]) as connection:
        with pytest.raises(UnreachableError):
            await connection.read(SOC)
        bus.units[1] = {}
        with pytest.raises(RefusedError, match="illegal address"):
            await connection.read(SOC)


@pytest.mark.parametrize("seed", range(5))
def test_no_order_of_delays_losses_and_noise_gives_a_read_the_wrong_words(seed):
    chance, framing, queue, right = random.Random(seed), RtuFraming(), deque(), 0
    registers = {address: address for address in range(12)}

    def exchange(request, now_s, is_kind):
        framing.frame(request, now_s)
        if is_kind or chance.random() > 0.15:
            queue.append(with_crc(b"\x01" + answer(registers, request.pdu)))
        passed = len(queue) if is_kind or chance.random() > 0.3 else chance.randint(0, len(queue))
        data = b"".join(chance.randbytes(chance.randint(0, 3)) + queue.popleft() for _ in range(passed))
        cut = chance.randint(0, len(data))
        return [*framing.replies(data[:cut]), *framing.replies(data[cut:])]

    for step in range(400):
        now_s, is_kind = step / 10, step >= 390
        request = read_request(RegisterRange(1, "holding", chance.randrange(14), chance.randint(1, 2)))
        answers = []
        is_heard = all(exchange(marker, now_s, is_kind) for marker in framing.markers(request, now_s))
        if is_heard and not framing.is_confusable(request):
            answers = [reply.pdu for reply in exchange(request, now_s, is_kind) if reply.is_answer]
        assert answers in ([], [answer(registers, request.pdu)])
        assert answers or step < 395, "it did not recover"
        right += len(answers)
    assert right > 100


@both
async def test_noise_is_skipped_and_a_bad_crc_is_never_a_value(plug, scheme):
    bus = await plug(scheme, {1: BATTERY})
    async with connection_for([bus.heater(timeout_s=0.15)]) as connection:
        bus.spoil = lambda reply: b"\x00\xff\x01\x03\x04" + with_crc(b"\x02\x03\x04\0\0\0\x09") + reply + b"\x00"
        assert await connection.read(SOC) == [0, 55]
        bus.spoil = lambda reply: reply[:6] + b"\x63" + reply[7:]
        with pytest.raises(UnreachableError, match=r"garbled answer from unit 1 .* termination"):
            await connection.read(SOC)
        bus.spoil = lambda reply: reply
        assert await connection.read(POWER) == [0, 3000]


async def test_rtu_on_a_tcp_address_is_pointed_out(plug):
    bus = await plug("tcp", {1: BATTERY})
    bus.spoil = lambda reply: with_crc(reply[6:])
    async with connection_for([bus.heater()]) as connection:
        with pytest.raises(UnreachableError, match=r"try rtu\+tcp://"):
            await connection.read(SOC)


async def test_an_adapter_that_is_unplugged_and_returns_is_taken_again(rig, plug):
    bus = await plug("rtu", {1: heater()})
    await rig.start(bus.heater())
    await rig.command(Command(power_kw=2))
    descriptors = len(os.listdir("/dev/fd"))  # noqa: PTH208
    bus.on_request = lambda unit: (bus.units.clear(), bus.unplug())
    await rig.advance(1)
    assert "check that the adapter is plugged in" in rig.fleet.errors["it"]
    await rig.advance(60)
    assert "plug the adapter in" in rig.fleet.errors["it"]
    bus.units[1], bus.on_request = heater(), lambda unit: None
    await bus.plug()
    await rig.advance(5)
    assert (bus.units[1][1000], rig.fleet.errors) == (2000, {})
    assert len(os.listdir("/dev/fd")) <= descriptors  # noqa: PTH208


async def test_a_port_in_use_is_left_alone_until_it_is_free(rig, plug):
    bus = await plug("rtu", {1: heater()})
    async with connection_for([bus.heater()]):
        await rig.start(bus.heater())
        assert ("in use; stop the other program" in rig.fleet.errors["it"], bus.frames) == (True, [])
    await rig.advance(1)
    assert (rig.fleet.errors, rig.fleet.readings["it"].power_kw) == ({}, 1.5)


async def test_a_port_that_cannot_be_opened_gives_the_mend(plug, tmp_path, monkeypatch):
    bus = await plug("rtu", {})
    (tmp_path / "notes").touch()
    with pytest.raises(UnreachableError, match="not a serial port"):
        await connection_for([replace(bus.heater(), address=Address.parse(f"rtu://{tmp_path}/notes"))]).open()

    def deny(path, *_):  # file modes would not stop root
        raise PermissionError(errno.EACCES, "Permission denied", path)

    connection = connection_for([bus.heater()])
    with monkeypatch.context() as patch, pytest.raises(UnreachableError, match=r"permission denied; .* usermod -aG"):
        patch.setattr(os, "open", deny)
        await connection.open()
