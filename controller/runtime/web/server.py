"""The daemon's web server. Whatever goes wrong in it, the control of the site goes on."""

import asyncio
import logging
import os
from typing import TYPE_CHECKING

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from controller.runtime.web.access import HEADERS, Access, Refusal
from controller.runtime.web.api import Api
from controller.runtime.web.live import LiveDocuments
from controller.runtime.web.static_files import StaticFiles
from controller.site.web import WebTable
from drivers.common.endpoint import Endpoint

if TYPE_CHECKING:
    from controller.runtime.daemon import Daemon

log = structlog.get_logger()

MAX_BODY_BYTES = 16_384
RETRY_S = 5.0
_CONNECTIONS = 128  # so that visitors cannot use up the file descriptors that the devices need


class WebServer:
    def __init__(self, daemon: "Daemon", table: WebTable, password: str | None) -> None:
        self._listen, self._access, board = table.listen, Access(table, password), LiveDocuments(daemon)
        self._api, self._reporter = Api(daemon, board, self._access), daemon.reporter
        daemon.connection.on_publish = board.hear
        self.url: str | None = None
        """Once it listens."""

    async def run(self) -> None:
        app, assets = web.Application(middlewares=[self._guard], client_max_size=MAX_BODY_BYTES), StaticFiles()
        app.add_routes([web.get("/", assets.serve), web.get("/static/{name}", assets.serve), *self._api.routes()])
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
            for oldest in server.connections[: 1 - _CONNECTIONS]:
                oldest.force_close()
            return server()

        said = None
        while True:
            try:
                listener = await asyncio.get_running_loop().create_server(connect, self._listen.host, self._listen.port)
            except (OSError, UnicodeError) as error:
                number = getattr(error, "errno", None) or 0
                why = os.strerror(number).lower() if number > 0 else "no such address"
                notice = f"the dashboard cannot listen on {self._listen} ({why}); free it, or change web.listen"
                if notice != said:
                    log.warning("dashboard_not_listening", error=(said := notice))
                self._reporter.set_notice("web", notice)
                await asyncio.sleep(RETRY_S)
            else:
                self._reporter.set_notice("web", None)
                self.url = f"http://{Endpoint(self._listen.host, listener.sockets[0].getsockname()[1])}/"
                log.info("dashboard_listening", url=self.url)
                return listener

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
            response.headers.update({key: error.headers[key] for key in ("Allow",) if key in error.headers})
        except Exception:
            log.exception("web_request_failed", path=request.path[:200])
            response = _refused(500, "it failed; see the daemon's log")
        response.headers.update(HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response


def _refused(status: int, reason: str) -> web.Response:
    challenge = {"WWW-Authenticate": 'Basic realm="Gridkeel", charset="UTF-8"'} if status == 401 else None
    return web.json_response({"status": "rejected", "reason": reason}, status=status, headers=challenge)
