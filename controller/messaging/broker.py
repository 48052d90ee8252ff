"""The embedded MQTT broker, for the demo, for tests and for sites that have no other."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.plugins.base import BaseAuthPlugin
from amqtt.session import Session

from drivers.address import Endpoint
from drivers.errors import InputError


class AdmitAll(BaseAuthPlugin):
    """Unlike amqtt's own plugin for anonymous clients, this lets them keep a session."""

    async def authenticate(self, *, session: Session) -> bool:
        return True


class _Broker(Broker):
    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        # amqtt 0.12 greets each new client with the retained messages of everyone's subscriptions.
        if any(subscriber is session for subscriber, _ in self._subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


@asynccontextmanager
async def embedded_broker(endpoint: Endpoint) -> AsyncIterator[None]:
    broker = _Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": str(endpoint)}},
            "plugins": {f"{__name__}.{AdmitAll.__name__}": {}},
        }
    )
    try:
        await broker.start()
    except BrokerError:
        mend = "choose a free port, or use mqtt:// to join the broker that has it"
        raise InputError(f"the embedded broker cannot listen on {endpoint}; {mend}") from None
    try:
        yield
    finally:
        await broker.shutdown()
