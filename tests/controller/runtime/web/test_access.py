"""The web server's rules, on a daemon that is built but has no devices to talk to."""

import asyncio
import gzip
import json
import socket
from base64 import b64encode
from contextlib import asynccontextmanager

import aiohttp
import pytest

from controller.domain.clock import Clock
from controller.runtime.daemon import Daemon
from controller.runtime.web import server
from controller.runtime.web.cache import Body, CachedBody
from controller.site.model import load_site
from drivers.common.errors import InputError
from simulators.demo.rig import free_port

SITE = """
site = { id = "test", timezone = "UTC" }
mqtt.url = "mqtt://127.0.0.1:1"
prices.buy = 0.2
devices.grid = { kind = "meter", profile = "eastron-sdm630", modbus = "tcp://127.0.0.1:2/1" }
[web]
"""


def site_with(tmp_path, table):
    (tmp_path / "site.toml").write_text(SITE + table)
    return load_site(tmp_path / "site.toml")


async def until(is_so):
    async with asyncio.timeout(10):
        while not is_so():
            await asyncio.sleep(0.01)


@asynccontextmanager
async def serving(tmp_path, table="", port=None):
    daemon = Daemon(site_with(tmp_path, f'listen = "127.0.0.1:{port or free_port()}"\n{table}'), Clock())
    task = asyncio.create_task(daemon.web.run())
    try:
        await until(lambda: port or daemon.web.url)
        async with aiohttp.ClientSession(f"http://{daemon.site.web.listen}") as client:
            yield daemon, client
    finally:
        task.cancel()
        await asyncio.wait([task])
        daemon.journal.close()


async def status(client, path, headers=None, method="GET", **more):
    async with client.request(method, path, headers=headers, **more) as response:
        return response.status


def basic(credentials):
    return {"Authorization": f"Basic {b64encode(credentials.encode()).decode()}"}


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('listen = "0.0.0.0:8080"', "web.listen: 0.0.0.0:8080 is beyond loopback, which needs credentials"),
        ('listen = "[::]:8080"', "needs credentials"),
        ('listen = "127.0.0.1"', "HOST:PORT"),
        ('listen = "me:hunter2@127.0.0.1:80"', "HOST:PORT"),
        ('password = "hunter2"', "does not belong in the site file"),
        ('password = { file = "absent" }', "web.password: "),
        ('hosts = ["*.local"]', "without a scheme, port or wildcard"),
    ],
)
def test_a_bad_table_is_refused_without_repeating_a_secret(tmp_path, table, said):
    with pytest.raises(InputError) as refusal:
        Daemon(site_with(tmp_path, table), Clock())
    assert said in str(refusal.value) and "hunter2" not in str(refusal.value)
    assert not (tmp_path / "state").exists()


async def test_only_known_hosts_and_the_own_origin_are_served(tmp_path):
    async with serving(tmp_path, 'hosts = ["Gateway.local"]') as (daemon, client):
        for host in ("localhost:9", "[::1]:9", "gateway.local"):
            assert await status(client, "/api/site", {"Host": host}) == 200
        for path in ("/", "/static/app.js", "/api/now", "/metrics", "/healthz", "/nothing"):
            for host in ("other.example", "127.0.0.1.other.example", "localhost@other.example"):
                assert await status(client, path, {"Host": host}) == 403
        for foreign in ({"Origin": "http://127.0.0.1:9"}, {"Origin": "null"}, {"Sec-Fetch-Site": "same-site"}):
            assert await status(client, "/api/pause", foreign, "DELETE") == 403
        assert await status(client, "/api/pause", method="POST") == 405
        for own in ({}, {"Origin": daemon.web.url.rstrip("/")}):  # let in, but there is no plan yet
            assert await status(client, "/api/pause", own, "DELETE") == 503
        async with client.get("/", headers={"Sec-Fetch-Site": "cross-site"}) as linked:
            policy = linked.headers["Content-Security-Policy"]
            assert linked.status == 200 and "default-src 'none'" in policy and "unsafe" not in policy


async def test_a_password_guards_all_but_the_bare_health(tmp_path, capsys, caplog):
    (tmp_path / "secret").write_text("hünter2\n")
    async with serving(tmp_path, 'password = { file = "secret" }') as (_, client):
        for path in ("/", "/static/app.js", "/api/now", "/metrics"):
            assert await status(client, path) == 401
            assert await status(client, path, basic("gridkeel:hünter2")) == 200
        async with client.get("/healthz") as probe:
            assert (probe.status, await probe.json()) == (503, {"healthy": False})
        wrong = [basic("other:hünter2"), basic("gridkeel:"), {"Authorization": "Basic ?"}, *[basic("gridkeel:h")] * 8]
        assert [await status(client, "/", headers) for headers in wrong] == [401] * 10 + [429]
        too_long = {"Authorization": "Basic hunter2" + "x" * 9000}
        assert await status(client, "/", too_long) == 400
    assert "nter2" not in "".join(capsys.readouterr()) + caplog.text


async def test_bad_requests_are_answered_in_words(tmp_path):
    cases = [
        ("PUT", "/api/pause", b"{", 400, "JSON object"),
        ("PUT", "/api/pause", b"[" * 9000, 400, "JSON object"),
        ("PUT", "/api/pause", b"{}", 422, "minutes: or until is needed"),
        ("PUT", "/api/pause", b'{"until": "tomorrow"}', 422, "until: "),
        ("PUT", "/api/devices/t/boost", b'{"minutes": NaN}', 422, "minutes: "),
        ("PUT", "/api/devices/t/boost", b'{"minuts": 5}', 422, "minuts: "),
        ("PUT", "/api/pause", b" " * 20_000, 413, "too large"),
        ("GET", "/api/reserves?day=2026-02-30", None, 400, "day: write it as"),
        ("GET", "/api/community", None, 404, "no members"),
        ("GET", "/api/plan", None, 404, "no plan yet"),
        ("GET", "/static/..%2Fserver.py", None, 404, "no such file"),
    ]
    async with serving(tmp_path) as (_, client):
        for method, path, body, code, said in cases:
            async with client.request(method, path, data=body) as response:
                assert response.status == code and said in (await response.json())["reason"], (path, body)


async def test_a_taken_port_is_a_notice_until_it_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "RETRY_S", 0.02)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with serving(tmp_path, port=taken.getsockname()[1]) as (daemon, client):
            daemon.reporter.publish_status()

            def notices():
                return json.loads(daemon.connection._retained["status"].payload).get("notices")

            await until(notices)
            assert "address already in use" in notices()[0]
            taken.close()
            await until(lambda: not notices())
            assert await status(client, "/") == 200


async def test_ten_readers_share_one_build_until_the_version_changes():
    builds, state_version = [], [0]

    async def build():
        builds.append(state_version[0])
        return await Body.of(b"x" * 50_000, b"y")

    shared = CachedBody(build, lambda: state_version[0])
    bodies = await asyncio.gather(*(shared.get() for _ in range(10)))
    state_version[0] = 1
    await shared.get()
    assert builds == [0, 1]
    assert gzip.decompress(bodies[-1].content) == b"x" * 50_000 + b"y"
