"""The owner's requests as JSON: hot water now, and a pause in selling reserves."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.wire.inbound import Instant, StrictMessage
from controller.wire.outbound import Document, Reply
from drivers.common.tomlfile import key_error

LONGEST_BOOST_MINUTES = 1440
BOOST, PAUSE = TOPICS = "owner/boost", "owner/pause"
STATE = "owner"


class _OwnerMessage(StrictMessage, extra="forbid", defer_build=True):
    """Unknown fields are refused: a misspelt `until` would otherwise pause for a year."""


class BoostMessage(_OwnerMessage):
    """Heats a water heater to its maximum now. 0 minutes ends a boost."""

    device: Annotated[str, Field(min_length=1, max_length=64)]
    minutes: Annotated[float, Field(ge=0, le=LONGEST_BOOST_MINUTES)] = 60.0


class PauseMessage(_OwnerMessage):
    """Pauses the sale of reserves, or resumes it."""

    paused: bool
    until: Instant | None = None

    @model_validator(mode="after")
    def _only_a_pause_ends(self) -> Self:
        if self.until is not None and not self.paused:
            raise key_error("until", 'belongs to a pause; remove it, or send "paused": true')
        return self


class OwnerResponse(Reply):
    """The answer to an owner's boost or pause."""


class OwnerDocument(Document):
    """The owner's requests that are in force: a pause, and when each tank's boost ends."""

    paused: bool
    paused_until: datetime | None = None
    boosts: dict[str, datetime]
