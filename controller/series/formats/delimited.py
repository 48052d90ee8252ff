"""Reads CSV and other delimited text, whatever the separator."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from controller.series.formats.frame import HEAD_ROWS, find_key, frame
from controller.series.formats.numbers import is_number
from controller.series.formats.sheet import Row, Sheet, check_size
from drivers.common.errors import InputError

_SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}
_LINE = re.compile(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_SPACES = re.compile(r" (?!\d\d?:\d\d)")  # but for the one between a date and its time
_DATE_ON_NEXT_LINE = re.compile(r"[\r\n][^\r\n]{0,200}?(?:\d[-./]\d\d?[-./]\d|\d{10})")
_HEAD_CHARACTERS = 300_000


def read_delimited(text: str, source: str, *, has_times: bool) -> Sheet:
    head = text[:_HEAD_CHARACTERS]
    separator = max(_SEPARATORS, key=lambda separator: _fit(head, separator, has_times))
    rows: list[Row] = []
    lines: list[int] = []
    width = 0
    for line, row in _rows(text, separator, source):
        rows.append(row)
        lines.append(line)
        width = max(width, len(row))
        check_size(source, len(rows), width)
    layout = f"text with {_SEPARATORS[separator]}" if width > 1 else "text"
    return frame(source, layout, rows, lines, has_times=has_times, place="line")


def _fit(head: str, separator: str, has_times: bool) -> tuple[int, int]:
    """A separator's score: the rows in which it sets a time and a number apart, and then whether it splits any."""
    try:
        rows = [row for _, row in islice(_rows(head, separator, "", check_quotes=False), HEAD_ROWS)]
    except InputError:
        return -1, 0
    if has_times:
        key = find_key(rows)
        return (0, 0) if key is None else (key.rows, any(len(row) > 1 for row in rows))
    # Commas split 0,5 into two numbers, so a separator that leaves every cell a number wins by coming first.
    return sum(all(is_number(cell) for cell in row[:50] if cell) for row in rows), 0


def _rows(text: str, separator: str, source: str, *, check_quotes: bool = True) -> Iterator[tuple[int, Row]]:
    """Each row that holds something, with the line it starts on."""
    lines = (match[0] for match in _LINE.finditer(text))
    if separator == " ":
        lines = (_SPACES.sub("\t", " ".join(line.split())) for line in lines)
    reader = csv.reader(lines, delimiter="\t" if separator == " " else separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if check_quotes and reader.line_num > line and any(map(_DATE_ON_NEXT_LINE.search, cells)):
                raise csv.Error("a quote is not closed")
            row = tuple(map(str.strip, cells))
            if any(row):
                yield line, row
            line = reader.line_num + 1
            if not line % 4096:
                check_size(source, line // 2, 1)  # even empty lines take time
    except csv.Error as error:
        raise InputError(f"{source}: line {line}: is malformed: {error}; mend it, or export it again as CSV") from None
