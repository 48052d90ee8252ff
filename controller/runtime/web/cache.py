"""A body that is built and compressed once, however many ask for it."""

import asyncio
import gzip
import hashlib
import math
import time
import zlib
from collections.abc import Awaitable, Callable, Hashable, Iterable
from dataclasses import dataclass

from aiohttp import web

JSON = "application/json"
_MAX_EXTRA_PAUSE_S = 10  # `duty` lengthens a pause by no more than this beyond the build's own time
_SMALL_BYTES = 32_000  # below this a thread costs more than compression saves


@dataclass(frozen=True, slots=True)
class Body:
    """A response's content with its ETag, compressed if it is large."""

    content: bytes
    is_gzipped: bool
    tag: str

    @classmethod
    def gzipped(cls, pieces: Iterable[bytes]) -> "Body":
        """For a thread: zlib lets go of the interpreter while it works."""
        compressor = zlib.compressobj(6, wbits=31)  # 31 asks for the gzip format
        content = b"".join([*map(compressor.compress, pieces), compressor.flush()])
        return cls(content, True, _tag(content))

    @classmethod
    async def of(cls, *pieces: bytes) -> "Body":
        if sum(map(len, pieces)) > _SMALL_BYTES:
            return await asyncio.to_thread(cls.gzipped, pieces)
        content = b"".join(pieces)
        return cls(content, False, _tag(content))

    async def answer(self, request: web.Request, content_type: str = JSON, cache: str = "no-cache") -> web.Response:
        headers = {"ETag": self.tag, "Cache-Control": f"private, {cache}", "Vary": "Accept-Encoding"}
        if self.tag in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        content = self.content
        if self.is_gzipped and "gzip" in request.headers.get("Accept-Encoding", ""):
            headers["Content-Encoding"] = "gzip"
        elif self.is_gzipped:
            content = await asyncio.to_thread(gzip.decompress, content)
        return web.Response(body=content, headers={**headers, "Content-Type": content_type})


def _tag(content: bytes) -> str:
    return f'W/"{hashlib.sha256(content).hexdigest()[:24]}"'


class CachedBody:
    """Built on demand, and again only once `version` has changed and a pause since the last build is over."""

    def __init__(
        self,
        build: Callable[[], Awaitable[Body]],
        version: Callable[[], Hashable] = lambda: None,
        *,
        pause_s: float = 0.0,
        duty: float = 1.0,
    ) -> None:
        """`duty` is the largest share of the time that building may take. Pauses are in real time, also in a demo."""
        self._build, self._version, self._pause_s, self._duty = build, version, pause_s, duty
        self._lock = asyncio.Lock()
        self._next_build_s = -math.inf
        self._built: tuple[Hashable, Body] | None = None

    def invalidate(self) -> None:
        """Whoever has changed something should see it at once."""
        self._built = None

    async def get(self) -> Body:
        async with self._lock:
            began_s, version = time.monotonic(), self._version()
            if self._built is None or (version != self._built[0] and began_s >= self._next_build_s):
                self._built = version, await self._build()
                took_s = time.monotonic() - began_s
                duty_pause_s = min(took_s / self._duty - took_s, _MAX_EXTRA_PAUSE_S + took_s)
                self._next_build_s = began_s + took_s + max(self._pause_s, duty_pause_s)
            return self._built[1]
