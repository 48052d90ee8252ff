"""A script of awards and orders. Its times are seconds from the moment it is started."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.domain.commitments import Kind, Status
from controller.site.fields import NonNegative, Positive
from drivers.common.tomlfile import Table, key_error, read_toml

_NOTICE_S = 2.0


class ScriptedRequest(Table):
    """An award to send, and what an order has in common with one."""

    id: Annotated[str, Field(min_length=1, max_length=64)] | None = None
    revision: Annotated[int, Field(ge=1)] = 1
    direction: Literal["up", "down"]
    power_kw: NonNegative | None = None
    share: Annotated[float, Field(gt=0, le=10)] | None = None
    """In place of `power_kw`: a share of the reserve at hand when it is sent."""
    start_s: NonNegative
    end_s: NonNegative
    send_s: NonNegative | None = None
    price: Annotated[float, Field(ge=-1e6, le=1e6)] | None = None
    """Per MWh for an order, and per MW and hour for an award."""
    expect: Status | None = None
    """The answer that passes. Left out, it must be accepted: in full, unless its power is a share."""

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
    def last_s(self) -> float:
        """The end of its last ramp."""
        return self.end_s + self.half_ramp_s

    @property
    def sent_s(self) -> float:
        return max(self.start_s - self.half_ramp_s - _NOTICE_S, 0.0) if self.send_s is None else self.send_s


class OrderRequest(ScriptedRequest):
    """An order to send."""

    ramp_s: Annotated[float, Field(ge=0, le=3600)] = 0.0

    @property
    def half_ramp_s(self) -> float:
        return self.ramp_s / 2


class PassLimits(Table):
    """What the daemon must keep within to pass a drill."""

    answer_s: Positive = 2.0
    """From sending to the response."""
    response_s: Positive = 10.0
    """From the top of the ramp until the meter is within `tracking` of the target."""
    tracking: Positive = 0.10
    """The mean error after that, as a share of the order's power."""
    energy: Positive = 0.05
    """The error of the delivered energy, as a share of the ordered."""


class Script(Table):
    """What the simulated BSP sends, and the limits by which the answers are judged."""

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
        """Everything to send, with its kind and id, in the order of sending."""
        kinds: dict[Kind, list[ScriptedRequest]] = {"award": self.awards, "order": list(self.orders)}
        named = [
            (kind, request.id or f"{kind}-{number}", request)
            for kind, requests in kinds.items()
            for number, request in enumerate(requests, start=1)
        ]
        return sorted(named, key=lambda entry: entry[2].sent_s)


def load_script(path: Path) -> Script:
    return read_toml(path, Script)
