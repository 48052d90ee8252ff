"""A one-off visit, its cancellation, or a car's SOC, as JSON. docs/cars-and-batteries.md is the reference."""

from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from controller.assets.base import State
from controller.assets.car import Wish
from controller.assets.charger import Charger
from controller.clock import DAY_S, to_datetime, to_text
from controller.dispatch import Dispatch
from controller.messaging.connection import Connection
from controller.messaging.inbound import Instant, Malformed, read_object
from controller.messaging.inbox import Route
from controller.messaging.limits import Rate
from controller.messaging.outbound import Document, Number
from controller.site.fields import Share
from drivers.errors import InputError
from drivers.tomlfile import explain, key_error, suggest

_FURTHEST_DAYS = 31


class VisitMessage(BaseModel):
    """Unknown fields are refused: a misspelt `arrive` would otherwise book another visit than was meant."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid")

    arrive: Instant | None = None
    leave: Instant | None = None
    departure: Instant | None = None
    energy_kwh: Annotated[float, Field(ge=0, le=2000)] | None = None
    target_soc: Share | None = None
    soc: Share | None = None
    cancel: bool = False

    @property
    def wish(self) -> Wish | None:
        leave_s = self.leave or self.departure
        return None if leave_s is None else Wish(self.arrive, leave_s, self.energy_kwh, self.target_soc)

    @model_validator(mode="after")
    def _says_one_thing(self) -> Self:
        if self.leave and self.departure:
            raise key_error("departure", "is another name for leave; send one of them")
        if (wish := self.wish) is None:
            has_details = (self.arrive, self.energy_kwh, self.target_soc) != (None, None, None)
            if has_details or (self.soc is None and not self.cancel):
                raise key_error("leave", 'is missing; add the time of departure, or send only "soc" or "cancel"')
        elif self.cancel:
            raise key_error("cancel", "cannot stand beside a departure; send one of them")
        elif (self.energy_kwh is None) == (self.target_soc is None):
            raise key_error("energy_kwh", "or target_soc is needed, and not both")
        elif wish.arrive_s is not None and wish.arrive_s >= wish.leave_s:
            raise key_error("arrive", "should be before the departure")
        return self


class VisitResponse(Document):
    status: Literal["accepted", "rejected"]
    reason: str | None = None
    leave: datetime | None = None
    """Of the one-off that is now in force."""
    soc: Number | None = None


def route(connection: Connection, take: Callable[[str, bytes], VisitResponse]) -> Route:
    """`take` is given the charger's id."""

    def answer(topic: str, payload: bytes) -> None:
        connection.send(f"{topic}/response", take(topic.split("/")[1], payload).to_json())

    def refuse(topic: str, _payload: bytes, reason: str) -> None:
        connection.send(f"{topic}/response", VisitResponse(status="rejected", reason=reason).to_json())

    return Route("ev/+/visit", answer, refuse, Rate(500), takes_empty=True)


def take_visit(dispatch: Dispatch, device_id: str, payload: bytes, now_s: float) -> VisitResponse:
    """Enters the message in the charger's state. One that is rejected changes nothing."""
    chargers = {name: asset for name, asset in dispatch.assets.items() if isinstance(asset, Charger)}
    if (charger := chargers.get(device_id)) is None:
        hint = suggest(device_id, chargers) if chargers else "this site has none"
        return VisitResponse(status="rejected", reason=f"there is no such charger; {hint}")
    try:
        state = _told(charger, dispatch.tracker.last_known.get(device_id, State(now_s)), _parse(payload), now_s)
    except InputError as error:
        return VisitResponse(status="rejected", reason=str(error))
    dispatch.tracker.amend(device_id, state)
    one_off = state.car.one_off
    leave = to_datetime(one_off.stay.leave_s) if one_off else None
    return VisitResponse(status="accepted", leave=leave, soc=charger.diary.soc(state))


def _parse(payload: bytes) -> VisitMessage:
    if not payload:  # which is also how a retained message is cleared
        return VisitMessage(cancel=True)
    if isinstance(data := read_object(payload), Malformed):
        raise InputError(data.reason)
    try:
        return VisitMessage.model_validate(data)
    except ValidationError as error:
        raise InputError("; ".join(explain(error, data))) from None


def _told(charger: Charger, state: State, message: VisitMessage, now_s: float) -> State:
    diary, wish = charger.diary, message.wish
    if charger.spec.capacity_kwh is None and (message.soc is not None or message.target_soc is not None):
        raise InputError(f"an SOC needs the size of the car's battery; add devices.{charger.id}.capacity_kwh")
    if wish is None:
        state = diary.without_wish(state) if message.cancel else state
        return state if message.soc is None else diary.with_soc(state, message.soc)
    if wish.leave_s <= now_s:
        raise InputError(f"the departure at {to_text(wish.leave_s)} has passed")
    if wish.leave_s > now_s + _FURTHEST_DAYS * DAY_S:
        raise InputError(f"the departure at {to_text(wish.leave_s)} is more than {_FURTHEST_DAYS} days away")
    return diary.with_wish(state, wish, message.soc, now_s)
