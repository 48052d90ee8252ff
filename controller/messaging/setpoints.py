"""The setpoint stream of a product such as aFRR."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from controller.dispatch import Dispatch
from controller.messaging.inbound import MAX_BYTES, Instant
from drivers.tomlfile import explain

TOPIC = "setpoint/+"
_CLOCKS_APART_S = 10.0


class SetpointMessage(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    time: Instant
    """Without it, one that the broker had kept could not be told from a new one."""
    power_kw: Annotated[float, Field(ge=-1e9, le=1e9)]
    """Up is positive."""


class Setpoints:
    def __init__(self, dispatch: Dispatch) -> None:
        self._dispatch = dispatch
        self._latest_s: dict[str, float] = {}

    def take(self, product: str, payload: bytes, now_s: float, monotonic_s: float) -> str | None:
        """Returns why it is not followed."""
        table = self._dispatch.site.reserves.products.get(product)
        if table is None or table.stream is None:
            return "this is not a product that follows setpoints"
        try:
            message = SetpointMessage.model_validate_json(payload[:MAX_BYTES])
        except ValidationError as error:
            return "; ".join(explain(error, {}))
        if not -_CLOCKS_APART_S <= (age_s := now_s - message.time) <= table.stream.stale_s:
            return f"its time is {age_s:.0f} s from the time here"
        if message.time < self._latest_s.get(product, 0.0) <= now_s + _CLOCKS_APART_S:
            return "a later one has come already"
        self._latest_s[product] = message.time
        self._dispatch.responder.hear(product, message.power_kw, monotonic_s - max(age_s, 0.0))
        return None
