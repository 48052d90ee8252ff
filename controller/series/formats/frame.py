"""Finds the table among a file's rows: below its titles, under its header and above its footer."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from controller.series.formats import names
from controller.series.formats.numbers import is_number
from controller.series.formats.sheet import NULLS, Row, Sheet, check_size, option, quoted
from controller.series.formats.stamps import is_epoch, is_serial, is_time_of_day, split_stamp
from controller.series.formats.unit_names import is_unit
from drivers.common.errors import InputError

HEAD_ROWS = 200
"""The table starts within this many rows."""
_HEAD_CELLS = 40
_MIXED = re.compile(r"[-+\d.,]*\d[;\t|]+[-+]?\d[-+\d.,;\t|]*")
_YEAR = re.compile(r"\d{4}([.,]0)?")
_BROKEN_STAMP = re.compile(r"\d+$|\d+[./:-]")

IsStamp = Callable[[str], object]


class TimeKey(NamedTuple):
    """The column in which rows show their time, the test for such a time, and how many rows have a number beside it."""

    column: int
    is_stamp: IsStamp
    rows: int


def find_key(rows: Sequence[Row]) -> TimeKey | None:
    """The likeliest column of times, going by the first rows."""
    head = [row[:_HEAD_CELLS] + row[_HEAD_CELLS:][-4:] for row in rows[:HEAD_ROWS]]
    for row in head:
        parts = {} if any(map(is_number, row)) else names.date_parts(row)
        if names.has_date(parts):
            return TimeKey(parts["year"], _YEAR.fullmatch, len(head))
    found: list[TimeKey] = []
    numbers = [sum(map(is_number, row)) for row in head]
    for is_stamp in (split_stamp, is_epoch, is_serial):
        votes: Counter[int] = Counter()
        for row, short, count in zip(rows, head, numbers, strict=False):
            for cell in filter(is_stamp, short):
                other_numbers = count - 1 if is_number(cell) else count
                votes[row.index(cell)] += 1 if other_numbers else 0
        found += [TimeKey(column, is_stamp, count) for column, count in votes.most_common(1)]
    # Values can look like epochs or serial days, so those must far outnumber the real dates.
    return max(found, key=lambda key: (key.rows + 0.1) * (3 if key.is_stamp is split_stamp else 1), default=None)


def frame(source: str, layout: str, rows: list[Row], lines: list[int], *, has_times: bool, place: str) -> Sheet:
    """The sheet in `rows`, none of which is empty. `lines` says where each stands in the file."""
    if not rows:
        raise InputError(f"{source}: is empty; export it again")
    key = find_key(rows) if has_times else None
    if key is not None:
        first, last = _extent(rows, key.column, key.is_stamp)
    elif has_times:
        first = last = 0
    else:
        first, last = next((i for i, row in enumerate(rows) if all(map(_is_value, row))), 1), len(rows)
    if first >= last:
        raise no_times(f"{source}: {place} {lines[0]}")
    header_row, header = _header(rows[:first], key.column if key else 0, len(rows[first]))
    # A "#" starts a comment, unless it is a null such as #N/A.
    kept = [i for i in range(first, last) if rows[i][0][:1] != "#" or rows[i][0].lower() in NULLS]
    # Files that were joined end to end repeat their header.
    kept = [i for i in kept if header_row is None or rows[i] != rows[header_row]] or [first]
    body = [rows[i] for i in kept]
    header_line = None if header_row is None else lines[header_row]
    preamble = rows[: first if header_row is None else header_row]
    sheet = Sheet(source, layout, (), (), [lines[i] for i in kept], place, header_line, preamble)
    if last < len(rows):
        sheet.notes.append(f"a footer is left out, from {place} {lines[last]}: {quoted(' '.join(rows[last]))}")
    width = _check_widths(sheet, body, header)
    check_size(source, len(body), width)
    columns = list(map(list, zip(*(row[:width] + ("",) * (width - len(row)) for row in body), strict=True)))
    titles = unique_names([*header, *[""] * width][:width])
    return _unfold_days(replace(sheet, names=titles, columns=columns))


def no_times(where: str) -> InputError:
    """The error for a file in which no row has a time and a value."""
    advice = f"for rows without times, give {option('start', 'TIME')} and {option('step_minutes', 'N')}"
    return InputError(f"{where}: found no rows with a time and a value, such as 2026-01-31 13:00,0.25; {advice}")


def unique_names(header: Sequence[str]) -> list[str]:
    """A column without a name, or with one that is taken, is known by its number."""
    taken: dict[str, None] = {}
    for number, name in enumerate(header, start=1):
        name = " ".join(name.split())
        taken[f"{name or 'column'} {number}" if not name or name in taken else name] = None
    return list(taken) if len(taken) == len(header) else [f"column {n + 1}" for n in range(len(header))]


def _is_value(cell: str) -> bool:
    return is_number(cell) or cell.lower() in NULLS


def _cell(row: Row, column: int) -> str:
    return row[column] if column < len(row) else ""


def _extent(rows: list[Row], key: int, is_stamp: IsStamp) -> tuple[int, int]:
    """The first row of data, and the one after the last."""
    head = rows[:HEAD_ROWS]
    is_data = [bool(is_stamp(_cell(row, key))) for row in head]
    if not any(is_data):
        return 0, 0
    first = is_data.index(True)
    # Details of the export may hold a date in that column too. The header below them holds none.
    for index in range(first + 1, min(first + 20, len(head) - 1)):
        if sum(is_data[first:index]) > 3 or (first and _is_header(head[first - 1], key)):
            break
        if is_data[index + 1] and not is_data[index] and _is_header(head[index], key):
            first = index + 1
            break
    # A row of numbers under the header is data, so that its broken time is reported.
    for index in range(first - 2, -1, -1):
        if not any(map(is_number, head[index + 1])) or _is_header(head[index + 1], key):
            break
        if _is_header(head[index], key) and len(head[index]) >= len(head[index + 1]):
            first = index + 1
            break
    last = len(rows)
    while not (is_stamp(_cell(rows[last - 1], key)) or _BROKEN_STAMP.match(_cell(rows[last - 1], key))):
        last -= 1
    return first, last


def _is_header(row: Row, key: int) -> bool:
    return len(row) > 1 and names.is_time(_cell(row, key)) and not any(map(split_stamp, row))


def _header(above: list[Row], key: int, width: int) -> tuple[int | None, list[str]]:
    """Where the header stands, and its names, joined with a row of units below or of groups above."""
    if not above or len(above[-1]) == 1 < width:
        return None, []
    header_row, header = len(above) - 1, list(above[-1])
    upper = above[-2] if header_row and len(above[-2]) > 1 else ()
    is_second = not _is_header(above[-1], key) and (_is_header(upper, key) or all(is_unit(c) for c in header if c))
    if upper and is_second and len(upper) >= width:
        below = [_cell(above[-1], index).strip("[]()") for index in range(len(upper))]
        return header_row - 1, [f"{name} ({unit})" if unit else name for name, unit in zip(upper, below, strict=True)]
    group, counts = "", Counter(header)
    for index, name in enumerate(header):
        group = _cell(upper, index) or group
        if name and counts[name] > 1:
            header[index] = f"{group} {name}".strip()
    header[0] = header[0].lstrip("# ") or header[0]
    return header_row, header


def _check_widths(sheet: Sheet, body: list[Row], header: list[str]) -> int:
    """The table's width. A row with more or fewer fields would put its numbers under the wrong names."""
    advice = "export it again with one separator, and with quotes around any decimal commas"
    for index, row in enumerate(body[:HEAD_ROWS]):
        if mixed := next((cell for cell in row if len(cell) < 200 and _MIXED.fullmatch(cell)), None):
            raise sheet.error(index, f"is malformed: {quoted(mixed)} mixes two separators", advice)
    usual = Counter(map(len, body)).most_common(1)[0][0]
    typical = next(row for row in body if len(row) == usual)
    width = len(header) or usual
    numbers_end = max((index + 1 for index, cell in enumerate(typical) if is_number(cell)), default=0)
    for index, row in enumerate(body):
        if len(row) > width and any(row[width:]):
            raise sheet.error(index, f"is malformed: it has {len(row)} fields where {width} are expected", advice)
        if len(row) < numbers_end and any(map(is_number, row[1:])):
            raise sheet.error(index, f"is malformed: it has {len(row)} fields where {usual} are expected", advice)
    return width


def _unfold_days(sheet: Sheet) -> Sheet:
    """A table with a row for each day and a column for each time of day gets a row for each value."""
    clocks = [index for index, name in enumerate(sheet.names) if is_time_of_day(name)]
    if len(clocks) < 23:  # the hours of the shortest day
        return sheet
    rest = sorted(set(range(len(sheet.names))) - set(clocks))
    times = [sheet.names[index] for index in clocks]
    if times[-1].strip("0:") == "":
        times[-1] = "24:00"
    check_size(sheet.source, len(sheet.lines) * len(clocks), len(rest) + 2)
    columns = [[cell for cell in sheet.columns[index] for _ in clocks] for index in rest]
    values = [cell for row in zip(*(sheet.columns[index] for index in clocks), strict=True) for cell in row]
    return replace(
        sheet,
        layout=f"{sheet.layout}, a day in each row",
        names=unique_names([*(sheet.names[index] for index in rest), "time of day", "value"]),
        columns=[*columns, times * len(sheet.lines), values],
        lines=[line for line in sheet.lines for _ in clocks],
        main="value",
    )
