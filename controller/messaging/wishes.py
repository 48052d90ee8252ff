"""The owner's wishes on MQTT. docs/integration.md is the reference."""

import math
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from controller.clock import to_datetime
from controller.messaging.connection import Connection
from controller.messaging.inbound import Instant, Malformed, read_object
from controller.messaging.inbox import Route
from controller.messaging.limits import Rate
from controller.messaging.outbound import Document
from controller.owner import LONGEST_BOOST_MINUTES, Owner
from drivers.tomlfile import explain, key_error

BOOST, PAUSE = TOPICS = "owner/boost", "owner/pause"
STATE = "owner"


class _Wish(BaseModel):
    # A misspelt `until` would otherwise pause for a year.
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid", defer_build=True)


class BoostMessage(_Wish):
    """Heats a water heater to its maximum now. 0 minutes ends a boost."""

    device: Annotated[str, Field(min_length=1, max_length=64)]
    minutes: Annotated[float, Field(ge=0, le=LONGEST_BOOST_MINUTES)] = 60.0


class PauseMessage(_Wish):
    """Pauses the sale of reserves, or resumes it."""

    paused: bool
    until: Instant | None = None

    @model_validator(mode="after")
    def _only_a_pause_ends(self) -> Self:
        if self.until is not None and not self.paused:
            raise key_error("until", 'belongs to a pause; remove it, or send "paused": true')
        return self


class WishResponse(Document):
    status: Literal["accepted", "rejected"]
    reason: str | None = None


class OwnerDocument(Document):
    paused: bool
    paused_until: datetime | None = None
    boosts: dict[str, datetime]


class Wishes:
    def __init__(self, owner: Owner, connection: Connection) -> None:
        self._owner, self._connection = owner, connection
        self._shown: object = None
        self.routes = [Route(topic, self._receive, self._answer, Rate(100), needs_plan=False) for topic in TOPICS]

    def _receive(self, topic: str, payload: bytes) -> None:
        self._answer(topic, payload, self._take(topic, payload))

    def _answer(self, topic: str, _payload: bytes, reason: str | None) -> None:
        response = WishResponse(status="rejected" if reason else "accepted", reason=reason)
        self._connection.send(f"{topic}/response", response.to_json())

    def show(self) -> None:
        """The wishes in force, if they have changed."""
        boosts, until_s = self._owner.boosts, self._owner.paused_until_s
        if (boosts, until_s) != self._shown:
            self._shown = boosts, until_s
            document = OwnerDocument(
                paused=until_s is not None,
                paused_until=None if until_s is None else to_datetime(round(until_s)),
                boosts={name: to_datetime(round(end_s)) for name, end_s in boosts.items()},
            )
            self._connection.show(STATE, document.to_json(), retain=True)

    def _take(self, topic: str, payload: bytes) -> str | None:
        if isinstance(data := read_object(payload), Malformed):
            return data.reason
        try:
            wish = BoostMessage.model_validate(data) if topic == BOOST else PauseMessage.model_validate(data)
        except ValidationError as error:
            return "; ".join(explain(error, data))
        if isinstance(wish, BoostMessage):
            return self._owner.boost(wish.device, wish.minutes)
        return self._owner.pause((wish.until or math.inf) if wish.paused else None)
