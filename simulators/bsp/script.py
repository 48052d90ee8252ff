"""A script of awards and orders. Its times are seconds from the moment it is started."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.domain.commitments import Kind, Status
from controller.site.fields import NonNegative, Positive
from drivers.common.tomlfile import Table, key_error, read_toml

_NOTICE_S = 2.0


class ScriptedRequest(Table):
    id: Annotated[str, Field(min_length=1, max_length=64)] | None = None
    revision: Annotated[int, Field(ge=1)] = 1
    direction: Literal["up", "down"]
    power_kw: NonNegative | None = None
    share: Annotated[float, Field(gt=0, le=10)] | None = None
    """Of the reserve at hand when it is sent."""
    start_s: NonNegative
    end_s: NonNegative
    send_s: NonNegative | None = None
    price: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    """Of an order per MWh, and of an award per MW and hour."""
    expect: Status | None = None
    """Left out, it is to be accepted, in full unless its power is a share."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if (self.power_kw is None) == (self.share is None):
            raise key_error("power_kw", "give either power_kw or share")
        if self.end_s < self.start_s + 1:
            raise key_error("end_s", f"should be at least a second after start_s ({self.start_s:g})")
        if self.revision > 1 and self.id is None:
            raise key_error("id", "is missing; a revision needs the id of what it replaces")
        return self

    @property
    def half_ramp_s(self) -> float:
        return 0.0

    @property
    def sent_s(self) -> float:
        return max(self.start_s - self.half_ramp_s - _NOTICE_S, 0.0) if self.send_s is None else self.send_s


class OrderRequest(ScriptedRequest):
    ramp_s: Annotated[float, Field(ge=0, le=3600)] = 0.0

    @property
    def half_ramp_s(self) -> float:
        return self.ramp_s / 2


class PassLimits(Table):
    answer_s: Positive = 2.0
    """From sending to the response."""
    response_s: Positive = 10.0
    """From the top of the ramp until the meter is within `tracking` of the target."""
    tracking: Positive = 0.10
    """The mean error after that, as a share of the order's power."""
    energy: Positive = 0.05
    """The error of the delivered energy, as a share of the ordered."""


class Script(Table):
    format: Literal[1] = 1
    avoid_quarter_hour: bool = False
    """Start after the next quarter-hour if that would fall inside the drill, since the baseline steps there."""
    limits: PassLimits = Field(default_factory=PassLimits)
    awards: list[ScriptedRequest] = Field(default_factory=list)
    orders: list[OrderRequest] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_something_to_send(self) -> Self:
        if not self.awards and not self.orders:
            raise key_error("orders", "is missing; add an [[orders]] or [[awards]] table")
        return self

    def in_order(self) -> list[tuple[Kind, str, ScriptedRequest]]:
        """Everything to send, with its id."""
        kinds: dict[Kind, list[ScriptedRequest]] = {"award": self.awards, "order": list(self.orders)}
        named = [
            (kind, request.id or f"{kind}-{number}", request)
            for kind, requests in kinds.items()
            for number, request in enumerate(requests, start=1)
        ]
        return sorted(named, key=lambda entry: entry[2].sent_s)


def load_script(path: Path) -> Script:
    return read_toml(path, Script)
