"""The JSON API. docs/owners/dashboard.md is its reference."""

import asyncio
import re
import time
from collections.abc import Hashable
from datetime import date, datetime
from typing import TypeVar

from aiohttp import web
from pydantic import ValidationError

from controller.domain.clock import Clock, slot_of
from controller.engine.engine import Engine
from controller.journal.journal import journal_path
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.visits import VisitHandler
from controller.runtime.owner import OwnerRequests
from controller.runtime.web.access import Refusal
from controller.runtime.web.archive import Archive
from controller.runtime.web.cache import JSON
from controller.runtime.web.documents import BoostRequest, Message, PauseRequest
from controller.runtime.web.live import LiveDocuments
from drivers.common.tomlfile import explain

M = TypeVar("M", bound=Message)
_BODY_S = 10.0
_SAVED_AFTER_S = 15  # by then the quarter-hour before is on disk
_RUNNING_S = 20  # how old the figures of a running order may grow


class Api:
    """Serves the routes below /api: the site's state and history, and the owner's changes."""

    def __init__(
        self, engine: Engine, clock: Clock, connection: BrokerConnection, owner: OwnerRequests, visits: VisitHandler
    ) -> None:
        self._engine, self._clock, self._owner, self._visits = engine, clock, owner, visits
        self._live = LiveDocuments(engine, clock, connection, owner)
        self._archive = Archive(engine.site, clock, journal_path(engine.site), self._version)

    def routes(self) -> list[web.RouteDef]:
        """Changes are PUT or DELETE, which no browser sends to another site unasked."""
        return [
            web.get(f"/api/{{name:{'|'.join(self._live.documents)}}}", self._document),
            web.get("/api/reserves", self._reserves),
            web.get("/api/community", self._community),
            *(route("/api/devices/{device}/visit", self._visit) for route in (web.put, web.delete)),
            *(route("/api/devices/{device}/boost", self._boost) for route in (web.put, web.delete)),
            *(route("/api/pause", self._pause) for route in (web.put, web.delete)),
        ]

    async def _document(self, request: web.Request) -> web.Response:
        return await (await self._live.documents[request.match_info["name"]].get()).answer(request)

    # From the journal

    def _today(self) -> date:
        return datetime.fromtimestamp(self._clock.now(), self._engine.site.site.timezone).date()

    def _version(self, kind: str, day: date) -> Hashable:
        """Differs once the journal may say something else of that day or month."""
        now_s = self._clock.now()
        quarter_s = slot_of(now_s - _SAVED_AFTER_S)
        if kind != "reserves" or day != self._today():
            return quarter_s
        is_running = self._engine.verifier.is_delivering(now_s)
        return quarter_s, self._live.order_events, time.monotonic() // _RUNNING_S if is_running else None

    async def _reserves(self, request: web.Request) -> web.Response:
        day = _date("day", request.query["day"], "2026-03-01") if "day" in request.query else self._today()
        return await self._from_journal(request, "reserves", day)

    async def _community(self, request: web.Request) -> web.Response:
        if not self._engine.site.members:
            raise Refusal(404, "this site has no members")
        month = _date("month", f"{request.query['month']}-01", "2026-03") if "month" in request.query else self._today()
        return await self._from_journal(request, "community", month.replace(day=1))

    async def _from_journal(self, request: web.Request, kind: str, day: date) -> web.Response:
        return await (await self._archive.document(kind, day).get()).answer(request)

    # What an owner can change

    async def _visit(self, request: web.Request) -> web.Response:
        payload = b'{"cancel":true}' if request.method == "DELETE" else await _body(request)
        self._need_plan()
        response = self._visits.take(request.match_info["device"], payload)
        self._live.documents["now"].invalidate()
        return web.Response(body=response.to_json(), status=422 if response.reason else 200, content_type=JSON)

    async def _boost(self, request: web.Request) -> web.Response:
        minutes = 0 if request.method == "DELETE" else _parse(BoostRequest, await _body(request)).minutes
        self._need_plan()
        return self._outcome(self._owner.boost(request.match_info["device"], minutes))

    async def _pause(self, request: web.Request) -> web.Response:
        until_s = None
        if request.method == "PUT":
            pause = _parse(PauseRequest, await _body(request))
            until_s = pause.until if pause.minutes is None else self._clock.now() + 60 * pause.minutes
        self._need_plan()
        return self._outcome(self._owner.pause(until_s))

    def _need_plan(self) -> None:
        if self._engine.plan is None:
            raise Refusal(503, "the daemon is still starting; try again in a moment")

    def _outcome(self, refusal: str | None) -> web.Response:
        if refusal:
            raise Refusal(422, refusal)
        self._live.documents["now"].invalidate()
        return web.json_response({"status": "accepted"})


async def _body(request: web.Request) -> bytes:
    try:
        return await asyncio.wait_for(request.read(), _BODY_S) or b"{}"
    except (TimeoutError, ConnectionError, web.RequestPayloadError):
        raise Refusal(400, "the body did not arrive whole") from None


def _parse(model: type[M], payload: bytes) -> M:
    try:
        return model.model_validate_json(payload)
    except ValidationError as error:
        faults = error.errors()
        if faults[0]["type"] in ("json_invalid", "model_type"):
            raise Refusal(400, "the body should be a JSON object") from None
        sent = {fault["loc"][0]: None for fault in faults if fault["loc"]}
        raise Refusal(422, "; ".join(explain(error, sent))) from None


def _date(key: str, text: str, example: str) -> date:
    try:
        if re.fullmatch(r"2\d{3}-\d\d-\d\d", text):
            return date.fromisoformat(text)
    except ValueError:
        pass
    raise Refusal(400, f"{key}: write it as {example}")
