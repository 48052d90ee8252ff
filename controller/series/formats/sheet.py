"""The table of text that every format is brought to, its limits, and how a fault in it is reported."""

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Self

from controller.series.formats.names import before_brackets, squash
from drivers.common.errors import InputError

MAX_BYTES = 50_000_000
MAX_ROWS = 2_000_000
MAX_CELLS = 20_000_000
MAX_COLUMNS = 5_000
NULLS = frozenset(
    {"", "-", "--", "---", "–", "—", "?", ".", "..", "...", "na", "n/a", "n.a.", "n/e", "nan", "nat", "null", "none"}
    | {"nil", "\\n", "missing", "unknown", "unavailable", "#n/a", "#nv", "#value!", "#div/0!", "#ref!", "#num!"}
)
_SAMPLE = 60
_LISTED = 20

Row = tuple[str, ...]


def option(key: str, example: str) -> str:
    """An option as the command and the site file each spell it."""
    return f"--{key.replace('_', '-')} {example} (`{key}` in a site file)"


def quoted(text: str) -> str:
    """A file's text for a message: in quotes, printable, and cut short."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:70])
    return f'"{shown}{"…" if len(text) > 70 else ""}"'


def listed(texts: Iterable[str]) -> str:
    """The first few texts, quoted, for a message."""
    first = list(islice(texts, _LISTED + 1))
    return ", ".join(map(quoted, first[:_LISTED])) + (" and more" if len(first) > _LISTED else "")


def check_size(source: str, rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        limits = f"{MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells"
        raise InputError(f"{source}: larger than the limit of {limits}; split or trim it")


def check_bytes(source: str, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{source}: holds more than the limit of {MAX_BYTES / 1e6:g} MB; split or trim it")


def native(number: float) -> str:
    """The text of a number that the file stored as one. A fourth decimal keeps 1.234 from being read as thousands."""
    text = repr(number)
    return text + "0" if text[-4:-3] == "." else text


@dataclass(frozen=True)
class Sheet:
    """A file's table as columns of text, with where each row stands in the file."""

    source: str
    layout: str
    names: Sequence[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[int]
    """Where each row stands in the file."""
    place: str = "line"
    """What `lines` counts."""
    header_line: int | None = None
    preamble: Sequence[Row] = ()
    """Titles and details from outside the table, which may give the unit or the zone."""
    units: Mapping[str, str] = field(default_factory=dict)
    """By column, where the format states them."""
    main: str | None = None
    """The column that the format exists to carry."""
    notes: list[str] = field(default_factory=list)
    """What was assumed or left out. Each stage of reading adds to it."""

    def error(self, row: int | None, problem: str, advice: str) -> InputError:
        """An error that names the file and the line of `row`. A `row` of None is the header."""
        line = (self.header_line or self.lines[0]) if row is None else self.lines[row]
        return InputError(f"{self.source}: {self.place} {line}: {problem}; {advice}")

    def sample(self, column: int) -> list[str]:
        """The first cells that hold something."""
        return list(islice((cell for cell in self.columns[column] if cell and cell.lower() not in NULLS), _SAMPLE))

    def find(self, name: str) -> int | None:
        """The column of this name. A re-saved header may differ in case, spaces and brackets, or gain its unit."""
        if name in self.names:
            return self.names.index(name)
        wanted = squash(name)
        for spellings in (self.names, [before_brackets(own) for own in self.names]):
            matches = [index for index, own in enumerate(spellings) if squash(own) == wanted]
            if len(matches) == 1:
                return matches[0]
        return None

    def index(self, name: str, setting: str) -> int:
        """As `find`, but raises InputError. `setting` is the option that gave the name."""
        if (index := self.find(name)) is not None:
            return index
        nearest = difflib.get_close_matches(name[:100], [own[:100] for own in self.names], n=1)
        hint = f"did you mean {quoted(nearest[0])}? Set" if nearest else "set"
        raise self.error(None, f"has no column {quoted(name)}", f"{hint} {setting} to one of: {listed(self.names)}")

    def take(self, rows: Sequence[int]) -> Self:
        columns = [[column[row] for row in rows] for column in self.columns]
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def where(self, wanted: Mapping[str, str]) -> Self:
        """Only the rows whose columns hold these texts, whatever their case."""
        sheet, setting = self, option("where", "COLUMN=TEXT")
        for name, text in wanted.items():
            cells, folded = sheet.columns[sheet.index(name, setting)], text.strip().casefold()
            rows = [row for row, cell in enumerate(cells) if cell.casefold() == folded]
            if not rows:
                problem = f"no row has {quoted(text)} in column {quoted(name)}"
                raise sheet.error(None, problem, f"set {setting} to one of: {listed(dict.fromkeys(cells))}")
            sheet = sheet.take(rows)
        return sheet
