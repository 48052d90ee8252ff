"""The journal as the daemon uses it: owned by one process, written off the event loop, and never fatal."""

import asyncio
import fcntl
import os
import sqlite3
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from pathlib import Path
from threading import Semaphore
from typing import TypeVar

import structlog
from pydantic import BaseModel

from controller.journal.backlog import Action, Backlog
from controller.journal.file import JournalFile
from controller.journal.store import Store
from controller.site.model import Site
from drivers.common.errors import InputError

log = structlog.get_logger()

M = TypeVar("M", bound=BaseModel)

DEADLINE_S = 5.0
"""The longest that anything waits for the disk."""
_NO_ANSWER = "the disk does not answer"
_MAX_QUEUED = 2000  # ordinary writes, behind a disk that does not answer at all


def journal_path(site: Site) -> Path:
    """In `state_dir`. A site that has no journal there, and cannot write one, uses the user's own folder."""
    path = site.site.state_dir / f"{site.site.id}.sqlite"
    nearest = next(folder for folder in path.parents if folder.exists())
    if path.exists() or (os.access(nearest, os.W_OK) and nearest.stat().st_mode & 0o222):
        return path
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "gridkeel" / path.name


def is_in_use(path: Path) -> bool:
    """Whether a daemon holds this journal. Nothing is written to find out."""
    try:
        with path.with_suffix(".lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


class Journal:
    """Locks a site's journal, restores what it holds, and runs every write on one thread of its own."""

    def __init__(self, path: Path, now_s: float) -> None:
        """Raises InputError."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_suffix(".lock").open("w")
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); set site.state_dir") from None
        self.path = path
        self._file = JournalFile(path)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.restored = self._file.open(now_s)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"{path}: another daemon is running this site; stop it first") from None
        except (sqlite3.Error, OSError) as error:
            self._lock.close()
            raise InputError(f"{path}: cannot be opened ({error}); check its folder, or set site.state_dir") from None
        self._notes = dict(self.restored.notes)
        self._thread = ThreadPoolExecutor(1, "journal")
        self._room = Semaphore(_MAX_QUEUED)
        self._backlog = Backlog()
        self._refused = 0
        self._reader = self.store.reader
        self._fault: str | None = None
        self._writing_since_s: float | None = None

    @property
    def fault(self) -> str | None:
        """Why the latest write failed, or why the present one has not ended."""
        return _NO_ANSWER if self._hangs else self._fault

    @property
    def _hangs(self) -> bool:
        since_s = self._writing_since_s
        return since_s is not None and time.monotonic() - since_s >= DEADLINE_S

    def notices(self) -> list[str]:
        """A line for each table with rows that could not be read at the start."""
        return self._reader.notices()

    @property
    def store(self) -> Store:
        return self._file.store

    @property
    def set_aside(self) -> Path | None:
        """Where the latest damaged journal went."""
        return self._file.set_aside

    @property
    def dropped(self) -> int:
        """How many writes were given up, because too many were waiting."""
        return self._backlog.dropped + self._refused

    def write(self, action: Action, *, is_vital: bool = False) -> Future[bool]:
        """Writes happen in the order they are asked for, and those that the disk refuses wait until it takes them.

        What proves or ends an order `is_vital`, and is not crowded out by the rest.
        """
        if is_vital:
            return self._thread.submit(self._attempt, action, retries=True, is_vital=True)
        if not self._room.acquire(blocking=False):
            self._refused += 1
            self._fault = _NO_ANSWER
            refused = Future[bool]()
            refused.set_result(False)
            return refused
        done = self._thread.submit(self._attempt, action, retries=True)
        done.add_done_callback(lambda _: self._room.release())
        return done

    def try_once(self, action: Action) -> Future[bool]:
        """True means that all earlier writes are saved too. After False, `action` never happens."""
        return self._thread.submit(self._attempt, action)

    async def written(self, action: Action) -> bool:
        """As `try_once`, but False once the deadline has passed. An `action` that has begun by then may still end."""
        if self._hangs:
            return False
        attempt = self.try_once(action)
        done, _ = await asyncio.wait([asyncio.wrap_future(attempt)], timeout=DEADLINE_S)
        if not done:
            attempt.cancel()
            log.error("journal_failed", error=_NO_ANSWER)
            return False
        return attempt.result()

    def recall(self, device_id: str) -> str | None:
        """What was last noted for a device. This is part of the drivers' `DeviceStateStore`."""
        return self._notes.get(device_id)

    def recall_lines(self, key: str, model: type[M]) -> list[M]:
        """A note that has one document in each line, without those that cannot be read."""
        lines = ([key, line] for line in (self.recall(key) or "").split("\n") if line)
        return list(self._reader.each("notes", lines, lambda row: model.model_validate_json(row[1])))

    def report_unreadable(self, device_id: str, reason: str) -> None:
        """Reports a device's note as unreadable."""
        self._reader.leave_out("notes", device_id, reason)

    async def note(self, device_id: str, text: str) -> bool:
        if is_saved := await self.written(lambda store: store.save_note(device_id, text)):
            self._notes[device_id] = text
        return is_saved

    def _attempt(self, action: Action, *, retries: bool = False, is_vital: bool = False) -> bool:
        self._writing_since_s = time.monotonic()
        try:
            self._catch_up()
            self._file.apply(action)
        except (sqlite3.Error, OSError) as error:
            if self._fault is None:
                log.error("journal_failed", error=str(error))
            self._fault = str(error)
            if retries and _is_disk_fault(error):
                self._backlog.add(action, is_vital=is_vital)
            return False
        finally:
            self._writing_since_s = None
        self._fault = None
        return True

    def _catch_up(self) -> None:
        for action in self._backlog.drain():
            try:
                self._file.apply(action)
            except Exception as error:  # one write that can never succeed must not hold up all the others
                if _is_disk_fault(error):
                    raise
                log.error("journal_failed", error=str(error))

    def close(self) -> None:
        last_write = self.try_once(lambda store: None)  # a last try at the backlog
        self._thread.shutdown(wait=False)
        while not last_write.done() and not self._hangs:
            wait([last_write], timeout=0.1)
        if last_write.done():
            self.store.close()
            self._lock.close()
        else:
            log.error("journal_failed", error=f"{_NO_ANSWER}, so its latest writes are lost")


def _is_disk_fault(error: Exception) -> bool:
    """Unlike a faulty statement, a faulty disk may take the same write later."""
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_ERROR
    return isinstance(error, OSError)
