"""The dashboard's own files, and plotly's script from its wheel."""

import asyncio
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from aiohttp import web

from controller.runtime.web.access import Refusal
from controller.runtime.web.cache import Body, CachedBody

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class StaticFiles:
    """Serves a fixed set of files, each read and compressed once."""

    def __init__(self) -> None:
        paths = [path for path in (Path(__file__).parent / "static").iterdir() if path.suffix in _TYPES]
        if (plotly := find_spec("plotly")) and plotly.origin:  # found, and never imported
            paths.append(Path(plotly.origin).parent / "package_data" / "plotly.min.js")
        # A request only ever chooses among these, so none can name a path.
        self._files = {path.name: (_TYPES[path.suffix], CachedBody(partial(_read, path))) for path in paths}

    async def serve(self, request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in self._files:
            raise Refusal(404, "there is no such file")
        content_type, shared = self._files[name]
        cache = "max-age=86400" if name == "plotly.min.js" else "no-cache"
        return await (await shared.get()).answer(request, f"{content_type}; charset=utf-8", cache)


async def _read(path: Path) -> Body:
    return await asyncio.to_thread(Body.gzipped, _pieces(path))


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        yield from iter(partial(file.read, 1 << 16), b"")
