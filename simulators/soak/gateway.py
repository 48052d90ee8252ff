"""The machine that runs the daemon: it starts it, stops it, and kills it."""

import asyncio
import random
import sqlite3
from collections.abc import Coroutine
from contextlib import closing
from contextvars import Context, ContextVar, copy_context
from pathlib import Path
from typing import Any
from unittest.mock import patch

from controller.journal.journal import journal_path
from controller.runtime.daemon import Daemon
from controller.site.model import Site
from simulators.soak.parts import Cable, Disk, Solver
from simulators.soak.virtual_loop import LoopClock

_PROCESS: ContextVar[set[asyncio.Task[Any]]] = ContextVar("process")
"""The tasks of the daemon that the running code belongs to."""


def _task(loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Any], context: Context | None = None) -> Any:
    """Create a task, and record it if the daemon started it."""
    task = asyncio.Task(work, loop=loop, context=context)
    variables = copy_context() if context is None else context
    tasks = variables.get(_PROCESS)
    if tasks is not None:
        tasks.add(task)
        task.add_done_callback(tasks.discard)
    return task


class Gateway:
    """Runs the real daemon as a set of tasks, so that a fault run can stop it, kill it and start it again."""

    def __init__(self, site: Site, clock: LoopClock, cable: Cable, dice: random.Random) -> None:
        self.site, self.clock, self._cable, self._dice = site, clock, cable, dice
        self.faults: dict[str, str] = {}
        """Of the disk and the solver, while they last."""
        self.crashes: list[BaseException] = []
        self.is_running = False
        self._path = journal_path(site)
        asyncio.get_running_loop().set_task_factory(_task)  # type: ignore[arg-type]

    def start(self) -> None:
        self._disk = Disk(lambda: daemon.journal.store.db, lambda: self.faults.get("disk"))
        with patch("controller.journal.journal.ThreadPoolExecutor", lambda *_: self._disk):
            daemon = Daemon(self.site, self.clock, Solver(lambda: self.faults.get("solver"), self._dice))
        self._daemon = daemon
        self._tasks: set[asyncio.Task[Any]] = set()
        context = copy_context()
        context.run(_PROCESS.set, self._tasks)
        self._cable.cut_by.discard("kill")
        self._running = asyncio.create_task(daemon.run(), context=context)
        self.is_running = True
        self._running.add_done_callback(self._note_end)

    def _note_end(self, task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()) and self.is_running:
            self.crashes.append(error)

    async def stop(self) -> None:
        self._daemon.stop()
        await asyncio.wait([self._running])
        self.is_running = False

    async def kill(self) -> None:
        """End the daemon as kill -9 would: no device is released, and the journal's files stay as they are now."""
        self.is_running, self._disk.is_dead = False, True
        self._cable.cut("kill")
        files = {path: path.read_bytes() for path in (self._path, Path(f"{self._path}-wal")) if path.exists()}
        while self._tasks:
            for task in self._tasks:
                task.cancel()
            await asyncio.wait(self._tasks, timeout=0.5)
        for path, content in files.items():
            path.write_bytes(content)

    def truncate_journal(self) -> None:
        with closing(sqlite3.connect(self._path)) as db:
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        content = self._path.read_bytes()
        self._path.write_bytes(content[: self._dice.choice((0, 50, self._dice.randrange(len(content) - 4096)))])
