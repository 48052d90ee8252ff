"""A day's report or a month's statements, each worked out by a short-lived process.

A thread would share the interpreter with the control loop, and leave its memory in the daemon.
"""

import asyncio
from collections.abc import Callable, Hashable
from datetime import date
from functools import lru_cache, partial
from pathlib import Path

import structlog

from controller.domain import child_process
from controller.domain.clock import Clock
from controller.runtime.web.access import Refusal
from controller.runtime.web.cache import Body, CachedBody
from controller.site.model import Site

log = structlog.get_logger()

_READER = "controller.runtime.web.reader"
_DEADLINE_S = 300.0
_NICE = 5  # the control loop and the plans come first
_CACHED_DOCUMENTS = 6
_MAX_WAITING = 4


class Archive:
    """The dashboard's documents that come from the journal. Each is cached until its `version` changes."""

    def __init__(self, site: Site, clock: Clock, path: Path, version: Callable[[str, date], Hashable]) -> None:
        self._site, self._clock, self._path, self._version = site, clock, path, version
        self._one_at_a_time = asyncio.Lock()
        self._waiting = 0
        self.document = lru_cache(_CACHED_DOCUMENTS)(self._document)

    def _document(self, kind: str, day: date) -> CachedBody:
        return CachedBody(partial(self._read, kind, day), partial(self._version, kind, day), pause_s=1.0, duty=0.25)

    async def _read(self, kind: str, day: date) -> Body:
        if self._waiting >= _MAX_WAITING:
            raise Refusal(503, "the journal is being read for others; try again")
        self._waiting += 1
        try:
            async with self._one_at_a_time, asyncio.timeout(_DEADLINE_S):
                question = kind, self._site, self._path, day, self._clock.now()
                answer, exit_code = await child_process.ask_once(_READER, *question, nice=_NICE)
                if exit_code:
                    raise ChildProcessError(f"it ended with {exit_code}")
                return await Body.of(answer)
        except OSError as error:  # which includes a timeout
            log.error("dashboard_reader_failed", error=repr(error))
            return await Body.of(b'{"unavailable":"The journal could not be read; see the log."}')
        finally:
            self._waiting -= 1
