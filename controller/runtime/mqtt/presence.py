"""Keeps a site to one daemon: by a lock on this machine, and by what the broker shows of any other."""

import asyncio
import errno
import hashlib
import math
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

import aiomqtt
import structlog
from pydantic import ValidationError

from controller.domain.clock import Clock, to_datetime
from controller.domain.rate_limit import Rate
from controller.runtime.mqtt.connection import BrokerConnection, logged_in
from controller.runtime.mqtt.inbox import Route
from controller.site.model import Site
from controller.site.mqtt import BrokerUrl
from controller.wire.outbound import Document, InstanceDocument, StatusDocument
from drivers.common.errors import InputError

log = structlog.get_logger()
D = TypeVar("D", bound=Document)

TOPIC, QUERY = "instance", "instance/query"
_SILENCE_S = 12.0  # a daemon that does not hear the query still sends telemetry every 10 s
_TIE_S, _TIE_TAKEOVERS = 5.0, 3  # daemons that began this close together settle it by id, after so many takeovers


class AnotherDaemonError(InputError):
    """This daemon must leave the site, its devices and its topics to another."""

    def __init__(self, site: Site, where: str) -> None:
        super().__init__(f"another daemon is running the site {site.site.id!r} {where}; stop it first")


@contextmanager
def machine_lock(site: Site) -> Iterator[None]:
    """An abstract socket, which needs no folder and ends with the process. Raises AnotherDaemonError."""
    meters = sorted(str(site.devices[name].modbus) for name in site.network().grid_meters)
    name = hashlib.sha256(repr((site.site.id, meters)).encode()).hexdigest()
    with socket.socket(socket.AF_UNIX) as lock:
        try:
            lock.bind(f"\0gridkeel/{name}")
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise AnotherDaemonError(site, "on this machine") from None
        yield


@dataclass
class _Seen:
    """What one look at the broker has shown."""

    instance: InstanceDocument | None = None
    is_said_to_run: bool = False
    """By the retained status, which may have outlived its daemon."""
    is_heard: bool = False
    """Whether a daemon that is said to run has also published something just now."""


class Presence:
    """Announces this daemon on each connection, and notices another."""

    def __init__(self, site: Site, clock: Clock, connection: BrokerConnection, *, dry_run: bool) -> None:
        self._site, self._clock, self._connection, self._is_dry = site, clock, connection, dry_run
        started = to_datetime(clock.now())
        self._own = InstanceDocument(id=secrets.token_hex(8), host=socket.gethostname(), started=started, connections=0)
        self._began_s = time.monotonic()
        self._takeovers = 0
        self._other: InstanceDocument | None = None
        self._must_yield = asyncio.Event()
        self.routes = [
            Route(topic, take, None, Rate(100, 10.0), needs_plan=False, ack="never")
            for topic, take in ((TOPIC, self._on_instance), (QUERY, self._on_query))
        ]

    async def check(self, url: BrokerUrl) -> None:
        """Before any device is touched. A broker that cannot be reached shows nothing. Raises AnotherDaemonError."""
        seen, times_thrown_off = _Seen(), 0
        # A broker that makes the login the client id lets two daemons throw each other off.
        while times_thrown_off < 2:
            seen = _Seen(seen.instance)
            try:
                await self._look(url, seen)
            except (aiomqtt.MqttError, OSError, InputError):
                if seen.is_said_to_run and not seen.is_heard:
                    times_thrown_off += 1
                    continue
            break
        self._other = seen.instance
        if seen.is_heard or times_thrown_off == 2:
            self._yield_to_other()

    async def _look(self, url: BrokerUrl, seen: _Seen) -> None:
        """With a login it keeps a session and acknowledges nothing, in case that session is the running daemon's."""
        site_id = self._site.site.id
        prefix = f"gridkeel/{site_id}/"
        topics = [prefix + topic for topic in ("status", "telemetry", TOPIC)]

        def take(message: aiomqtt.Message) -> None:
            topic = message.topic.value.removeprefix(prefix)
            if topic == TOPIC:
                seen.instance = _read(InstanceDocument, message.payload) or seen.instance
            elif topic == "status":
                status = _read(StatusDocument, message.payload)
                seen.is_said_to_run = status is not None and status.state != "offline"
            if seen.is_said_to_run and not message.retain and prefix + topic in topics:
                seen.is_heard = True

        async with logged_in(url, f"gridkeel-{site_id}-check" if url.has_login else None, acks_by_hand=True) as client:
            await client.subscribe([(topic, 0) for topic in topics])
            await client.publish(prefix + QUERY, b"{}", qos=1)  # once this is confirmed, the retained messages are here
            with suppress(TimeoutError):
                async with asyncio.timeout(_SILENCE_S):
                    while len(client.messages) or (seen.is_said_to_run and not seen.is_heard):
                        take(await anext(client.messages))
            seen.is_said_to_run = False
            await client.unsubscribe(topics[:2])

    def announce(self) -> None:
        """On each connection."""
        self._own = self._own.model_copy(update={"connections": self._own.connections + 1})
        self._publish()

    def _publish(self) -> None:
        if not self._is_dry:
            shown = self._own.model_copy(update={"running_s": round(time.monotonic() - self._began_s, 3)})
            self._connection.publish_state(TOPIC, shown.to_json(), retain=True)

    def _on_query(self, _topic: str, _payload: bytes) -> None:
        """A daemon is starting. It must not take a dry run's messages for those of another daemon."""
        if self._is_dry:
            self._connection.is_muted = True
        self._publish()

    def _on_instance(self, _topic: str, payload: bytes) -> None:
        """Two daemons that both got past `check` take the client id from each other. The later one yields.

        A retained message may be a dead daemon's, but its count of connections then stands still.
        """
        if (other := _read(InstanceDocument, payload)) is None or other.id == self._own.id:
            return
        before, self._other = self._other, other
        if self._is_dry:
            if other != before:
                self._yield_to_other()
        elif before and before.id == other.id and before.connections < other.connections:
            log.error("another_daemon", host=other.host, started=other.started.isoformat())
            self._takeovers += 1
            lead_s = other.running_s - (time.monotonic() - self._began_s)
            # Each hears the other a moment late, so two that began together would both claim to be the earlier.
            loses_tie = lead_s > -_TIE_S and self._takeovers >= _TIE_TAKEOVERS and other.id < self._own.id
            if lead_s > 0 or loses_tie:
                self._must_yield.set()

    async def run(self) -> None:
        """Raises AnotherDaemonError once this daemon must yield."""
        await self._clock.wait(self._must_yield, math.inf)
        self._yield_to_other()

    def _yield_to_other(self) -> None:
        """A dry run only stops publishing. Any other raises AnotherDaemonError."""
        if not self._is_dry:
            raise AnotherDaemonError(self._site, f"on {self._other.host!r}" if self._other else "at this broker")
        self._connection.is_muted = True


def _read(model: type[D], payload: bytes) -> D | None:
    try:
        return model.model_validate_json(payload)
    except ValidationError:
        return None
