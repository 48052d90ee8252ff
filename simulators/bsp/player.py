"""Plays a script towards a daemon, and keeps what the daemon says."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from typing import get_args

import aiomqtt
from pydantic import ValidationError

from controller.domain.clock import Clock, to_datetime
from controller.domain.commitments import Direction, Kind, ReserveRequest
from controller.runtime.mqtt.connection import logged_in
from controller.runtime.mqtt.login import LoginRefusedError
from controller.site.model import Site
from controller.wire.outbound import DeliveryReport, Document, Response, StatusDocument, Telemetry
from simulators.bsp.script import Script, ScriptedRequest

_TOPICS = ("status", "telemetry", "delivery", *(f"{kind}/response" for kind in get_args(Kind)))
_PATIENCE_S = 30.0  # real seconds: whatever takes longer is not coming
_REPORTS_S = 30.0  # by the clock: how long after the last order's end its report may take


class _Message(Document):
    id: str
    revision: int
    product: str = "mfrr"
    direction: Direction
    power_kw: float
    start: datetime
    end: datetime
    ramp_s: float | None
    price_per_mwh: float | None
    price_per_mw_h: float | None


@dataclass(frozen=True, slots=True)
class SentRequest:
    """An order or award that was sent, with the response, if one came, and how long that took."""

    scripted: ScriptedRequest
    request: ReserveRequest
    sent_s: float
    response: Response | None
    answer_s: float


class Player:
    """The BSP's MQTT client: it sends a script's requests, and collects the daemon's messages."""

    def __init__(self, client: aiomqtt.Client, site_id: str, clock: Clock) -> None:
        self._client, self._clock = client, clock
        self._prefix = f"gridkeel/{site_id}/"
        self.status: StatusDocument | None = None
        self.telemetry: deque[Telemetry] = deque(maxlen=100_000)
        self.exchanges: list[SentRequest] = []
        self.deliveries: dict[str, DeliveryReport] = {}
        self._responses: dict[tuple[str, str | None, int | None], Response] = {}
        self._message_arrived = asyncio.Event()

    async def listen(self) -> None:
        async for message in self._client.messages:
            topic, payload = message.topic.value.removeprefix(self._prefix), message.payload
            with suppress(ValidationError):  # others may write to these topics too
                if topic == "telemetry":
                    self.telemetry.append(Telemetry.model_validate_json(payload))
                elif topic == "status":
                    self.status = StatusDocument.model_validate_json(payload)
                elif topic == "delivery":
                    report = DeliveryReport.model_validate_json(payload)
                    self.deliveries[report.id] = report
                else:
                    response = Response.model_validate_json(payload)
                    self._responses[topic.partition("/")[0], response.id, response.revision] = response
            self._message_arrived.set()

    async def subscribe(self) -> None:
        await self._client.subscribe([(self._prefix + topic, 1) for topic in _TOPICS])

    async def until(self, condition: Callable[[], object], patience_s: float = _PATIENCE_S) -> bool:
        """Wait for the messages that make `condition` true. Returns whether they came in time."""
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not condition():
                    self._message_arrived.clear()
                    await self._message_arrived.wait()
        return bool(condition())

    @property
    def is_daemon_up(self) -> bool:
        return self.status is not None and self.status.state in ("ready", "degraded") and bool(self.telemetry)

    async def play(self, script: Script, origin_s: float, *, suffix: str = "", length_s: float = math.inf) -> None:
        """Returns once every order is reported. Orders that would end after `length_s` are not sent."""
        for kind, name, scripted in script.in_order():
            if (scripted.last_s if kind == "order" else scripted.start_s) <= length_s:
                await self._clock.sleep(origin_s + scripted.sent_s - self._clock.now())
                request = ReserveRequest(
                    kind,
                    name + suffix,
                    scripted.revision,
                    Direction(scripted.direction),
                    self._power_kw(scripted),
                    origin_s + scripted.start_s,
                    origin_s + scripted.end_s,
                    2 * scripted.half_ramp_s,
                    scripted.price,
                )
                self.exchanges.append(await self._exchange(scripted, request))
        orders = [request for request in self._in_force() if request.kind == "order"]
        await self._clock.sleep(max((request.last_s for request in orders), default=0.0) - self._clock.now())

        def are_reported() -> bool:
            return all(request.id in self.deliveries for request in orders)

        deadline_s = self._clock.now() + _REPORTS_S
        while not are_reported() and self._clock.now() < deadline_s:
            await self._clock.sleep(0.5)
            await self.until(are_reported, 0.05)

    def _in_force(self) -> list[ReserveRequest]:
        """The latest granted revision of each request, unless that cancelled it."""
        granted = (e.request for e in self.exchanges if e.response and e.response.status != "rejected")
        latest = {(request.kind, request.id): request for request in granted}
        return [request for request in latest.values() if request.power_kw > 0]

    async def cancel_in_force(self) -> None:
        """A drill leaves nothing in force behind it."""
        for request in self._in_force():
            if request.last_s > self._clock.now():
                await self._publish(replace(request, revision=request.revision + 1, power_kw=0.0))

    def _power_kw(self, scripted: ScriptedRequest) -> float:
        if scripted.share is None:
            return scripted.power_kw or 0.0
        latest = self.telemetry[-1]
        at_hand_kw = latest.reserve_up_kw if scripted.direction == "up" else latest.reserve_down_kw
        return max(round(scripted.share * at_hand_kw, 1), 0.1)

    async def _exchange(self, scripted: ScriptedRequest, request: ReserveRequest) -> SentRequest:
        key = request.kind, request.id, request.revision
        sent_s = self._clock.now()
        self._responses.pop(key, None)
        await self._publish(request)
        await self.until(lambda: key in self._responses)
        return SentRequest(scripted, request, sent_s, self._responses.get(key), self._clock.now() - sent_s)

    async def _publish(self, request: ReserveRequest) -> None:
        message = _Message(
            id=request.id,
            revision=request.revision,
            direction=request.direction,
            power_kw=request.power_kw,
            start=to_datetime(request.start_s),
            end=to_datetime(request.end_s),
            ramp_s=request.ramp_s if request.kind == "order" else None,
            price_per_mwh=request.price if request.kind == "order" else None,
            price_per_mw_h=request.price if request.kind == "award" else None,
        )
        await self._client.publish(self._prefix + request.kind, message.to_json(), qos=1)


@asynccontextmanager
async def connected_player(site: Site, clock: Clock) -> AsyncIterator[Player]:
    """Raises aiomqtt.MqttError when the broker cannot be reached, and InputError when it refuses the login."""
    url = site.mqtt.bsp_url if site.mqtt else site.broker()
    async with AsyncExitStack() as stack:
        try:
            client = await stack.enter_async_context(logged_in(url))
        except LoginRefusedError as error:
            raise site.error(url.table, str(error)) from None
        player = Player(client, site.site.id, clock)
        listening = asyncio.create_task(player.listen())
        try:
            await player.subscribe()
            yield player
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)
