"""Receives the stream of setpoints that the BSP sends for a product such as aFRR."""

from collections.abc import Callable

from pydantic import ValidationError

from controller.domain.clock import Clock
from controller.domain.rate_limit import Rate
from controller.engine.engine import Engine
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.wire.inbound import SetpointMessage
from controller.wire.outbound import SeriesResponse
from drivers.common.tomlfile import explain

_RATE = Rate(1000, 10.0)
_CLOCKS_APART_S = 10.0


class SetpointStream:
    """Checks the BSP's setpoints, and passes those that are fresh and in order to the engine."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._latest_s: dict[str, float] = {}

    def take(self, product: str, payload: bytes, now_s: float, monotonic_s: float) -> str | None:
        """Returns why it is not followed."""
        if isinstance(message := self.read(product, payload, now_s), str):
            return message
        self._latest_s[product] = message.time
        self._engine.take_setpoint(product, message.power_kw, monotonic_s - max(now_s - message.time, 0.0))
        return None

    def read(self, product: str, payload: bytes, now_s: float) -> SetpointMessage | str:
        """The message, or why it would not be followed."""
        table = self._engine.site.reserves.products.get(product)
        if table is None or table.stream is None:
            return "this is not a product that follows setpoints"
        try:
            message = SetpointMessage.model_validate_json(payload)
        except ValidationError as error:
            return "; ".join(explain(error, {}))
        age_s = now_s - message.time
        if not -_CLOCKS_APART_S <= age_s <= table.stream.stale_s:
            return f"its time is {age_s:.0f} s from the time here"
        if message.time < self._latest_s.get(product, 0.0) <= now_s + _CLOCKS_APART_S:
            return "a later one has come already"
        return message


def setpoint_route(engine: Engine, clock: Clock, connection: BrokerConnection, respond: Callable[[], None]) -> Route:
    """`respond` commands the devices at once."""
    setpoints = SetpointStream(engine)

    def take(topic: str, payload: bytes) -> None:
        if reason := setpoints.take(topic.removeprefix("setpoint/"), payload, clock.now(), clock.monotonic()):
            refuse(topic, payload, reason)
        else:
            respond()

    def refuse(topic: str, _payload: bytes, reason: str) -> None:
        connection.send(f"{topic}/response", SeriesResponse(status="rejected", reason=reason).to_json())

    def is_low_priority(topic: str, payload: bytes) -> bool:
        return isinstance(setpoints.read(topic.removeprefix("setpoint/"), payload, clock.now()), str)

    return Route("setpoint/+", take, refuse, _RATE, is_low_priority=is_low_priority, needs_plan=False, ack="never")
