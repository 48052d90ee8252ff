"""Orders, awards and setpoints as JSON. Unknown fields are ignored, so that a BSP may add its own."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, PlainValidator, ValidationError, field_validator, model_validator

from controller.domain.commitments import MFRR, Direction, Kind, ReserveRequest
from controller.wire.limits import excess
from drivers.common.tomlfile import explain, key_error

_LONGEST_ID = 128
_LONG_AGO = "1971-01-01T00:00:00Z"


def _instant(value: Any) -> float:
    try:
        stamp = datetime.fromisoformat(value.upper())
        if stamp.tzinfo is not None and 1970 < stamp.year < 3000:
            return stamp.timestamp()
    except (ValueError, AttributeError):
        pass
    raise ValueError(f'should be an RFC 3339 time with an offset, such as "2026-01-31T13:00:00Z", not {value!r:.60}')


Instant = Annotated[float, PlainValidator(_instant)]


class StrictMessage(BaseModel):
    """The base of every JSON message that is received: types are not coerced, and numbers are finite."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class _Request(StrictMessage):
    id: Annotated[str, Field(min_length=1, max_length=_LONGEST_ID)]
    revision: Annotated[int, Field(ge=0, lt=2**31)] = 1
    product: Annotated[str, Field(max_length=64)] = MFRR
    power_kw: Annotated[float, Field(ge=0, le=1e9)]
    start: Instant
    end: Instant

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> Self:
        if self.end - self.start < 1 and self.power_kw > 0:
            raise key_error("end", "should be at least a second after start")
        return self


class OrderMessage(_Request):
    """The BSP's instruction to move the site's power away from its baseline. A power of 0 cancels the order."""

    direction: Literal["up", "down"]
    ramp_s: Annotated[float, Field(ge=0, le=3600)] | None = None
    price_per_mwh: float | None = None

    @field_validator("product")
    @classmethod
    def _is_ordered(cls, product: str) -> str:
        if product != MFRR:
            raise ValueError(f'orders are for "mfrr" only, not {product!r:.40}; other products act on their awards')
        return product


class AwardMessage(_Request):
    """Capacity that the BSP has bought, which the site must keep ready. A power of 0 cancels the award."""

    direction: Literal["up", "down", "both", "symmetric"] | None = None
    price_per_mw_h: float | None = None

    @model_validator(mode="after")
    def _mfrr_has_a_direction(self) -> Self:
        if self.product == MFRR and self.direction not in ("up", "down"):
            raise key_error("direction", 'is needed for mFRR; add "up" or "down"')
        return self


@dataclass(frozen=True, slots=True)
class Malformed:
    """A message that could not be read, with as much of its identity as it showed."""

    reason: str
    id: str | None = None
    revision: int | None = None


def read_object(payload: bytes) -> dict[str, Any] | Malformed:
    """The JSON object in a payload, if the payload is within the limits of size and depth."""
    if reason := excess(payload):
        return Malformed(reason)
    try:
        data = json.loads(payload)
        json.dumps(data, ensure_ascii=False).encode()  # half a surrogate pair could be neither saved nor echoed
    except (ValueError, RecursionError) as error:
        return Malformed(f"the message is not JSON: {error}")
    return data if isinstance(data, dict) else Malformed("the message should be a JSON object")


def parse_request(kind: Kind, payload: bytes, default_ramp_s: float) -> ReserveRequest | Malformed:
    """An order or award from its JSON, or why it cannot be read."""
    if isinstance(data := read_object(payload), Malformed):
        return data
    revision = data.get("revision")
    if isinstance(revision, float) and revision.is_integer():
        data["revision"] = int(revision)
    if data.get("power_kw") == 0:  # a cancellation need not repeat what it cancels
        data = {"direction": "up", "start": _LONG_AGO, "end": _LONG_AGO} | data
    try:
        m = OrderMessage.model_validate(data) if kind == "order" else AwardMessage.model_validate(data)
    except ValidationError as error:
        name, revision = data.get("id"), data.get("revision", 1)
        return Malformed(
            "; ".join(explain(error, data)),
            name[:_LONGEST_ID] if isinstance(name, str) else None,
            revision if type(revision) is int and abs(revision) < 2**31 else None,
        )
    if isinstance(m, OrderMessage):
        ramp_s = default_ramp_s if m.ramp_s is None else m.ramp_s
        price = m.price_per_mwh
    else:
        ramp_s, price = 0.0, m.price_per_mw_h
    is_symmetric = m.direction not in ("up", "down")
    direction = Direction.UP if is_symmetric else Direction(m.direction)
    return ReserveRequest(
        kind, m.id, m.revision, direction, m.power_kw, m.start, m.end, ramp_s, price, m.product, is_symmetric
    )


class SetpointMessage(StrictMessage):
    """The power that the TSO asks for now, of a product that follows setpoints, such as aFRR."""

    time: Instant
    """Without it, a setpoint that the broker had retained could not be told from a new one."""
    power_kw: Annotated[float, Field(ge=-1e9, le=1e9)]
    """Up is positive."""
