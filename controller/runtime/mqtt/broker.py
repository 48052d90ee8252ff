"""The embedded MQTT broker, for the demo, for tests and for sites that have no other."""

import asyncio
import hmac
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from amqtt.adapters import BufferReader, ReaderAdapter, WriterAdapter
from amqtt.broker import Broker, Server
from amqtt.contexts import Action
from amqtt.errors import AMQTTError, BrokerError, CodecError, MQTTError, NoDataError
from amqtt.mqtt.connack import NOT_AUTHORIZED, ConnackPacket
from amqtt.mqtt.connect import ConnectPacket
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

from controller.runtime.mqtt.login import credentials_for
from controller.site.mqtt import MqttTable
from drivers.common.endpoint import Endpoint
from drivers.common.errors import InputError

_LOGIN_S = 10.0
_TAKEOVER_S, _STOPPING_S = 0.02, 0.5
_BSP_ONLY = re.compile(r"gridkeel/[^/]*/(order|award|setpoint/[^/]*|bid/request|bid/accept|cim/in)")


class AdmitAll(BaseAuthPlugin):
    """Unlike amqtt's own plugin for anonymous clients, this lets them keep a session."""

    async def authenticate(self, *, session: Session) -> bool:
        return True


class _Broker(Broker):
    """amqtt's broker, with workarounds for its faults."""

    def __init__(self, config: dict[str, Any]) -> None:
        super().__init__(config)
        self._served: set[int] = set()
        self._sending: set[asyncio.Task[None]] = set()

    async def _handle_client_session(
        self,
        reader: ReaderAdapter,
        writer: WriterAdapter,
        client_session: Session,
        handler: BrokerProtocolHandler,
        server: Server,
        listener_name: str,
    ) -> None:
        # amqtt 0.12 lets a connection that was taken over end the session of its successor, which then hears nothing.
        while id(client_session) in self._served:
            if earlier := self._sessions.get(client_session.client_id or ""):
                await earlier[1].handle_connection_closed()
            await asyncio.sleep(_TAKEOVER_S)
        self._served.add(id(client_session))
        try:
            await super()._handle_client_session(reader, writer, client_session, handler, server, listener_name)
        finally:
            self._served.remove(id(client_session))

    async def _stop_handler(self, handler: BrokerProtocolHandler) -> None:
        # amqtt 0.12 cancels its reader once and then waits for ever, but asyncio.wait_for can swallow that.
        stopping = asyncio.create_task(super()._stop_handler(handler))
        while not (await asyncio.wait([stopping], timeout=_STOPPING_S))[0]:
            if handler._reader_task and not handler._reader_task.done():
                handler._reader_task.cancel()
            elif handler._reader_stopped:
                handler._reader_stopped.set()
        await stopping

    async def _publish_session_retained_messages(self, session: Session) -> None:
        # amqtt 0.12 would answer no subscription until all that waited for the client has been acknowledged.
        task = asyncio.create_task(super()._publish_session_retained_messages(session))
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 greets each new client with the retained messages of everyone's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _GuardedBroker(_Broker):
    """Admits the gateway and the BSP. If the BSP has a login, nobody else publishes what commits the site."""

    def __init__(self, config: dict[str, Any], mqtt: MqttTable) -> None:
        super().__init__(config)
        logins = (credentials_for(mqtt.url), credentials_for(mqtt.bsp_url))
        self._passwords = {login.username: login.password for login in logins if login.username and login.password}
        self._bsp = mqtt.bsp.username if mqtt.bsp else None

    async def _initialize_client_session(
        self, reader: ReaderAdapter, writer: WriterAdapter, remote_address: str, remote_port: int
    ) -> tuple[BrokerProtocolHandler, Session]:
        # amqtt 0.12 asks its plugins only after it has wiped, or handed over, the session that a client names.
        with suppress(AMQTTError, MQTTError, CodecError, NoDataError, OSError, EOFError, ValueError):
            async with asyncio.timeout(_LOGIN_S):
                connect = await ConnectPacket.from_stream(reader)
            if self._admits(connect):
                connect.client_id = f"{connect.username}\t{connect.client_id}"  # a session belongs to its user
                again = BufferReader(connect.to_bytes())
                return await super()._initialize_client_session(again, writer, remote_address, remote_port)
            await ConnackPacket.build(0, NOT_AUTHORIZED).to_stream(writer)
        with suppress(OSError):
            await writer.close()
        raise AMQTTError("not admitted")

    def _admits(self, connect: ConnectPacket) -> bool:
        password = self._passwords.get(connect.username or "")
        if password is None or not hmac.compare_digest(password.encode(), (connect.password or "").encode()):
            return False
        return self._may_publish(connect.username, connect.will_topic or "")  # amqtt does not filter a last will

    def _may_publish(self, username: str | None, topic: str) -> bool:
        return self._bsp in (None, username) or not _BSP_ONLY.fullmatch(topic)

    async def _topic_filtering(self, session: Session, topic: str, action: Action) -> bool:
        return action != Action.PUBLISH or self._may_publish(session.username, topic)


@asynccontextmanager
async def embedded_broker(endpoint: Endpoint, mqtt: MqttTable | None = None) -> AsyncIterator[None]:
    """With a password in `mqtt` it admits only that table's logins. Without one it keeps to loopback."""
    config = {
        "listeners": {"default": {"type": "tcp", "bind": str(endpoint)}},
        "plugins": {f"{__name__}.{AdmitAll.__name__}": {}},
    }
    if mqtt is not None and mqtt.password is not None:
        broker: Broker = _GuardedBroker(config, mqtt)
    elif endpoint.is_loopback:
        broker = _Broker(config)
    else:
        raise InputError(f"the embedded broker needs a password to listen on {endpoint}; add one, or use 127.0.0.1")
    try:
        await broker.start()
    except BrokerError:
        advice = "choose a free port, or use mqtt:// to join the broker that has it"
        raise InputError(f"the embedded broker cannot listen on {endpoint}; {advice}") from None
    try:
        yield
    finally:
        await broker.shutdown()
