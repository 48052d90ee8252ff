"""Logins and access rules: Mosquitto with the files of deploy/, and the embedded broker. All on loopback."""

import asyncio
import getpass
import json
import re
import select
import socket
import subprocess
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import aiomqtt
import pytest
from structlog.testing import capture_logs

from controller.runtime.mqtt import connection
from controller.runtime.mqtt.broker import embedded_broker
from controller.runtime.mqtt.connection import BrokerConnection, logged_in
from controller.runtime.mqtt.login import LoginRefusedError
from controller.site.mqtt import MqttTable
from drivers.common.endpoint import Endpoint
from drivers.common.errors import InputError
from simulators.demo.rig import free_port
from tests.end_to_end.processes import Processes
from tests.kit import GRIDKEEL, gridkeel, message, program

DEPLOY = Path(__file__).parents[2] / "deploy"
COMMITTING = ["order", "award", "setpoint/afrr", "bid/request", "bid/accept", "cim/in"]
QUICK = "[control]\nperiod_s = 0.2\n[simulation.devices.grid]\nrefresh_s = 0\ndelay_s = 0\n"
SCRIPT = """avoid_quarter_hour = true
limits = { energy = 0.25, response_s = 2 }  # for an order of only four seconds
orders = [{ direction = "up", power_kw = 2, start_s = 2, end_s = 6 }]
"""


def make_credentials(folder, *users):
    program("openssl"), program("mosquitto_passwd")
    subprocess.run([DEPLOY / "make-credentials.sh", folder, "127.0.0.1", *users], check=True, capture_output=True)


class Shipped(Processes):
    """The site of compose.yaml and the shipped broker, with nothing changed but paths, addresses and speed."""

    def __init__(self, folder):
        make_credentials(folder, "home", "other", "bsp", "bsp-drill", "home-owner")
        text = (DEPLOY / "compose-site.toml").read_text().replace("//broker:", "//127.0.0.1:")
        text = text.replace("/run/secrets/ca", "ca.crt").replace("/run/secrets/drill", "/run/secrets/bsp-drill")
        text = re.sub(r"/run/secrets/(\S+)-password", r"users/\1.password", text)
        super().__init__(folder, text + QUICK)

    def mosquitto(self):
        text = (DEPLOY / "mosquitto.conf").read_text().replace("/var/lib/mosquitto", str(self.folder))
        rules = re.sub(r"(?m)^#(?=user|topic)", "", (DEPLOY / "mosquitto.acl").read_text())  # with the owner's block
        (self.folder / "broker" / "mosquitto.acl").write_text(rules)
        text = text.replace("/etc/mosquitto/gridkeel", str(self.folder / "broker"))
        text = re.sub(r"(?m)^listener (\d+)$", lambda m: f"listener {self.port(int(m[1]))} 127.0.0.1", text)
        (config := self.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{text}")
        return self.start("mosquitto", [program("mosquitto"), "-c", config], 8884)

    def url(self, port=8883, host="127.0.0.1", **keys):
        table = {"url": f"mqtts://{host}:{self.port(port)}", "ca_file": "ca.crt", **keys}
        table = {key: value for key, value in table.items() if value is not None}
        return MqttTable.model_validate(table, context={"folder": self.folder}).url

    def user(self, name, **keys):
        return self.url(**{"username": name, "password": {"file": f"users/{name}.password"}, **keys})

    def certified(self, name, folder="."):
        return self.url(8884, cert_file=f"{folder}/users/{name}.crt", key_file=f"{folder}/users/{name}.key")


@pytest.fixture
def shipped(tmp_path):
    with Shipped(tmp_path) as processes:
        processes.mosquitto()
        yield processes


async def heard_until(client, last):
    topics = []
    async with asyncio.timeout(20):
        while (topic := (await anext(client.messages)).topic.value) != last:
            topics.append(topic)
    return topics


async def publish(url, topics, payload=b"{}"):
    async with logged_in(url) as client:
        for topic in topics:
            await client.publish(topic, payload, qos=1)


async def test_drill_passes_over_tls_and_another_gateway_cannot_order(shipped):
    (script := shipped.folder / "drill.toml").write_text(SCRIPT)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(shipped.folder / "notify"))
        systemd.settimeout(90)
        shipped.simulate()
        unit = ["env", f"NOTIFY_SOCKET={address}", "WATCHDOG_USEC=8000000"]
        daemon = shipped.start("run", [*unit, *GRIDKEEL, "run", shipped.site])
        assert [systemd.recv(64), systemd.recv(64)] == [b"READY=1", b"WATCHDOG=1"]

        async with logged_in(shipped.user("bsp")) as bsp:  # the daemon subscribes before it publishes
            await bsp.subscribe("gridkeel/home/status")
            await heard_until(bsp, "gridkeel/home/status")
        forged = json.dumps(message("down", 1, 0, 600, origin=datetime.now(UTC), id="forged"))
        for url in (shipped.user("other"), shipped.certified("other")):
            await publish(url, ["gridkeel/home/order"], forged)
        drill = gridkeel("drill", shipped.site, script, "--json")
        assert drill.returncode == 0, drill.stdout + drill.stderr
        assert json.loads(drill.stdout)["deliveries"][0]["ordered_kwh"] == pytest.approx(2 * 4 / 3600, abs=1e-4)

        assert [systemd.recv(64), systemd.recv(64)] == [b"WATCHDOG=1"] * 2
        while select.select([systemd], [], [], 0)[0]:  # a full queue would drop the goodbye
            systemd.recv(64)
        daemon.terminate()
        assert set(iter(lambda: systemd.recv(64), b"STOPPING=1")) <= {b"WATCHDOG=1"}
        assert daemon.wait(40) == 0
    log = (shipped.folder / "run.log").read_text()
    assert (log.count("order_accepted"), "forged" in log) == (1, False)
    for file in shipped.folder.glob("users/*.password"):
        assert file.read_text().strip() not in log + drill.stdout + drill.stderr


async def test_only_the_bsp_commits_a_site_and_a_gateway_writes_only_as_itself(shipped):
    reports = ["status", "telemetry", "plan", "baseline", "offer", "availability", "delivery", "settlement", "cim/out"]
    answered = ["order", "award", "setpoint/afrr", "bid", "bid/accept", "series/buy", "ev/car/visit", "owner/pause"]
    own = [*reports, *(f"{topic}/response" for topic in answered), "owner", "cooperation", "cooperation/elm/all"]
    everything = [f"gridkeel/{site}/{topic}" for site in ("home", "other") for topic in [*COMMITTING, *own]]
    async with logged_in(shipped.user("bsp-drill")) as observer:
        await observer.subscribe("gridkeel/#", 1)
        for url, allowed in (
            (shipped.user("other"), [f"gridkeel/other/{topic}" for topic in own]),
            (shipped.certified("home"), [f"gridkeel/home/{topic}" for topic in own]),
            (shipped.user("bsp"), [f"gridkeel/{site}/{topic}" for site in ("home", "other") for topic in COMMITTING]),
        ):
            await publish(url, everything)
            await observer.publish("gridkeel/end/order", b"{}", qos=1)
            assert await heard_until(observer, "gridkeel/end/order") == allowed


async def test_gateway_hears_of_another_only_what_cooperation_sends_it(shipped):
    meant = ["gridkeel/other/cooperation/elm/all", "gridkeel/other/cooperation/elm/to/home"]
    private = ["gridkeel/other/telemetry", "gridkeel/other/cooperation", "gridkeel/other/cooperation/elm/to/third"]
    async with logged_in(shipped.user("home")) as home:
        await home.subscribe("#", 1)
        await publish(shipped.user("other"), [*private, *meant])
        await publish(shipped.user("bsp"), ["gridkeel/other/order", "gridkeel/home/order"])
        assert await heard_until(home, "gridkeel/home/order") == meant


async def test_gateway_announces_only_itself_to_home_assistant(shipped):
    topics = [f"homeassistant/sensor/{site}/gridkeel_grid/config" for site in ("other", "home")]
    async with logged_in(shipped.user("home-owner")) as owner:
        await owner.subscribe("#", 1)
        await publish(shipped.user("other"), [*topics, "gridkeel/home/owner/pause"])
        await publish(shipped.user("home"), topics)
        for topic in ("order", "owner/pause", "owner/boost"):
            await owner.publish(f"gridkeel/home/{topic}", b"{}", qos=1)
        assert await heard_until(owner, "gridkeel/home/owner/boost") == [topics[1], "gridkeel/home/owner/pause"]


async def keeps_its_session(gateway, others, bsp):
    async with logged_in(gateway, "gridkeel-home") as home:
        await home.subscribe("gridkeel/home/order", 1)
    await publish(bsp, ["gridkeel/home/order"])
    for url in others:
        for name in ("gridkeel-home", "home"):
            with suppress(LoginRefusedError):
                async with logged_in(url, name) as other:
                    await other.unsubscribe("gridkeel/home/order")
    async with logged_in(gateway, "gridkeel-home") as home:
        return await heard_until(home, "gridkeel/home/order") == []


async def test_order_waits_for_its_gateway_though_another_uses_its_client_id(shipped):
    others = [shipped.user("other"), shipped.certified("other")]
    assert await keeps_its_session(shipped.user("home"), others, shipped.user("bsp"))


async def test_refusals_are_said_in_plain_words(shipped, monkeypatch):
    make_credentials(shipped.folder / "foreign", "home")
    monkeypatch.setattr(connection, "_TIMEOUT_S", 1.5)
    cases = {
        "wrong": (shipped.user("home", password={"file": "users/other.password"}), "refused the login"),
        "none": (shipped.url(), "refused a client with no login"),
        "authority": (shipped.user("home", ca_file="foreign/ca.crt"), "certificate is not trusted"),
        "system": (shipped.user("home", ca_file=None), "certificate is not trusted"),
        "name": (shipped.user("home", host="localhost"), "not trusted (Hostname mismatch"),
        "foreign": (shipped.certified("home", "foreign"), "refused the client certificate"),
        "uncertified": (shipped.user("home", port=8884), "wants a client certificate"),
        "plain": (shipped.url(url=f"mqtt://127.0.0.1:{shipped.port(8883)}", ca_file=None), "use mqtts://"),
    }

    errors = await asyncio.gather(*(publish(url, []) for url, _ in cases.values()), return_exceptions=True)
    for (name, (_, words)), error in zip(cases.items(), errors, strict=True):
        assert isinstance(error, LoginRefusedError), name
        assert words in str(error), name

    with capture_logs() as logs:
        task = asyncio.create_task(BrokerConnection(cases["wrong"][0], "home", print).run())
        async with asyncio.timeout(20):
            while not logs:
                await asyncio.sleep(0.02)
        task.cancel()
        await asyncio.wait([task])
    assert (logs[0]["event"], logs[0]["error"]) == ("broker_refused", str(errors[0]))


@pytest.fixture
async def guarded(monkeypatch):
    monkeypatch.setenv("HOME_PASSWORD", "sähkö"), monkeypatch.setenv("BSP_PASSWORD", "reserve")
    bsp = {"username": "bsp", "password": {"env": "BSP_PASSWORD"}}
    login = {"username": "home", "password": {"env": "HOME_PASSWORD"}, "bsp": bsp}
    mqtt = MqttTable.model_validate({"url": f"embedded://127.0.0.1:{free_port()}", **login})
    async with embedded_broker(mqtt.url.endpoint, mqtt):
        yield mqtt


def stranger(mqtt, **login):
    return MqttTable.model_validate({"url": f"mqtt://{mqtt.url.endpoint}", **login}).url


async def test_embedded_broker_admits_only_its_logins_and_takes_orders_only_from_the_bsp(guarded):
    for login in ({}, {"username": "home"}, {"username": "bsp", "password": {"env": "HOME_PASSWORD"}}):
        with pytest.raises(LoginRefusedError, match="refused"):
            await publish(stranger(guarded, **login), ["gridkeel/home/order"])
    with pytest.raises(LoginRefusedError):
        async with logged_in(guarded.url, will=aiomqtt.Will("gridkeel/home/order", b"{}")):
            pass
    topics = [f"gridkeel/home/{topic}" for topic in COMMITTING]
    async with logged_in(guarded.url) as observer:
        await observer.subscribe("gridkeel/#", 1)
        await publish(guarded.url, [*topics, "gridkeel/home/status"])
        assert await heard_until(observer, "gridkeel/home/status") == []
        await publish(guarded.bsp_url, [*topics, "gridkeel/home/status"])
        assert await heard_until(observer, "gridkeel/home/status") == topics


async def test_embedded_broker_keeps_a_session_for_its_own_user(guarded):
    assert await keeps_its_session(guarded.url, [stranger(guarded), guarded.bsp_url], guarded.bsp_url)


async def test_embedded_broker_without_a_password_keeps_to_loopback(monkeypatch):
    monkeypatch.setattr("controller.runtime.mqtt.broker._Broker", None)  # so that a broken guard binds nothing
    with pytest.raises(InputError, match="needs a password"):
        async with embedded_broker(Endpoint("0.0.0.0", 1883)):
            pass
