"""The embedded MQTT broker, for the demo, for tests and for sites that have no other."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from amqtt.broker import Broker
from amqtt.errors import BrokerError

from drivers.address import Endpoint
from drivers.errors import InputError


@asynccontextmanager
async def embedded_broker(endpoint: Endpoint) -> AsyncIterator[None]:
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": str(endpoint)}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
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
