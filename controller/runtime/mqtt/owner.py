"""The owner's boosts and pauses on MQTT. docs/owners/dashboard.md is the reference."""

import math

from pydantic import ValidationError

from controller.domain.clock import to_datetime
from controller.domain.rate_limit import Rate
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.runtime.owner import OwnerRequests
from controller.wire.inbound import Malformed, read_object
from controller.wire.owner import BOOST, STATE, TOPICS, BoostMessage, OwnerDocument, OwnerResponse, PauseMessage
from drivers.common.tomlfile import explain


class OwnerTopics:
    """Passes `owner/boost` and `owner/pause` to `OwnerRequests`, and publishes what is in force."""

    def __init__(self, owner: OwnerRequests, connection: BrokerConnection) -> None:
        self._owner, self._connection = owner, connection
        self._published: object = None
        self.routes = [Route(topic, self._receive, self._answer, Rate(100), needs_plan=False) for topic in TOPICS]

    def _receive(self, topic: str, payload: bytes) -> None:
        self._answer(topic, payload, self._take(topic, payload))

    def _answer(self, topic: str, _payload: bytes, reason: str | None) -> None:
        response = OwnerResponse(status="rejected" if reason else "accepted", reason=reason)
        self._connection.send(f"{topic}/response", response.to_json())

    def publish_if_changed(self) -> None:
        boosts, until_s = self._owner.boosts, self._owner.paused_until_s
        if (boosts, until_s) != self._published:
            self._published = boosts, until_s
            document = OwnerDocument(
                paused=until_s is not None,
                paused_until=None if until_s is None else to_datetime(round(until_s)),
                boosts={name: to_datetime(round(end_s)) for name, end_s in boosts.items()},
            )
            self._connection.publish_state(STATE, document.to_json(), retain=True)

    def _take(self, topic: str, payload: bytes) -> str | None:
        if isinstance(data := read_object(payload), Malformed):
            return data.reason
        try:
            message = BoostMessage.model_validate(data) if topic == BOOST else PauseMessage.model_validate(data)
        except ValidationError as error:
            return "; ".join(explain(error, data))
        if isinstance(message, BoostMessage):
            return self._owner.boost(message.device, message.minutes)
        until_s = message.until or math.inf
        return self._owner.pause(until_s if message.paused else None)
