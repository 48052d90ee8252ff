"""Reads the columns that give each row its time as instants, in the zone that applies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from itertools import zip_longest
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S
from controller.series.formats import names, stamps
from controller.series.formats.sheet import Sheet, option, quoted
from controller.series.formats.stamps import Stamps
from controller.series.formats.time_columns import TimeColumn
from controller.series.formats.zones import ClockChangeError, both_passes, localize, zone_in
from controller.site.read_options import ReadOptions

_ZONE_WORDS = re.compile("timezone|zeitzone|tids?zon|tijdzone|^tz$|times(are|in)|aikavyohyke|fuseau")


@dataclass(frozen=True)
class Times:
    """The instant of each row, and how it was read."""

    at_s: Array
    """NaN for a blank row at a time that the clocks skipped."""
    end_s: Array | None
    """Where the file gives both ends."""
    marks_end: bool
    zone: str


def read_times(
    sheet: Sheet,
    columns: tuple[TimeColumn, TimeColumn | None],
    is_blank: Mask,
    options: ReadOptions,
    site_zone: ZoneInfo | None,
) -> Times:
    """The instants in a column of times and, if there is one, a column of ends. Raises InputError."""
    column, end_column = columns
    starts, ends = _read(sheet, column, end_column, options.date_order)
    marks_end = ends is None and _marks_end(sheet, column, starts, options)
    if marks_end:
        # Beside a column of dates, the day's last interval may end at "00:00" of the same date.
        wall_s, before_s = starts.wall_s, np.append(-np.inf, starts.wall_s[:-1])
        is_midnight = (wall_s % DAY_S == 0) & (before_s - wall_s > DAY_S / 2) & (before_s - wall_s < DAY_S)
        starts = replace(starts, wall_s=np.where(is_midnight, wall_s + DAY_S, wall_s))
    at_s = starts.wall_s - starts.offset_s
    end_s = None if ends is None else ends.wall_s - ends.offset_s
    is_naive = np.isnan(at_s)
    if not is_naive.any() and (end_s is None or not np.isnan(end_s).any()):
        return Times(at_s, end_s, marks_end, "as written" if starts.offset_s.any() else "UTC")
    zone = zone_of(sheet, column, int(is_naive.argmax()), options, site_zone)
    rows = np.flatnonzero(is_naive)
    try:
        to_instants = _localize_ends if marks_end else localize
        at_s[rows] = to_instants(starts.wall_s[rows], zone, is_blank[rows])
    except ClockChangeError as error:
        raise _clock_change(sheet, column, int(rows[error.row]), starts, zone, error.is_skipped) from None
    if ends is not None and end_s is not None:
        end_s = np.where(np.isnan(end_s), _local_ends(starts.wall_s, at_s, ends.wall_s, zone), end_s)
    return Times(at_s, end_s, marks_end, str(zone))


def count_times(sheet: Sheet, start: str, options: ReadOptions, site_zone: ZoneInfo | None) -> Times:
    """The times of rows that have none. An empty line among them is a step without a value."""
    if options.step_minutes is None:
        raise sheet.error(0, "the rows have a start but no step", f"give {option('step_minutes', 'N')}")
    if not stamps.split_stamp(start):
        raise sheet.error(0, f"{quoted(start)} is not a time", f"give {option('start', '2026-01-31T00:00')}")
    column = TimeColumn("", [start], ())
    first = read_times(sheet.take([0]), (column, None), np.array([False]), options, site_zone)
    lines = np.array(sheet.lines) - sheet.lines[0]
    at_s = first.at_s[0] + lines / max(np.gcd.reduce(lines), 1) * options.step_minutes * 60
    return Times(at_s, None, options.stamps == "end", first.zone)


def zone_of(sheet: Sheet, column: TimeColumn, row: int, options: ReadOptions, site_zone: ZoneInfo | None) -> tzinfo:
    """The zone of times without an offset, of which `row` is the first."""
    # A user who gives the country's zone for "HourUTC" has not said that the heading is wrong.
    named = zone_in(column.name)
    if named and not (options.timezone and options.time_column):
        if options.timezone and str(options.timezone) != str(named):
            sheet.notes.append(f"{quoted(column.name)} names its zone, so {options.timezone} is not used")
        return named
    if zone := options.timezone or _zone_beside(sheet) or site_zone:
        return zone
    problem = f"{quoted(column.texts[row])} has no offset, and the file names no zone"
    raise sheet.error(row, problem, f"give it with {option('timezone', 'Europe/Helsinki')}, or UTC")


def _zone_beside(sheet: Sheet) -> tzinfo | None:
    """The zone in a column of zones, or among the details above the table."""
    for name, cells in zip(sheet.names, sheet.columns, strict=True):
        if _ZONE_WORDS.search(names.squash(name)) and any(cells):
            first = zone_in(next(filter(None, cells)))
            for text in filter(None, dict.fromkeys(cells)):
                if first is None or zone_in(text) != first:
                    problem = f"the zone {quoted(text)} is not known, or is not that of the rows above"
                    raise sheet.error(cells.index(text), problem, f"give it with {option('timezone', 'TZ')}")
            return first
    for row, below in zip_longest(sheet.preamble, sheet.preamble[1:], fillvalue=()):
        for index, cell in enumerate(row):
            if _ZONE_WORDS.search(names.squash(cell)):
                texts = (cell, *row[index + 1 : index + 2], *below[index : index + 1])
                if zone := next(filter(None, map(zone_in, texts)), None):
                    return zone
    return None


def _read(
    sheet: Sheet, column: TimeColumn, end_column: TimeColumn | None, order: str | None
) -> tuple[Stamps, Stamps | None]:
    starts: Sequence[str] = column.texts
    ends: Sequence[str] | None = end_column.texts if end_column else None
    starts, ends = stamps.split_ranges(sheet, starts) or (starts, ends)
    if ends is None:
        return stamps.read_stamps(sheet, starts, order), None
    if is_undated := stamps.is_time_of_day(ends[0]):
        ends = [f"{(stamps.split_stamp(start) or ('',))[0]} {end}" for start, end in zip(starts, ends, strict=True)]
    both = stamps.read_stamps(sheet, [*starts, *ends], order)
    first, second = both[: len(starts)], both[len(starts) :]
    if is_undated:
        # An end that is less than an hour early is the autumn change, and not tomorrow.
        length_s = second.wall_s - first.wall_s
        is_tomorrow = (length_s < -HOUR_S) | ((length_s <= 0) & (second.wall_s % DAY_S == 0))
        second = replace(second, wall_s=np.where(is_tomorrow, second.wall_s + DAY_S, second.wall_s))
    return first, second


def _marks_end(sheet: Sheet, column: TimeColumn, starts: Stamps, options: ReadOptions) -> bool:
    if options.stamps:
        return options.stamps == "end"
    if names.is_start(column.name) or not column.indices:
        return False
    clocks_s = np.sort(starts.wall_s) % DAY_S
    at_midnight = (column.texts[row] for row in np.flatnonzero(starts.wall_s % DAY_S == 0).tolist())
    # Enedis stamps its load curves at the end, which the file does not say.
    if names.is_end(column.name) or names.squash(column.name) == "horodate":
        return True
    if any(re.search(r"[ T]24(?:[:.]00|$)", text) for text in at_midnight):
        return True
    if len(clocks_s) > 2 and clocks_s[-1] == 0 and 0 < clocks_s[0] == clocks_s[1] - clocks_s[0]:
        # A rolling forecast looks the same once a day, so this is not acted on.
        hint = f"if they mark the end of each interval, give {option('stamps', 'end')}"
        sheet.notes.append(f"the times run from one step after midnight to midnight; {hint}")
    return False


def _localize_ends(wall_s: Array, zone: tzinfo, is_blank: Mask) -> Array:
    """An interval that ends as the clocks change is stamped by the new clock, or by the old."""
    try:
        return localize(wall_s, zone, is_blank)
    except ClockChangeError as error:
        try:
            return localize(wall_s - 1, zone, is_blank) + 1
        except ClockChangeError:
            raise error from None


def _local_ends(start_wall_s: Array, start_s: Array, end_wall_s: Array, zone: tzinfo) -> Array:
    """The first autumn "02:00 - 03:00" lasts an hour, though 03:00 comes two hours later."""
    length_s = end_wall_s - start_wall_s
    first_s, second_s = both_passes(end_wall_s, zone)
    is_short = (length_s > 0) & (length_s <= HOUR_S)
    return np.where(is_short, start_s + length_s, np.where(first_s > start_s, first_s, second_s))


def _clock_change(
    sheet: Sheet, column: TimeColumn, row: int, starts: Stamps, zone: tzinfo, is_skipped: bool
) -> Exception:
    text = quoted(column.texts[row])
    if is_skipped:
        problem = f"{text} does not exist in {zone}, where the clocks skip it"
    else:
        problem = f"{text} is ambiguous: it comes twice in {zone}, and the order of the rows does not show which it is"
    wall_s = starts.wall_s[row : row + 1]
    hours = float(wall_s[0] - np.max(both_passes(wall_s, zone))) / HOUR_S
    fixed = f"Etc/GMT{-round(hours):+}" if hours else "UTC"
    advice = f"if the file keeps standard time all year, give a fixed offset with {option('timezone', fixed)}"
    if zone_in(column.name):
        advice += f" and {option('time_column', quoted(column.name))}"
    return sheet.error(row, problem, f"{advice}; otherwise write the offset after each time")
