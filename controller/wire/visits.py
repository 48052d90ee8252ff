"""The messages on the `ev/<id>/visit` topics."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller.site.fields import Share
from controller.wire.inbound import Instant, StrictMessage
from controller.wire.outbound import Number, Reply
from drivers.common.tomlfile import key_error


class VisitMessage(StrictMessage, extra="forbid"):
    """A one-off visit of a car, its cancellation, or the car's SOC.

    Unknown fields are refused: a misspelt `arrive` would otherwise book another visit than was meant.
    """

    arrive: Instant | None = None
    leave: Instant | None = None
    departure: Instant | None = None
    energy_kwh: Annotated[float, Field(ge=0, le=2000)] | None = None
    target_soc: Share | None = None
    soc: Share | None = None
    cancel: bool = False

    @property
    def leave_s(self) -> float | None:
        return self.leave or self.departure

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.leave and self.departure:
            raise key_error("departure", "is another name for leave; send one of them")
        if self.leave_s is None:
            has_details = (self.arrive, self.energy_kwh, self.target_soc) != (None, None, None)
            if has_details or (self.soc is None and not self.cancel):
                raise key_error("leave", 'is missing; add the time of departure, or send only "soc" or "cancel"')
        elif self.cancel:
            raise key_error("cancel", "cannot stand beside a departure; send one of them")
        elif (self.energy_kwh is None) == (self.target_soc is None):
            raise key_error("energy_kwh", "or target_soc is needed, and not both")
        elif self.arrive is not None and self.arrive >= self.leave_s:
            raise key_error("arrive", "should be before the departure")
        return self


class VisitResponse(Reply):
    """The answer to a visit message, with the departure and the SOC that now hold."""

    leave: datetime | None = None
    """The departure of the one-off visit that is now in force."""
    soc: Number | None = None
