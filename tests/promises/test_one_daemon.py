"""Real daemons at a real Mosquitto: a second daemon, a dry run, and what the broker keeps for one that is away."""

import asyncio
import json
import sqlite3
from contextlib import AsyncExitStack, asynccontextmanager, nullcontext
from datetime import UTC, datetime
from unittest.mock import AsyncMock

import pytest
from pytest import approx

from controller.runtime.daemon import Daemon
from controller.runtime.mqtt import presence
from controller.runtime.mqtt.connection import logged_in
from controller.site.mqtt import BrokerUrl, MqttTable
from drivers.common.endpoint import Endpoint
from drivers.common.errors import InputError
from drivers.modbus.link import Link
from simulators.bsp.player import connected_player
from simulators.clock import VirtualClock
from simulators.demo.rig import Rig, readdressed
from simulators.devices.modbus.server import serve
from simulators.physics.world import World
from tests.end_to_end.processes import Processes
from tests.end_to_end.test_access import Shipped
from tests.kit import T0, battery, message, site

HOME = site({"b": battery(end_soc=0.5, wear_per_kwh=0.01)}, load_kw=1, limits={"id": "home"}, reserves={})
PREFIX = "gridkeel/home/"


@asynccontextmanager
async def at_mosquitto(tmp_path, is_shipped=False):
    """The shipped configuration makes the login the client id. The other is Mosquitto's default."""
    with Shipped(tmp_path) if is_shipped else Processes(tmp_path, "") as processes:
        broker = processes.mosquitto()
        plain = BrokerUrl("mqtt", Endpoint("127.0.0.1", processes.port(1883)))
        own, bsp, drill = map(processes.user, ("home", "bsp", "bsp-drill")) if is_shipped else [plain] * 3
        clock, world = VirtualClock(T0, 20), World(HOME, T0)
        async with asyncio.timeout(120), AsyncExitStack() as stack:
            servers = await stack.enter_async_context(serve(HOME, world, clock, free_ports=True))
            placed = readdressed(HOME, servers, plain.endpoint, tmp_path / "first")
            logins = (placed.model_copy(update={"mqtt": MqttTable.model_construct(url=url)}) for url in (own, drill))
            placed, as_drill = logins
            player = await stack.enter_async_context(connected_player(as_drill, clock))
            stack.callback(asyncio.create_task(clock.run()).cancel)
            yield Rig(placed, clock, world, player, servers), bsp, broker


async def ask(bsp, id):
    async with logged_in(bsp) as client:
        await client.subscribe(PREFIX + "order/response", 1)
        await client.publish(PREFIX + "order", json.dumps(message("up", 0.2, 3000, 3060, id=id)), 1)
        return json.loads((await anext(client.messages)).payload)["status"]


def another(home, tmp_path, **keys):
    return Daemon(home.site.with_state_dir(tmp_path / "second"), home.clock, **keys)


@pytest.fixture
def elsewhere(monkeypatch):
    """As if each daemon had a machine of its own."""
    monkeypatch.setattr("controller.runtime.daemon.machine_lock", lambda site: nullcontext())


async def test_second_daemon_on_this_machine_exits_whatever_its_folder_and_without_a_broker(tmp_path):
    async with at_mosquitto(tmp_path) as (home, _, broker), home.daemon():
        broker.terminate()
        with pytest.raises(InputError, match="another daemon is running the site 'home' on this machine"):
            await (second := another(home, tmp_path)).run()
        assert not second.fleet.readings


@pytest.mark.parametrize("is_shipped", [False, True])
async def test_second_daemon_on_another_machine_touches_no_device_and_exits(tmp_path, elsewhere, is_shipped):
    async with at_mosquitto(tmp_path, is_shipped) as (home, bsp, _), home.daemon():
        with pytest.raises(InputError, match="another daemon is running the site 'home' on '"):
            await (second := another(home, tmp_path)).run()
        assert not second.fleet.readings
        assert await ask(bsp, "o") == "accepted"


async def test_later_of_two_daemons_that_have_both_started_yields_whatever_its_clock_and_releases_nothing(
    tmp_path, elsewhere, monkeypatch
):
    released = []
    async with at_mosquitto(tmp_path) as (home, bsp, _), home.daemon():
        await asyncio.sleep(2)
        with monkeypatch.context() as patch, pytest.raises(InputError, match="another daemon"):
            patch.setattr(presence.Presence, "check", AsyncMock())
            patch.setattr(Link, "_release_all", AsyncMock(side_effect=lambda: released.append(True)))
            patch.setattr(presence, "to_datetime", lambda at_s: datetime(1970, 1, 1, tzinfo=UTC))
            await another(home, tmp_path).run()
        assert await ask(bsp, "o") == "accepted"
        assert await home.player.until(lambda: home.player.status.state == "ready")
    assert not released


async def test_status_that_has_outlived_its_daemon_keeps_nobody_out(tmp_path, monkeypatch):
    monkeypatch.setattr(presence, "_SILENCE_S", 0.3)
    async with at_mosquitto(tmp_path) as (home, bsp, _):
        async with logged_in(bsp) as client:
            await client.publish(PREFIX + "status", '{"state": "ready"}', 1, retain=True)
        async with home.daemon():
            assert await ask(bsp, "o") == "accepted"


@asynccontextmanager
async def dry_run(home, tmp_path):
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task((daemon := another(home, tmp_path, dry_run=True)).run())
        while daemon.reporter.status is None or daemon.reporter.status.state == "starting":
            await asyncio.sleep(0.05)
        yield daemon
        daemon.stop()


async def everything_until_a_mark(client):
    await client.publish(PREFIX + "order", "mark", 1)
    topics = []
    while (heard := await anext(client.messages)).payload != b"mark":
        topics.append(heard.topic.value.removeprefix(PREFIX))
    return topics


@pytest.mark.parametrize("is_shipped", [False, True])
async def test_dry_run_beside_the_service_leaves_it_its_connection_and_its_topics(tmp_path, is_shipped):
    async with at_mosquitto(tmp_path, is_shipped) as (home, bsp, _), home.daemon() as service:
        async with dry_run(home, tmp_path):
            assert [await ask(bsp, f"o{number}") for number in range(3)] == ["accepted"] * 3
        assert await ask(bsp, "last") == "accepted"
        assert (service._presence._own.connections, home.player.status.state) == (1, "ready")
        assert not home.player.status.notices


async def test_dry_run_beside_a_stale_status_keeps_the_service_from_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(presence, "_SILENCE_S", 1.5)

    async def show_telemetry_during_the_check():  # simulated time stands still then
        await anext(client.messages)
        await asyncio.sleep(0.5)
        dry.connection.publish_state("telemetry", b"{}", retain=False)

    async with at_mosquitto(tmp_path) as (home, bsp, _), logged_in(bsp) as client:
        await client.publish(PREFIX + "status", '{"state": "ready"}', 1, retain=True)
        async with dry_run(home, tmp_path) as dry:
            await client.subscribe(PREFIX + "instance/query")
            showing = asyncio.create_task(show_telemetry_during_the_check())
            async with home.daemon() as service:
                while not service.connection.is_subscribed:  # the player may have taken the dry run for it
                    await asyncio.sleep(0.05)
                assert await ask(bsp, "o") == "accepted"
            await showing


async def test_dry_run_alone_shows_its_plan_and_answers_and_retains_nothing(tmp_path):
    async with at_mosquitto(tmp_path) as (home, bsp, _), logged_in(bsp) as client:
        await client.subscribe(PREFIX + "#", 1)
        async with dry_run(home, tmp_path) as daemon:
            answered = asyncio.Event()
            daemon.connection.on_publish = lambda topic, _: topic == "order/response" and answered.set()
            await client.publish(PREFIX + "order", json.dumps(message("up", 1, 600, 660)), 1)
            await answered.wait()
        topics = await everything_until_a_mark(client)
        assert "plan" in topics and "order/response" not in topics
        async with logged_in(bsp) as newcomer:
            await newcomer.subscribe(PREFIX + "#", 1)
            assert await everything_until_a_mark(newcomer) == []


async def test_order_waits_behind_no_stream_and_outlives_a_daemon_that_stops_before_it_is_saved(tmp_path):
    async with at_mosquitto(tmp_path) as (home, bsp, _):
        async with home.daemon():
            pass
        async with logged_in(bsp) as client:
            for _ in range(1100):  # Mosquitto keeps 1,000
                await client.publish(PREFIX + "setpoint/afrr", "{}", 1)
            await client.publish(PREFIX + "order", json.dumps(message("up", 1, 3000, 3060)), 1)
        brief = Daemon(home.site, home.clock)
        brief._solver.plan = lambda problem: asyncio.Event().wait()
        receive = brief.connection._on_message
        brief.connection._on_message = lambda topic, *rest: (receive(topic, *rest), topic == "order" and brief.stop())
        await brief.run()
        async with home.daemon():
            assert await home.player.until(lambda: home.player._responses)
    stored = sqlite3.connect(tmp_path / "first/home.sqlite").execute("SELECT id, power_kw FROM commitments")
    assert stored.fetchall() == [("o", approx(1))]


async def test_health_says_when_the_broker_is_dead(tmp_path):
    async with at_mosquitto(tmp_path) as (home, _, broker), home.daemon() as daemon:
        assert daemon.metrics.health()[0]
        broker.terminate()
        while daemon.connection.is_subscribed:
            await asyncio.sleep(0.05)
        is_healthy, health = daemon.metrics.health()
    assert (is_healthy, health["state"]) == (False, "degraded")
    assert health["problems"][0].startswith("the broker cannot be reached")
