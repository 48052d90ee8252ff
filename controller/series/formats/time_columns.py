"""Recognises the columns that hold times, and joins those that split one time between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, timezone

from controller.series.formats import names, stamps
from controller.series.formats.frame import no_times
from controller.series.formats.sheet import Sheet, listed, option
from controller.series.formats.zones import zone_in

# How surely a column's times give instants, from least to most.
_NO_ZONE, _REGION, _FIXED_OFFSET, _UTC, _WRITTEN_OFFSET = range(5)


@dataclass(frozen=True)
class TimeColumn:
    """A time for each row as text, from one column of the sheet or joined from several."""

    name: str
    texts: Sequence[str]
    indices: tuple[int, ...]
    """The sheet's columns that it was made from."""


def find_time_columns(sheet: Sheet, wanted: str | None = None) -> list[TimeColumn]:
    """Every column of times. One that is `wanted` may hold bare numbers, whatever its name."""
    samples = [sheet.sample(index) for index in range(len(sheet.names))]

    def holding(test: Callable[[str], object]) -> list[int]:
        return [i for i, cells in enumerate(samples) if cells and 2 * sum(map(bool, map(test, cells))) >= len(cells)]

    parts = names.date_parts(sheet.names)
    dated = holding(stamps.split_stamp)
    days = [_whole(sheet, index) for index in dated if all(map(_is_day, samples[index]))]
    columns = [_whole(sheet, index) for index in dated if not all(map(_is_day, samples[index]))]
    if names.has_date(parts) and not dated:
        indices = parts["year"], parts["month"], parts["day"]
        cells = zip(*(sheet.columns[index] for index in indices), strict=True)
        days = [TimeColumn("date", ["-".join(map(_whole_number, row)) for row in cells], indices)]
    clocks = [_whole(sheet, index) for index in holding(stamps.is_time_of_day)]
    if days and not clocks:
        clocks = _loose_clocks(sheet, parts, holding(stamps.is_clock))
    columns += _joined(days, clocks) if days and clocks else days
    counted = holding(stamps.is_epoch)
    bare = [index for index in counted if names.is_time(sheet.names[index])]
    # Beside real times, a number of five digits is a value whatever its name.
    if not columns and not bare:
        bare = [index for index in holding(stamps.is_serial) if names.is_time(sheet.names[index])]
        bare = bare or [index for index in counted if len(set(samples[index])) > 1 or len(sheet.lines) == 1][:1]
    columns += [_whole(sheet, index) for index in bare]
    if wanted is not None:
        index = sheet.index(wanted, option("time_column", "NAME"))
        if not any(index in column.indices for column in columns):
            columns.append(_whole(sheet, index))
    return columns


def choose_time_columns(
    sheet: Sheet, columns: list[TimeColumn], wanted: str | None
) -> tuple[TimeColumn, TimeColumn | None]:
    """The column that times the rows, and the one with their ends if there is one."""
    if not columns:
        raise no_times(f"{sheet.source}: {sheet.place} {sheet.lines[0]}")
    ends = [column for column in columns if names.is_end(column.name)]
    starts = [column for column in columns if not names.is_end(column.name) and _can_time_rows(column)]
    if wanted is not None:
        index = sheet.find(wanted)
        starts = [column for column in columns if index in column.indices]
    elif len(starts) == 2 and not ends:
        for first, second in (starts, starts[::-1]):
            if _follows(first, second):
                return first, second
    starts = starts or ends or columns
    best = max(map(_rank, starts))
    column, *rivals = (column for column in starts if _rank(column) == best)
    if any(rival.texts != column.texts for rival in rivals) and best[-1] < _FIXED_OFFSET:
        advice = f"set {option('time_column', 'NAME')} to one of: {listed(sheet.names[c.indices[-1]] for c in starts)}"
        raise sheet.error(None, "has several columns of times", advice)
    partners = (end for end in ends if column not in ends and _zone(end) == _zone(column) and _can_time_rows(end))
    return column, next(partners, None)


def _whole(sheet: Sheet, index: int) -> TimeColumn:
    return TimeColumn(sheet.names[index], sheet.columns[index], (index,))


def _whole_number(text: str) -> str:
    return text.removesuffix(".0").removesuffix(",0")


def _is_day(text: str) -> bool:
    """A date alone, or with the midnight that a spreadsheet adds to it."""
    parts = stamps.split_stamp(text)
    return parts is None or (not parts[1].strip("0:.") and text.endswith(parts[1] or parts[0]))


def _loose_clocks(sheet: Sheet, parts: dict[str, int], clocks: list[int]) -> list[TimeColumn]:
    """Times of day that only their heading tells from values: 13.30, or 13 with or without a column of minutes."""
    if (hour := parts.get("hour")) is None or hour not in clocks:
        return [_whole(sheet, i) for i in clocks if names.squash(sheet.names[i]) in ("klo", "uhrzeit", "tid", "aika")]
    hours = list(map(_whole_number, sheet.columns[hour]))
    if (minute := parts.get("minute")) is None:
        return [TimeColumn(sheet.names[hour], hours, (hour,))]
    texts = [f"{h}:{_whole_number(m):0>2}" for h, m in zip(hours, sheet.columns[minute], strict=True)]
    return [TimeColumn(sheet.names[hour], texts, (minute, hour))]


def _joined(days: list[TimeColumn], clocks: list[TimeColumn]) -> list[TimeColumn]:
    joined = []
    has_start = not all(names.is_end(clock.name) for clock in clocks)
    for number, clock in enumerate(clocks[:8]):
        is_end = names.is_end(clock.name)
        own = [day for day in days if names.is_end(day.name) == is_end]
        if len(days) == len(clocks) and len(own) != 1:
            own = [days[number]]
        if is_end and has_start and not own:
            joined.append(clock)  # it takes the date of its start
            continue
        day = max(own or days, key=_rank)
        dates = {text: (stamps.split_stamp(text) or (text,))[0] for text in set(day.texts)}
        texts = [f"{dates[date]} {time}" for date, time in zip(day.texts, clock.texts, strict=True)]
        joined.append(TimeColumn(f"{day.name} + {clock.name}", texts, day.indices + clock.indices))
    return joined


def _can_time_rows(column: TimeColumn) -> bool:
    """False for such as the date of the export, repeated in every row."""
    return len(column.texts) == 1 or any(text != column.texts[0] for text in column.texts)


def _follows(first: TimeColumn, second: TimeColumn) -> bool:
    """Whether nameless columns are a start and an end. Two zones an hour apart would look the same."""
    is_nameless = all(column.name.startswith("column ") for column in (first, second))
    return is_nameless and len(first.texts) > 1 and first.texts[1] == second.texts[0]


def _zone(column: TimeColumn) -> object:
    return "written" if stamps.has_offset(column.texts[0]) else zone_in(column.name)


def _rank(column: TimeColumn) -> tuple[bool, bool, int]:
    """Of several columns of times, the one that leaves least in doubt ranks highest."""
    zone = _zone(column)
    if isinstance(zone, timezone):
        certainty = _UTC if zone is UTC else _FIXED_OFFSET
    elif zone == "written":
        certainty = _WRITTEN_OFFSET
    else:
        certainty = _REGION if zone else _NO_ZONE
    return not names.is_bookkeeping(column.name), names.is_start(column.name), certainty
