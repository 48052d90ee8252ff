"""A checked copy of the journal as it stood at one instant, also beside a running daemon."""

import os
import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.journal.history import open_to_read
from controller.journal.schema import format_of
from drivers.common.errors import InputError


@dataclass(frozen=True, slots=True)
class Backup:
    """What a finished backup holds: its journal format, its size, and the number of rows in each table."""

    format: int
    bytes: int
    rows: dict[str, int]


def back_up(journal: Path, target: Path, *, overwrites: bool = False) -> Backup:
    """`target` appears whole or not at all. Raises InputError."""
    try:
        _check_target(journal, target, overwrites)
        with TemporaryDirectory(prefix=".gridkeel-backup-", dir=target.parent) as folder:
            draft = Path(folder) / "journal"
            backup = _copy(journal, draft, target)
            _sync(draft)
            _publish(draft, target, overwrites)
        with suppress(OSError):  # not every file system can sync a folder
            _sync(target.parent)
    except FileExistsError:
        raise InputError(f"{target}: exists already; name another file, or add --force to replace it") from None
    except OSError as error:
        raise InputError(f"{target}: cannot be written ({error.strerror}); check its folder") from None
    return backup


def _check_target(journal: Path, target: Path, overwrites: bool) -> None:
    own = [journal.with_suffix(".lock"), *(Path(f"{journal.resolve()}{end}") for end in ("", "-wal", "-shm"))]
    if os.path.realpath(target) in map(os.path.realpath, own):
        raise InputError(f"{target}: is part of the journal itself; name another file")
    if target.exists() and not target.is_file():
        raise InputError(f"{target}: is not a plain file; name one, such as backup.sqlite")
    if os.path.lexists(target) and not overwrites:
        raise FileExistsError
    if Path(f"{target}-wal").exists():  # SQLite would apply it to the copy
        raise InputError(f"{target}: is in use, as {target.name}-wal lies beside it; name another file")


def _copy(journal: Path, draft: Path, target: Path) -> Backup:
    with open_to_read(journal) as source:
        try:
            with closing(sqlite3.connect(draft)) as copy:
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, which can be read on a read-only medium
        except sqlite3.OperationalError as error:
            raise InputError(f"{target}: cannot be written ({error}); check that its disk has room") from None
        with closing(sqlite3.connect(draft)) as copy:
            if (verdict := copy.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
                problem = verdict.splitlines()[-1]
                raise InputError(f"{journal}: is damaged ({problem}), so no backup was made; keep your earlier ones")
            tables = copy.execute("SELECT name FROM sqlite_master WHERE type = 'table' ORDER BY name").fetchall()
            rows = {name: copy.execute(f'SELECT count(*) FROM "{name}"').fetchone()[0] for (name,) in tables}
            return Backup(format_of(copy, journal), draft.stat().st_size, rows)


def _publish(draft: Path, target: Path, overwrites: bool) -> None:
    if not overwrites:
        with suppress(OSError):  # it fails if the name was taken meanwhile, or because a memory stick has no links
            os.link(draft, target)
            return
        if os.path.lexists(target):
            raise FileExistsError
    draft.replace(target)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
