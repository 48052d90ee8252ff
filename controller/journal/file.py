"""The journal's file. One that is damaged, at the start or later, is set aside whole and a new one begun."""

import sqlite3
import time
from contextlib import suppress
from pathlib import Path

import structlog

from controller.journal.backlog import Action
from controller.journal.store import Restored, Store

log = structlog.get_logger()

_DAMAGED = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


class DamageError(sqlite3.DatabaseError):
    """Damage that SQLite itself would pass over."""

    sqlite_errorcode = sqlite3.SQLITE_CORRUPT


class JournalFile:
    """Applies writes to the file, and replaces the file with a new one if it turns out to be damaged."""

    store: Store

    def __init__(self, path: Path) -> None:
        self._path = path
        self._is_open = False
        self._inode = self._bytes = 0
        self._notes: dict[str, str] = {}
        self.set_aside: Path | None = None

    def open(self, now_s: float) -> Restored:
        try:
            if self._path.exists() and not self._path.stat().st_size:  # SQLite would delete the log beside it
                raise DamageError("the file is empty")
            self._begin()
            for rows in self.store.restore_past(now_s):  # they are read later, when damage could not be handled
                list(rows)
            restored = self.store.restore(now_s)
        except sqlite3.DatabaseError as error:
            self._replace_if_damaged(error)
            restored = self.store.restore(now_s)
        self._notes = self.store.notes = dict(restored.notes)
        return restored

    def apply(self, action: Action) -> None:
        try:
            if not self._is_open:
                self._begin()
            self._check()
            action(self.store)
        except sqlite3.DatabaseError as error:
            self._replace_if_damaged(error)
            action(self.store)

    def _begin(self) -> None:
        """Opens the file. A new one gets the old one's notes, which say how to release each device."""
        self.store = Store(self._path)
        for device, text in self._notes.items():
            self.store.save_note(device, text)
        self.store.notes = self._notes
        found = self._path.stat()
        self._inode, self._bytes = found.st_ino, found.st_size
        self._is_open = True

    def _check(self) -> None:
        """From its cache, SQLite would go on writing to a file that was removed or cut short."""
        try:
            found = self._path.stat()
        except FileNotFoundError:
            raise DamageError("the file was removed") from None
        if found.st_ino != self._inode:
            raise DamageError("the file was replaced")
        if found.st_size < self._bytes:  # as it also is after a VACUUM by its owner
            self.store.db.execute("PRAGMA shrink_memory")
            if not found.st_size or self.store.db.execute("PRAGMA quick_check(1)").fetchall() != [("ok",)]:
                raise DamageError("the file was cut short")
        self._bytes = found.st_size

    def _replace_if_damaged(self, error: sqlite3.DatabaseError) -> None:
        """Sets the file aside and begins a new one. Raises `error` again if it does not mean damage."""
        if getattr(error, "sqlite_errorcode", 0) & 0xFF not in _DAMAGED:  # the low byte is the primary result code
            raise error
        aside = self._path.with_name(f"{self._path.name}.damaged-{time.time_ns()}")
        for suffix in ("", "-wal", "-shm"):
            with suppress(FileNotFoundError):
                Path(f"{self._path}{suffix}").rename(f"{aside}{suffix}")
        if self._is_open:  # only now, or closing would write the log into the damaged file
            self.store.close()
        self.set_aside = aside
        self._is_open = False
        log.error("journal_damaged", error=str(error), set_aside=str(aside))
        self._begin()
