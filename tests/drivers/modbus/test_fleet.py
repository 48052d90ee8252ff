"""Timing, order and failures on the link."""

import asyncio
import time

import pytest
from structlog.testing import capture_logs

from drivers import fleet
from drivers.common.endpoint import Endpoint
from drivers.fleet import Fleet
from drivers.signals import Command
from tests.drivers.modbus.rig import device, heater, until, zeros

HEAT = Command(power_kw=2)
SIMULATOR = b"Gridkeel simulator"


def asked(mock, unit=None, function=None):
    return sum(unit in (None, each[0]) and function in (None, each[1]) for each in mock.requests)


async def test_links_sample_together_on_multiples_of_the_period(rig):
    one, other = await rig.serve(heater()), await rig.serve(heater())
    await rig.start(device("one", "mypv-elwa2", one), device("other", "mypv-elwa2", other), period_s=0.1)
    await rig.advance(1)
    assert [reading.at_s for reading in rig.fleet.readings.values()] == pytest.approx([1001.2, 1001.2])
    assert asked(one, function=3) == 11


async def test_a_write_goes_between_the_requests_of_a_poll(rig):
    mock = await rig.serve(zeros(300, 377) | zeros(1200, 1215))
    await rig.start(device("it", "alfen-eve", mock))
    await rig.command(Command(current_a=6))
    mock.requests.clear()
    mock.on_request = lambda request: rig.fleet.command("it", Command(current_a=16))
    await rig.advance(1, renew=False)
    assert [(function, address) for _, function, address, _ in mock.requests] == [
        (3, 344),
        (16, 1210),
        (3, 1201),
    ]


@pytest.mark.parametrize(("period_s", "lifetime_s"), [(1, 30), (10, 50)])
async def test_a_command_that_is_not_renewed_expires(rig, period_s, lifetime_s):
    mock = await rig.run_one("mypv-elwa2", heater(), period_s=period_s)
    await rig.command(HEAT)
    await rig.advance(lifetime_s - 0.1, renew=False)
    assert mock.units[1][1000] == 2000
    await rig.advance(0.2, renew=False)
    assert mock.units[1][1000] == 0
    await rig.command(HEAT)
    assert mock.units[1][1000] == 2000


async def test_a_dead_unit_backs_off_while_its_neighbour_is_served(rig, short_timeout):
    mock = await rig.serve(heater(), unit_2=heater())
    mock.silent = {2}
    with capture_logs() as logs:
        await rig.start(device("dead", "mypv-elwa2", mock, unit=2), device("live", "mypv-elwa2", mock))
        assert rig.fleet.polled.is_set()
        await rig.command(HEAT, "live")
        await rig.command(HEAT, "dead")
        await rig.advance(14)
    assert [log["device"] for log in logs if log["event"] == "device_failed"] == ["dead"]
    assert asked(mock, unit=2) == 4  # at 0, 1, 3 and 7 s
    assert (rig.fleet.readings["live"].at_s, mock.units[1][1000], mock.connections) == (1014, 2000, 1)
    assert "no answer from unit 2" in rig.fleet.errors["dead"]
    mock.silent = set()
    await rig.advance(1)
    assert (rig.fleet.errors, mock.units[2][1000]) == ({}, 2000)


async def test_a_silent_endpoint_does_not_hold_up_another(rig):
    dead, live = await rig.serve(heater()), await rig.serve(heater())
    dead.silent = {1}
    devices = Fleet([device("dead", "mypv-elwa2", dead), device("live", "mypv-elwa2", live)], rig, 1)
    task = asyncio.create_task(devices.run())
    devices.command("live", HEAT)
    await until(lambda: live.units[1][1000] == 2000)
    assert not devices.polled.is_set()
    devices.stop()
    await task


async def test_a_late_reply_is_not_taken_for_the_next_one(rig, short_timeout):
    mock = await rig.run_one("mypv-elwa2", heater())
    mock.silent = {1}
    await rig.advance(1)
    mock.silent = set()
    # Transaction 1 was answered long ago. This reply to it says 9 W and 0.9 °C.
    mock.on_request = lambda request: mock.send(bytes.fromhex("0001 0000 0007 01 03 04 0009 0009"))
    await rig.advance(1)
    assert (rig.fleet.readings["it"].at_s, rig.fleet.readings["it"].power_kw) == (1002, 1.5)


async def test_a_connection_that_stays_silent_is_replaced(rig, short_timeout):
    mock = await rig.run_one("mypv-elwa2", heater())
    mock.silent = {1}
    await rig.advance(2)
    mock.silent = set()
    await rig.advance(2)
    assert (mock.connections, rig.fleet.errors) == (2, {})


async def test_a_device_that_was_off_is_taken_again_within_seconds(rig):
    mock = await rig.run_one("mypv-elwa2", heater())
    await rig.command(HEAT)
    await mock.stop()
    await rig.advance(100)
    assert "cannot connect" in rig.fleet.errors["it"]
    assert rig.fleet.readings["it"].at_s == 1000.25
    mock.units[1][1000] = 0
    await mock.start()
    await rig.advance(5)
    assert (mock.units[1][1000], rig.fleet.errors) == (2000, {})


async def test_a_command_after_an_idle_hang_up_does_not_wait_for_the_next_poll(rig):
    mock = await rig.run_one("mypv-elwa2", heater())
    mock.hang_up()
    await asyncio.sleep(0.05)
    await rig.command(HEAT)
    assert (mock.writes(), rig.fleet.errors) == ([(1000, [2000])], {})


async def test_a_refused_write_is_reported_and_retried_with_pauses(rig):
    mock = await rig.run_one("mypv-elwa2", heater())
    mock.read_only = {1000}
    await rig.command(HEAT)
    await rig.advance(14)
    assert "refused a write to register 1000" in rig.fleet.errors["it"]
    assert (asked(mock, function=16), rig.fleet.readings["it"].at_s) == (4, 1014)
    mock.read_only = set()
    await rig.advance(1)
    assert (mock.units[1][1000], rig.fleet.errors) == (2000, {})


async def test_stopping_releases_live_units_first_and_gives_up_on_dead_ones(rig, short_timeout, monkeypatch):
    monkeypatch.setattr(fleet, "RELEASE_TIMEOUT_S", 0.3)
    mock = await rig.serve(heater(), **{f"unit_{unit}": heater() for unit in range(2, 13)})
    units = range(12, 0, -1)
    await rig.start(*(device(f"d{unit}", "mypv-elwa2", mock, unit=unit) for unit in units))
    for unit in units:
        await rig.command(HEAT, f"d{unit}")
    for unit in range(2, 13):
        del mock.units[unit][1001]
    await rig.advance(1)
    mock.silent = set(range(2, 13))
    started_s = time.monotonic()
    with capture_logs() as logs:
        await rig.stop()
    assert time.monotonic() - started_s < 2  # eleven timeouts would take 2.75 s
    assert mock.units[1][1000] == 0
    assert sum(log["event"] == "device_not_released" for log in logs) == 11


async def test_cancelling_the_fleet_releases_too(rig):
    mock = await rig.serve(heater())
    devices = Fleet([device("it", "mypv-elwa2", mock)], rig, 1)
    task = asyncio.create_task(devices.run())
    devices.command("it", HEAT)
    await until(lambda: mock.units[1][1000] == 2000)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert mock.units[1][1000] == 0


@pytest.mark.parametrize(("vendor", "simulated"), [(SIMULATOR, True), (b"my-PV", False), (None, False)])
async def test_a_fleet_is_simulated_only_if_every_endpoint_says_so(rig, vendor, simulated):
    one, other = await rig.serve(heater()), await rig.serve(heater())
    one.vendor, other.vendor = SIMULATOR, vendor
    await rig.start(device("one", "mypv-elwa2", one), device("other", "mypv-elwa2", other))
    await rig.advance(3)
    assert (rig.fleet.simulated, rig.fleet.errors) == (simulated, {})
    assert [function for _, function, _, _ in other.requests] == [3, 43, 3, 3, 3]


async def test_another_server_on_the_same_port_is_asked_again(rig):
    mock = await rig.serve(heater())
    mock.vendor = SIMULATOR
    await rig.start(device("it", "mypv-elwa2", mock))
    mock.vendor = None
    mock.hang_up()
    await rig.advance(3)
    assert (rig.fleet.simulated, asked(mock, function=43)) == (False, 2)


async def test_an_endpoint_off_loopback_is_never_asked(rig, monkeypatch):
    monkeypatch.setattr(Endpoint, "is_loopback", False)
    mock = await rig.serve(heater())
    mock.vendor = SIMULATOR
    await rig.start(device("it", "mypv-elwa2", mock))
    await rig.advance(2)
    assert (rig.fleet.simulated, asked(mock, function=43)) == (False, 0)


@pytest.mark.parametrize("hangs_up", [True, False])
async def test_a_device_that_chokes_on_the_identity_request_is_asked_once(rig, short_timeout, hangs_up):
    mock = await rig.serve(heater())

    def choke(request):
        mock.silent = {1} if request.function_code == 43 else set()
        if mock.silent and hangs_up:
            mock.hang_up()

    mock.on_request = choke
    with capture_logs() as logs:
        await rig.start(device("it", "mypv-elwa2", mock))
        await rig.advance(5)
    assert (asked(mock, function=43), asked(mock, function=3), logs) == (1, 6, [])
