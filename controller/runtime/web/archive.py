"""A day's report or a month's statements, each worked out by a short-lived process.

A thread would share the interpreter with the control loop, and leave its memory in the daemon.
"""

import asyncio
import os
import pickle
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date
from functools import lru_cache, partial
from pathlib import Path

import structlog

from controller.domain.clock import Clock
from controller.runtime.web.access import Refusal
from controller.runtime.web.cache import Body, CachedBody
from controller.site.model import Site

log = structlog.get_logger()

_READER = (sys.executable, "-P", "-m", "controller.runtime.web.reader")
_PATIENCE_S = 300.0
_NICE = 5
_KEPT, _WAITING = 6, 4


class Archive:
    def __init__(self, site: Site, clock: Clock, path: Path, version: Callable[[str, date], Hashable]) -> None:
        self._site, self._clock, self._path, self._version = site, clock, path, version
        self._one_at_a_time, self._waiting = asyncio.Lock(), 0
        self.document = lru_cache(_KEPT)(self._document)

    def _document(self, kind: str, day: date) -> CachedBody:
        return CachedBody(partial(self._read, kind, day), partial(self._version, kind, day), rest_s=1.0, duty=0.25)

    async def _read(self, kind: str, day: date) -> Body:
        if self._waiting >= _WAITING:
            raise Refusal(503, "the journal is being read for others; try again")
        self._waiting += 1
        try:
            async with self._one_at_a_time, asyncio.timeout(_PATIENCE_S):
                return await Body.of(await self._ask((kind, self._site, self._path, day, self._clock.now())))
        except (OSError, TimeoutError) as error:
            log.error("dashboard_reader_failed", error=repr(error))
            return await Body.of(b'{"unavailable":"The journal could not be read; see the log."}')
        finally:
            self._waiting -= 1

    async def _ask(self, question: object) -> bytes:
        pipe, environment = asyncio.subprocess.PIPE, {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        pickled = await asyncio.to_thread(pickle.dumps, question)
        process = await asyncio.create_subprocess_exec(
            *_READER, stdin=pipe, stdout=pipe, env=environment, process_group=0
        )
        try:
            with suppress(OSError):  # the control loop and the plans come first
                os.setpriority(os.PRIO_PROCESS, process.pid, _NICE)
            answer, _ = await process.communicate(pickled)
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.wait()
        if process.returncode:
            raise ChildProcessError(f"it ended with {process.returncode}")
        return answer
