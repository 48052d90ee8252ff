"""One site's link to the broker. It reconnects, resubscribes and keeps what could not be sent."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import aiomqtt
import structlog

from controller.runtime.mqtt.inbox import Receipt, Receiver
from controller.runtime.mqtt.login import Credentials, LoginRefusedError, credentials_for, refusal_reason
from controller.site.mqtt import BrokerUrl
from controller.wire.outbound import StatusDocument
from drivers.common.errors import InputError

log = structlog.get_logger()

_TIMEOUT_S = 5.0
_KEEPALIVE_S = 10
_MIN_RETRY_S, _MAX_RETRY_S = 0.2, 5.0
_READ_S = 0.01  # at a stretch, before the control loop has its turn
_MAX_QUEUED = 1000
_OWN_HOST = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # of an embedded broker that listens on every address
_OFFLINE = StatusDocument(state="offline").to_json()


def client_for(
    url: BrokerUrl, identifier: str | None = None, will: aiomqtt.Will | None = None, login: Credentials | None = None
) -> aiomqtt.Client:
    """A client with an identifier keeps its session, so the broker holds orders while it is away."""
    login = login or credentials_for(url)
    return aiomqtt.Client(
        _OWN_HOST.get(url.endpoint.host, url.endpoint.host),
        url.endpoint.port,
        username=login.username,
        password=login.password,
        identifier=identifier,
        clean_session=identifier is None,
        will=will,
        timeout=_TIMEOUT_S,
        keepalive=_KEEPALIVE_S,
        tls_context=login.tls,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


@asynccontextmanager
async def logged_in(
    url: BrokerUrl, identifier: str | None = None, will: aiomqtt.Will | None = None, *, acks_by_hand: bool = False
) -> AsyncIterator[aiomqtt.Client]:
    """Raises LoginRefusedError, another MqttError, or InputError for credentials that cannot be read."""
    # The system's authorities take longer to load than the control loop can spare.
    login = await asyncio.to_thread(credentials_for, url) if url.scheme == "mqtts" else None
    client = client_for(url, identifier, will, login)
    client._client.manual_ack_set(acks_by_hand)
    # Unless somebody looks at why it ended, asyncio prints that among the logs.
    client._disconnected.add_done_callback(lambda ended: ended.cancelled() or ended.exception())
    async with AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(client)
        except aiomqtt.MqttError as error:
            # aiomqtt waits out its timeout for an answer, also on a socket that the broker has closed.
            has_hung_up = str(error) == "Operation timed out" and client._client.socket() is None
            reason = refusal_reason(error, url, has_hung_up=has_hung_up)
            raise (LoginRefusedError(reason) if reason else error) from None
        yield client


@dataclass(frozen=True, slots=True)
class _Outgoing:
    topic: str
    payload: bytes
    retain: bool = False
    on_sent: Callable[[], None] | None = None
    is_absolute: bool = False
    is_stale: Callable[[], bool] = lambda: False
    acks: list[Callable[[], object]] = field(default_factory=list)
    """Acknowledge the incoming messages to which this is the last answer."""


class BrokerConnection:
    """Publishes and receives a site's messages. Topics are below `gridkeel/<site id>/` unless they are absolute."""

    def __init__(self, url: BrokerUrl, site_id: str, on_message: Receiver, *, dry_run: bool = False) -> None:
        """A `dry_run` has a client id of its own and no will. It publishes states, but answers and retains nothing."""
        self._url, self._on_message, self._is_dry = url, on_message, dry_run
        self.is_muted = False
        """Whether it publishes nothing at all."""
        self._filters: dict[str, int] = {}
        self._prefix, self._identifier = f"gridkeel/{site_id}/", f"gridkeel-{site_id}"
        self._queue: deque[_Outgoing] = deque()
        self._latest: dict[str, _Outgoing] = {}
        """The states that wait to be published, by topic."""
        self._retained: dict[str, _Outgoing] = {}
        self._has_work = asyncio.Event()
        self._is_closing = False
        self.is_subscribed = False
        self.fault: str | None = None
        """Why the broker is away."""
        self.on_subscribed: Callable[[], None] = lambda: None
        """Called on each connection, before anything is published."""
        self.on_publish: Callable[[str, bytes], None] = lambda topic, payload: None
        """Hears what is published below the site's prefix, also while the broker is away."""

    def is_sending(self) -> bool:
        """Whether an answer sent now would have to wait behind others."""
        return self.is_subscribed and bool(self._queue)

    def subscribe(self, topics: Mapping[str, int]) -> None:
        """Before `run`: more filters below the site's prefix, with their QoS."""
        self._filters |= {self._prefix + topic: qos for topic, qos in topics.items()}

    def subscribe_absolute(self, filters: Sequence[str], qos: int) -> None:
        """Before `run`: whole topic filters. What matches under another site's prefix arrives with its whole topic."""
        self._filters |= dict.fromkeys(filters, qos)

    def send(
        self,
        topic: str,
        payload: bytes,
        on_sent: Callable[[], None] | None = None,
        *,
        is_stale: Callable[[], bool] = lambda: False,
    ) -> None:
        """For answers and reports. Each is sent in order, before any state, unless it is stale."""
        if len(self._queue) == _MAX_QUEUED:
            self._drop_first()
        if not self._is_dry:
            self._queue.append(_Outgoing(topic, payload, on_sent=on_sent, is_stale=is_stale))
        self._has_work.set()
        self.on_publish(topic, payload)

    def publish_state(self, topic: str, payload: bytes, *, retain: bool) -> None:
        """For the present state of something. A newer payload replaces one that is still waiting."""
        self._latest.pop(topic, None)
        self._latest[topic] = _Outgoing(topic, payload, retain)
        if retain:
            self._retained.pop(topic, None)
            self._retained[topic] = self._latest[topic]
        self._has_work.set()
        self.on_publish(topic, payload)

    def publish_absolute(self, topic: str, payload: bytes, on_sent: Callable[[], None] | None = None) -> None:
        """As `publish_state`, retained, on a topic outside the site's prefix."""
        self._latest[topic] = self._retained[topic] = _Outgoing(topic, payload, True, on_sent, is_absolute=True)
        self._has_work.set()

    def close(self) -> None:
        """Makes `run` send what is waiting and the offline status, and then return."""
        self._is_closing = True
        self.publish_state("status", _OFFLINE, retain=True)

    def leave(self) -> None:
        """Makes `run` return without publishing any more, because the site's topics are another daemon's."""
        self._is_closing = self.is_muted = True
        self._has_work.set()

    async def run(self) -> None:
        url = self._url
        if self._is_dry and url.has_login and url.scheme != "embedded":
            # The broker may make the login the client id, and would then throw the site's daemon off.
            log.warning("dry_run_without_broker", reason="the broker needs the site's login")
            while not self._is_closing:
                self._has_work.clear()
                await self._has_work.wait()
        if url.login and url.login.password and url.scheme != "mqtts" and not url.endpoint.is_loopback:
            log.warning("password_without_tls", broker=str(url.endpoint), mend="use a broker with mqtts://")
        retry_s = _MIN_RETRY_S
        while not self._is_closing:
            try:
                await self._session()
            except* (aiomqtt.MqttError, OSError, InputError) as group:
                if self.is_subscribed:
                    retry_s = _MIN_RETRY_S
                fault = str(group.exceptions[0])
                if fault != (self.fault or ""):
                    is_refused = isinstance(group.exceptions[0], LoginRefusedError)
                    event = "broker_refused" if is_refused else "broker_unreachable"
                    log.warning(event, broker=str(url.endpoint), error=fault)
                self.is_subscribed, self.fault = False, fault
            if not self._is_closing:
                await asyncio.sleep(retry_s)
                retry_s = min(2 * retry_s, _MAX_RETRY_S)

    async def _session(self) -> None:
        offline = aiomqtt.Will(self._prefix + "status", _OFFLINE, qos=1, retain=True)
        identifier, will = (None, None) if self._is_dry else (self._identifier, offline)
        async with logged_in(self._url, identifier, will, acks_by_hand=True) as client, asyncio.TaskGroup() as tasks:
            receiving = tasks.create_task(self._receive_all(client))
            granted = await client.subscribe(list(self._filters.items()))
            if any(getattr(code, "value", code) not in (0, 1, 2) for code in granted):  # each a QoS, or an error
                raise LoginRefusedError("the broker refused the subscription; check its access rules")
            self.is_subscribed, self.fault = True, None
            log.info("broker_connected", broker=str(self._url.endpoint))
            self.on_subscribed()
            self._latest = dict(self._retained)  # a restarted broker has forgotten them
            await self._publish_all(client)
            receiving.cancel()

    async def _receive_all(self, client: aiomqtt.Client) -> None:
        async for first in client.messages:
            for message in chain([first], _already_received(client)):
                payload = message.payload if isinstance(message.payload, bytes) else b""
                ack = partial(client._client.ack, message.mid, message.qos)  # on a lost connection, it does nothing
                receipt = Receipt(ack, partial(self._ack_after_answers, ack))
                self._on_message(message.topic.value.removeprefix(self._prefix), payload, receipt)

    def _ack_after_answers(self, ack: Callable[[], object]) -> None:
        """Nothing is sent before the subscription, which a broker may hold back until it has its acknowledgements."""
        if self._queue and self.is_subscribed:
            self._queue[-1].acks.append(ack)
        else:
            ack()

    def _drop_first(self) -> None:
        for ack in self._queue.popleft().acks:
            ack()

    async def _publish_all(self, client: aiomqtt.Client) -> None:
        while True:
            if self._queue and self.is_muted:
                self._queue.clear()  # unacknowledged, so that the other daemon gets them
            elif self._queue and self._queue[0].is_stale():
                self._drop_first()
            elif self._queue:
                outgoing = self._queue[0]
                await self._publish(client, outgoing)
                if self._queue and self._queue[0] is outgoing:  # only now, so that a failure keeps it
                    self._drop_first()
            elif self._latest:
                outgoing = self._latest.pop(next(iter(self._latest)))
                if not self.is_muted and not (self._is_dry and outgoing.is_absolute):
                    await self._publish(client, outgoing)
            elif self._is_closing:
                return
            else:
                self._has_work.clear()
                await self._has_work.wait()

    async def _publish(self, client: aiomqtt.Client, outgoing: _Outgoing) -> None:
        topic = outgoing.topic if outgoing.is_absolute else self._prefix + outgoing.topic
        await client.publish(topic, outgoing.payload, qos=1, retain=outgoing.retain and not self._is_dry)
        _send_tcp_ack(client)
        if outgoing.on_sent:
            outgoing.on_sent()


def _already_received(client: aiomqtt.Client) -> Iterator[aiomqtt.Message]:
    """aiomqtt reads one message in a turn of the event loop, and hands it on in several. An order behind a flood
    would wait for seconds, and the flood would pile up in memory.
    """
    until_s = time.monotonic() + _READ_S
    while True:
        if not len(client.messages) and time.monotonic() < until_s:
            client._client.loop_read()
        if not len(client.messages):
            return
        yield client._queue.get_nowait()


def _send_tcp_ack(client: aiomqtt.Client) -> None:
    """A broker that uses Nagle's algorithm, as Mosquitto does by default, holds the next order until TCP
    acknowledges its last packet. Linux would wait 40 ms with that.
    """
    link = client._client.socket()
    if isinstance(link, socket.socket) and hasattr(socket, "TCP_QUICKACK"):
        with suppress(OSError):
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
