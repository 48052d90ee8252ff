"""The journal as the daemon uses it: owned by one process, written off the event loop, and never fatal."""

import asyncio
import fcntl
import os
import sqlite3
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from threading import Semaphore

import structlog

from controller.journal.backlog import Action, Backlog
from controller.journal.file import JournalFile
from controller.journal.store import Store
from controller.site.model import Site
from drivers.errors import InputError

log = structlog.get_logger()

_QUEUED = 2000  # behind a disk that does not answer at all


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
    def __init__(self, path: Path, now_s: float) -> None:
        """Raises InputError."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = path.with_suffix(".lock").open("w")
        except OSError as error:
            raise InputError(f"{path}: cannot be written ({error.strerror}); set site.state_dir") from None
        self.path, self._file = path, JournalFile(path)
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
        self._thread, self._room, self._backlog = ThreadPoolExecutor(1, "journal"), Semaphore(_QUEUED), Backlog()
        self._refused = 0
        self.fault: str | None = None
        """Why the latest write failed."""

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
            return self._thread.submit(self._attempt, action, waits=True, is_vital=True)
        if not self._room.acquire(blocking=False):
            self._refused, self.fault = self._refused + 1, "the disk does not answer"
            refused = Future[bool]()
            refused.set_result(False)
            return refused
        done = self._thread.submit(self._attempt, action, waits=True)
        done.add_done_callback(lambda _: self._room.release())
        return done

    def try_once(self, action: Action) -> Future[bool]:
        """True means that all earlier writes are saved too. After False, `action` never happens."""
        return self._thread.submit(self._attempt, action)

    async def written(self, action: Action) -> bool:
        return await asyncio.wrap_future(self.try_once(action))

    def recall(self, device_id: str) -> str | None:
        """With `note`, this makes it the drivers' notebook."""
        return self._notes.get(device_id)

    async def note(self, device_id: str, text: str) -> bool:
        if is_saved := await self.written(lambda store: store.save_note(device_id, text)):
            self._notes[device_id] = text
        return is_saved

    def _attempt(self, action: Action, *, waits: bool = False, is_vital: bool = False) -> bool:
        try:
            self._catch_up()
            self._file.apply(action)
        except (sqlite3.Error, OSError) as error:
            if self.fault is None:
                log.error("journal_failed", error=str(error))
            self.fault = str(error)
            if waits and _may_pass(error):
                self._backlog.add(action, is_vital=is_vital)
            return False
        self.fault = None
        return True

    def _catch_up(self) -> None:
        while action := self._backlog.oldest():
            try:
                self._file.apply(action)
            except Exception as error:  # one write that can never succeed must not hold up all the others
                if _may_pass(error):
                    raise
                log.error("journal_failed", error=str(error))
            self._backlog.remove_oldest()

    def close(self) -> None:
        self.try_once(lambda store: None)  # the backlog's last chance
        self._thread.shutdown()
        self.store.close()
        self._lock.close()


def _may_pass(error: Exception) -> bool:
    """Whether the fault is the disk's, and not the statement's."""
    if isinstance(error, sqlite3.OperationalError):
        return getattr(error, "sqlite_errorcode", None) != sqlite3.SQLITE_ERROR
    return isinstance(error, OSError)
