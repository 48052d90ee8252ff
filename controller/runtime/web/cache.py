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
_SMALL = 32_000  # below this a thread costs more than compression saves


@dataclass(frozen=True, slots=True)
class Body:
    content: bytes
    is_packed: bool
    tag: str

    @classmethod
    def packed(cls, pieces: Iterable[bytes]) -> "Body":
        """For a thread: zlib lets go of the interpreter while it works."""
        packer = zlib.compressobj(6, wbits=31)
        content = b"".join([*map(packer.compress, pieces), packer.flush()])
        return cls(content, True, _tag(content))

    @classmethod
    async def of(cls, *pieces: bytes) -> "Body":
        if sum(map(len, pieces)) > _SMALL:
            return await asyncio.to_thread(cls.packed, pieces)
        return cls(content := b"".join(pieces), False, _tag(content))

    async def answer(self, request: web.Request, content_type: str = JSON, cache: str = "no-cache") -> web.Response:
        headers = {"ETag": self.tag, "Cache-Control": f"private, {cache}", "Vary": "Accept-Encoding"}
        if self.tag in request.headers.get("If-None-Match", ""):
            return web.Response(status=304, headers=headers)
        content = self.content
        if self.is_packed and "gzip" in request.headers.get("Accept-Encoding", ""):
            headers["Content-Encoding"] = "gzip"
        elif self.is_packed:
            content = await asyncio.to_thread(gzip.decompress, content)
        return web.Response(body=content, headers={**headers, "Content-Type": content_type})


def _tag(content: bytes) -> str:
    return f'W/"{hashlib.sha256(content).hexdigest()[:24]}"'


class CachedBody:
    """Built on demand, and again only once `version` has changed and the builder has rested."""

    def __init__(
        self,
        build: Callable[[], Awaitable[Body]],
        version: Callable[[], Hashable] = lambda: None,
        *,
        rest_s: float = 0.0,
        duty: float = 1.0,
    ) -> None:
        """`duty` is the largest share of the time that building may take. Rests are in real time, also in a demo."""
        self._build, self._version, self._rest_s, self._duty = build, version, rest_s, duty
        self._lock, self._rested_s = asyncio.Lock(), -math.inf
        self._built: tuple[Hashable, Body] | None = None

    def wake(self) -> None:
        """Whoever has changed something should see it at once."""
        self._built = None

    async def get(self) -> Body:
        async with self._lock:
            began_s, version = time.monotonic(), self._version()
            if self._built is None or (version != self._built[0] and began_s >= self._rested_s):
                self._built = version, await self._build()
                took_s = time.monotonic() - began_s
                self._rested_s = began_s + took_s + max(self._rest_s, min(took_s / self._duty - took_s, 10 + took_s))
            return self._built[1]
