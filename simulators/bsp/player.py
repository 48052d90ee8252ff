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
from controller.domain.commitments import Direction, Kind, Terms
from controller.runtime.mqtt.connection import logged_in
from controller.runtime.mqtt.login import RefusedError
from controller.site.model import Site
from controller.wire.outbound import DeliveryReport, Document, Response, StatusDocument, Telemetry
from simulators.bsp.script import Request, Script

_PATIENCE_S = 30.0  # real seconds: whatever takes longer is not coming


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
class Exchange:
    request: Request
    terms: Terms
    sent_s: float
    response: Response | None
    answer_s: float


class Player:
    def __init__(self, client: aiomqtt.Client, site_id: str, clock: Clock) -> None:
        self._client, self._prefix, self._clock = client, f"gridkeel/{site_id}/", clock
        self.status: StatusDocument | None = None
        self.telemetry: deque[Telemetry] = deque(maxlen=100_000)
        self.exchanges: list[Exchange] = []
        self.deliveries: dict[str, DeliveryReport] = {}
        self._responses: dict[tuple[str, str | None, int | None], Response] = {}
        self._news = asyncio.Event()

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
            self._news.set()

    async def subscribe(self) -> None:
        topics = ["status", "telemetry", "delivery", *(f"{kind}/response" for kind in get_args(Kind))]
        await self._client.subscribe([(self._prefix + topic, 1) for topic in topics])

    async def until(self, is_so: Callable[[], object], patience_s: float = _PATIENCE_S) -> bool:
        with suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while not is_so():
                    self._news.clear()
                    await self._news.wait()
        return bool(is_so())

    @property
    def is_daemon_up(self) -> bool:
        return self.status is not None and self.status.state in ("ready", "degraded") and bool(self.telemetry)

    async def play(self, script: Script, origin_s: float, *, suffix: str = "", length_s: float = math.inf) -> None:
        """Returns once every order is reported. Orders that would end after `length_s` are not sent."""
        for kind, name, request in script.in_order():
            if (request.end_s + request.half_ramp_s if kind == "order" else request.start_s) <= length_s:
                await self._clock.sleep(origin_s + request.sent_s - self._clock.now())
                terms = Terms(
                    kind,
                    name + suffix,
                    request.revision,
                    Direction(request.direction),
                    self._power_kw(request),
                    origin_s + request.start_s,
                    origin_s + request.end_s,
                    2 * request.half_ramp_s,
                    request.price,
                )
                self.exchanges.append(await self._exchange(request, terms))
        orders = [terms for terms in self.standing().values() if terms.kind == "order"]
        await self._clock.sleep(max((terms.last_s for terms in orders), default=0.0) - self._clock.now())
        waited_until_s = self._clock.now() + 30
        while any(t.id not in self.deliveries for t in orders) and self._clock.now() < waited_until_s:
            await self._clock.sleep(0.5)
            await self.until(lambda: all(terms.id in self.deliveries for terms in orders), 0.05)

    def standing(self) -> dict[tuple[Kind, str], Terms]:
        """The latest terms that were granted and not cancelled."""
        granted = (e.terms for e in self.exchanges if e.response and e.response.status != "rejected")
        latest = {(terms.kind, terms.id): terms for terms in granted}
        return {key: terms for key, terms in latest.items() if terms.power_kw > 0}

    async def cancel_what_stands(self) -> None:
        """A drill leaves nothing in force behind it."""
        for terms in self.standing().values():
            if terms.last_s > self._clock.now():
                await self._publish(replace(terms, revision=terms.revision + 1, power_kw=0.0))

    def _power_kw(self, request: Request) -> float:
        if request.share is None:
            return request.power_kw or 0.0
        latest = self.telemetry[-1]
        at_hand_kw = latest.reserve_up_kw if request.direction == "up" else latest.reserve_down_kw
        return max(round(request.share * at_hand_kw, 1), 0.1)

    async def _exchange(self, request: Request, terms: Terms) -> Exchange:
        key, sent_s = (terms.kind, terms.id, terms.revision), self._clock.now()
        self._responses.pop(key, None)
        await self._publish(terms)
        await self.until(lambda: key in self._responses)
        return Exchange(request, terms, sent_s, self._responses.get(key), self._clock.now() - sent_s)

    async def _publish(self, terms: Terms) -> None:
        message = _Message(
            id=terms.id,
            revision=terms.revision,
            direction=terms.direction,
            power_kw=terms.power_kw,
            start=to_datetime(terms.start_s),
            end=to_datetime(terms.end_s),
            ramp_s=terms.ramp_s if terms.kind == "order" else None,
            price_per_mwh=terms.price if terms.kind == "order" else None,
            price_per_mw_h=terms.price if terms.kind == "award" else None,
        )
        await self._client.publish(self._prefix + terms.kind, message.to_json(), qos=1)


@asynccontextmanager
async def connected_player(site: Site, clock: Clock) -> AsyncIterator[Player]:
    """Raises aiomqtt.MqttError when the broker cannot be reached, and InputError when it refuses the login."""
    url = site.mqtt.bsp_url if site.mqtt else site.broker()
    async with AsyncExitStack() as stack:
        try:
            client = await stack.enter_async_context(logged_in(url))
        except RefusedError as error:
            raise site.error(url.table, str(error)) from None
        player = Player(client, site.site.id, clock)
        listening = asyncio.create_task(player.listen())
        try:
            await player.subscribe()
            yield player
        finally:
            listening.cancel()
            await asyncio.gather(listening, return_exceptions=True)
