"""The daemon's web server. Whatever goes wrong in it, the control of the site goes on."""

import asyncio
import logging
import os
from collections.abc import Callable

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from controller.runtime.metrics import Metrics
from controller.runtime.web.access import HEADERS, Access, Refusal
from controller.runtime.web.api import Api
from controller.runtime.web.static_files import StaticFiles
from controller.site.web import WebTable
from drivers.common.endpoint import Endpoint

log = structlog.get_logger()

MAX_BODY_BYTES = 16_384
RETRY_S = 5.0
_MAX_CONNECTIONS = 128  # so that visitors cannot use up the file descriptors that the devices need


class WebServer:
    """Serves the dashboard's files, the API, /healthz and /metrics, behind the checks of `Access`."""

    def __init__(
        self, table: WebTable, password: str | None, api: Api, metrics: Metrics, notify: Callable[[str | None], None]
    ) -> None:
        """`notify` is told why it cannot listen, and None once it can."""
        self._listen, self._api, self._metrics, self._notify = table.listen, api, metrics, notify
        self._access = Access(table, password)
        self.url: str | None = None
        """Once it listens."""

    async def run(self) -> None:
        app = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES)
        files = StaticFiles()
        app.add_routes([web.get("/", files.serve), web.get("/static/{name}", files.serve)])
        app.add_routes([web.get("/healthz", self._health), web.get("/metrics", self._scrape), *self._api.routes()])
        silent = logging.Logger("web", logging.CRITICAL + 1)  # aiohttp would log a malformed request's headers
        runner = web.AppRunner(
            app, access_log=None, logger=silent, auto_decompress=False, keepalive_timeout=30, shutdown_timeout=0.2
        )
        await runner.setup()
        try:
            assert runner.server is not None
            listener = await self._bind(runner.server)
            try:
                await asyncio.Event().wait()
            finally:
                listener.close()
        finally:
            await runner.cleanup()

    async def _bind(self, server: web.Server) -> asyncio.Server:
        def connect() -> asyncio.Protocol:
            for oldest in server.connections[: 1 - _MAX_CONNECTIONS]:
                oldest.force_close()
            return server()

        logged = None
        while True:
            try:
                listener = await asyncio.get_running_loop().create_server(connect, self._listen.host, self._listen.port)
            except (OSError, UnicodeError) as error:
                number = getattr(error, "errno", None) or 0
                why = os.strerror(number).lower() if number > 0 else "no such address"
                notice = f"the dashboard cannot listen on {self._listen} ({why}); free it, or change web.listen"
                if notice != logged:
                    log.warning("dashboard_not_listening", error=notice)
                    logged = notice
                self._notify(notice)
                await asyncio.sleep(RETRY_S)
            else:
                self._notify(None)
                self.url = f"http://{Endpoint(self._listen.host, listener.sockets[0].getsockname()[1])}/"
                log.info("dashboard_listening", url=self.url)
                return listener

    async def _health(self, request: web.Request) -> web.Response:
        """A probe needs no password, and then learns only whether it is well."""
        is_well, details = self._metrics.health()
        shown = details if self._access.is_signed_in(request) else {"healthy": is_well}
        return web.json_response(shown, status=200 if is_well else 503)

    async def _scrape(self, request: web.Request) -> web.Response:
        body, content_type = self._metrics.render()
        return web.Response(body=body, headers={"Content-Type": content_type})

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            self._access.check_source(request)
            if request.path != "/healthz" and not self._access.is_signed_in(request):
                raise Refusal(401, "a user name and password are needed")
            response = await handler(request)
        except Refusal as refusal:
            response = _refused(refusal.status, refusal.reason)
        except web.HTTPException as error:
            response = _refused(error.status, error.reason.lower())
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        except Exception:
            log.exception("web_request_failed", path=request.path[:200])
            response = _refused(500, "it failed; see the daemon's log")
        response.headers.update(HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _refused(status: int, reason: str) -> web.Response:
    challenge = {"WWW-Authenticate": 'Basic realm="Gridkeel", charset="UTF-8"'} if status == 401 else None
    return web.json_response({"status": "rejected", "reason": reason}, status=status, headers=challenge)
