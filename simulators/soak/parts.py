"""Stand-ins that can be made to fail: the network to the broker, the disk and the solver."""

import asyncio
import pickle
import random
import sqlite3
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

from controller.domain.child_process import with_length
from controller.domain.plan import Plan, PlanError
from controller.runtime.solver.process import SolverProcess
from controller.runtime.solver.worker import answer_to
from drivers.common.endpoint import Endpoint

_WRITE_S = 0.02
_SOLVE_S = 0.5


class Cable:
    """Passes bytes between the daemon and the broker."""

    def __init__(self, broker: Endpoint) -> None:
        self.broker, self._ends = broker, set[asyncio.StreamWriter]()
        self.cut_by: set[str] = set()
        self.flows = asyncio.Event()
        self.flows.set()

    def cut(self, cause: str) -> None:
        self.cut_by.add(cause)
        for end in self._ends:
            end.transport.abort()

    async def join(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with suppress(OSError, asyncio.CancelledError):
            if not self.cut_by:
                far_reader, far_writer = await asyncio.open_connection(self.broker.host, self.broker.port)
                await asyncio.gather(self._pass(reader, far_writer), self._pass(far_reader, writer))
        writer.close()

    async def _pass(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._ends.add(writer)
        try:
            while (data := await reader.read(1 << 16)) and await self.flows.wait() and not writer.is_closing():
                writer.write(data)
        finally:
            self._ends.discard(writer)
            writer.close()


class Disk(Executor):
    """Stands in for the journal's thread. A write takes a moment, and is lost if the daemon dies meanwhile."""

    def __init__(self, db: Callable[[], sqlite3.Connection], fault: Callable[[], str | None]) -> None:
        self._db, self._fault = db, fault
        self._waiting: deque[tuple[Future[Any], Callable[[], object]]] = deque()
        self.is_dead = False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        self._waiting.append((future := Future[Any](), lambda: fn(*args, **kwargs)))
        asyncio.get_running_loop().call_later(_WRITE_S, self.shutdown)
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        while self._waiting:
            future, write = self._waiting.popleft()
            if self.is_dead:
                future.cancel()
            elif future.set_running_or_notify_cancel():
                # SQLite itself refuses: every write, or those that need another page.
                self._db().execute(f"PRAGMA query_only = {self._fault() == 'read-only'}")
                self._db().execute(f"PRAGMA max_page_count = {1 if self._fault() == 'full' else 1 << 30}")
                try:
                    future.set_result(write())
                except Exception as error:  # noqa: BLE001 - the future carries it
                    future.set_exception(error)


class Solver(SolverProcess):
    """The real solver behind the real deadline and checks. Only the process between them is left out."""

    def __init__(self, fault: Callable[[], str | None], dice: random.Random) -> None:
        super().__init__()
        self._fault, self._dice = fault, dice
        self.stdin, self.stdout = self, asyncio.StreamReader()

    async def start(self) -> asyncio.subprocess.Process:
        return cast(asyncio.subprocess.Process, self)

    async def close(self) -> None:
        self.stdout = asyncio.StreamReader()

    def write(self, question: bytes) -> None:
        later, fault = asyncio.get_running_loop().call_later, self._fault()
        if fault == "crashing":
            later(_SOLVE_S, self.stdout.feed_eof)
        elif fault != "hanging":
            answer = answer_to(*pickle.loads(question))
            payload = self._nonsense(answer) if fault else pickle.dumps(answer)
            later(_SOLVE_S, self.stdout.feed_data, with_length(payload))

    async def drain(self) -> None:
        """Nothing waits to be written."""

    def _nonsense(self, answer: object) -> bytes:
        wrong: list[object] = [None, "optimal", float("nan"), 1e9, PlanError("infeasible")]
        if isinstance(answer, Plan):
            wild = {name: replace(track, power_kw=track.power_kw + 50) for name, track in answer.tracks.items()}
            wrong += [replace(answer, tracks=wild), replace(answer, grid_kw=answer.grid_kw * float("nan"))]
            wrong += [replace(answer, settlement_kw=answer.settlement_kw * float("nan")), replace(answer, tracks={})]
        garbled = [b"\x80\x63 no such protocol", b"\x80\x04\x8c\x02\xff\xfe.", pickle.dumps(answer)[:-9]]
        return self._dice.choice([*map(pickle.dumps, wrong), *garbled])
