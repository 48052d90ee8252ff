"""The journal as the daemon uses it: owned by one process, written off the event loop, and never fatal."""

import asyncio
import fcntl
import os
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import structlog

from controller.journal.store import Restored, Store
from controller.site.model import Site
from drivers.errors import InputError

log = structlog.get_logger()

_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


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
        self.set_aside: Path | None = None
        """Where a damaged journal went."""
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.store, self.restored = self._open(path, now_s)
        except BlockingIOError:
            self._lock.close()
            raise InputError(f"{path}: another daemon is running this site; stop it first") from None
        except (sqlite3.Error, OSError) as error:
            self._lock.close()
            raise InputError(f"{path}: cannot be opened ({error}); check its folder, or set site.state_dir") from None
        self._notes = dict(self.restored.notes)
        self._thread = ThreadPoolExecutor(1, "journal")
        self.fault: str | None = None
        """Why the latest write failed."""

    def _open(self, path: Path, now_s: float) -> tuple[Store, Restored]:
        store = None
        try:
            store = Store(path)
            return store, store.restore(now_s)
        except (sqlite3.DatabaseError, ValueError) as error:
            if getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF not in _DAMAGED:
                raise
            self.set_aside = path.with_name(f"{path.name}.damaged-{time.time_ns()}")
            log.error("journal_damaged", error=str(error), set_aside=str(self.set_aside))
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{path}{suffix}").rename(f"{self.set_aside}{suffix}")
        if store is not None:
            store.close()
        store = Store(path)
        return store, store.restore(now_s)

    def write(self, action: Callable[[Store], None]) -> Future[bool]:
        """Writes happen in the order they are asked for."""
        return self._thread.submit(self._attempt, action)

    async def written(self, action: Callable[[Store], None]) -> bool:
        return await asyncio.wrap_future(self.write(action))

    def recall(self, device_id: str) -> str | None:
        """With `note`, this makes it the drivers' notebook."""
        return self._notes.get(device_id)

    async def note(self, device_id: str, text: str) -> bool:
        if is_saved := await self.written(lambda store: store.save_note(device_id, text)):
            self._notes[device_id] = text
        return is_saved

    def _attempt(self, action: Callable[[Store], None]) -> bool:
        try:
            action(self.store)
        except (sqlite3.Error, OSError) as error:
            if self.fault is None:
                log.error("journal_failed", error=str(error))
            self.fault = str(error)
            return False
        self.fault = None
        return True

    def close(self) -> None:
        self._thread.shutdown()
        self.store.close()
        self._lock.close()
