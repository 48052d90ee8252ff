"""The one reader of series: from a file as it was downloaded to steps in the file's own unit."""

from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import HOUR_S
from controller.series.formats import counter, intervals, names
from controller.series.formats.counter import CumulativeMeter
from controller.series.formats.sheet import MAX_BYTES, Sheet, option
from controller.series.formats.time_columns import choose_time_columns, find_time_columns
from controller.series.formats.times import Times, count_times, read_times
from controller.series.formats.unit_names import find_unit, lift_units
from controller.series.formats.unpack import read_sheet
from controller.series.formats.values import choose_value_column, read_values, select_rows
from controller.series.model import Steps
from controller.site.read_options import ReadOptions
from drivers.common.tomlfile import read_bytes

_LAST_INSTANT_S = 1e10


@dataclass(frozen=True)
class Recording:
    """A series, and what was understood of its file."""

    steps: Steps
    """In the file's own unit and steps, with NaN for a gap."""
    unit: str | None
    layout: str
    zone: str
    column: str
    time_column: str | None
    marks_end: bool
    """The file's times are the ends of their intervals."""
    rows: int
    counter: CumulativeMeter | None
    """The readings whose rises `steps` holds."""
    notes: tuple[str, ...]
    """What was assumed or left out."""


def read_series(path: Path, options: ReadOptions, zone: ZoneInfo | None) -> Recording:
    """Reads a file. `zone` is for times whose zone neither `options` nor the file gives. Raises InputError."""
    return parse_series(read_bytes(path, MAX_BYTES), str(path), options, zone)


def parse_series(content: bytes, source: str, options: ReadOptions, zone: ZoneInfo | None) -> Recording:
    """As `read_series`, for content that `source` names in messages."""
    sheet, wanted = select_rows(lift_units(read_sheet(content, source, options)), options)
    time_name = None
    if options.start is None:
        found = find_time_columns(sheet, options.time_column)
        timed_by = choose_time_columns(sheet, found, options.time_column)
        column = choose_value_column(sheet, wanted, {index for own in found for index in own.indices})
        values = read_values(sheet, column, options.decimal)
        times = read_times(sheet, timed_by, np.isnan(values), options, zone)
        time_name = timed_by[0].name
    else:
        column = choose_value_column(sheet, wanted, set())
        values = read_values(sheet, column, options.decimal)
        times = count_times(sheet, options.start, options, zone)
    name = sheet.names[column]
    unit = options.unit or find_unit(sheet, column)
    rows, values = intervals.merge_duplicates(sheet, times.at_s, values, column, options.duplicates)
    readings = None
    if _is_counter(sheet, values[~np.isnan(values)], name, unit, times, options):
        steps, readings = _count(sheet, rows, values, times)
        if unit is None:
            unit = "kWh"
            sheet.notes.append(f"the counter shows no unit, so kWh is assumed; or give {option('unit', 'Wh')}")
    else:
        # Home Assistant writes a row only when the state changes.
        holds = names.squash(time_name or "") in ("lastchanged", "lastupdated")
        steps = intervals.build_steps(sheet, rows, *spans_of(sheet, rows, times, options, holds=holds), values, column)
    check_reach(sheet, steps, int(rows[-1]))
    notes = tuple(sheet.notes)
    return Recording(
        steps, unit, sheet.layout, times.zone, name, time_name, times.marks_end, len(sheet.lines), readings, notes
    )


def check_reach(sheet: Sheet, steps: Steps, last_row: int) -> None:
    """Raises InputError if the steps reach centuries away, as a wrong step length makes them."""
    if np.abs(steps.edges_s).max() > _LAST_INSTANT_S:
        raise sheet.error(last_row, "lies centuries away", f"check {option('step_minutes', 'N')}")


def _is_counter(sheet: Sheet, known: Array, name: str, unit: str | None, times: Times, options: ReadOptions) -> bool:
    if options.counter is not None:
        return options.counter
    if times.end_s is not None:
        return False
    if counter.is_counter(known, name, unit):
        sheet.notes.append("read as a cumulative counter; if it is none, give --no-counter (`counter = false`)")
        return True
    if counter.keeps_rising(known):
        sheet.notes.append("the values keep rising; if they are meter readings, give --counter (`counter = true`)")
    return False


def _count(sheet: Sheet, rows: Index, values: Array, times: Times) -> tuple[Steps, CumulativeMeter]:
    """A counter goes on counting through a missing reading, so that makes a longer interval and no gap."""
    is_known = ~np.isnan(values)
    at_s = (times.at_s if times.end_s is None else times.end_s)[rows][is_known]
    if np.any(np.diff(at_s) <= 0) or not np.any(np.diff(values[is_known]) >= 0):
        advice = "export a longer span, or give --no-counter (`counter = false` in a site file)"
        raise sheet.error(int(rows[0]), "a counter needs two readings in a row that do not fall", advice)
    counted, readings = counter.rises(values[is_known])
    if readings.falls:
        sheet.notes.append(f"the counter falls {readings.falls} times; no glitch or reset is counted as energy")
    return Steps(at_s, counted), readings


def spans_of(sheet: Sheet, rows: Index, times: Times, options: ReadOptions, *, holds: bool) -> tuple[Array, Array]:
    """The start and the end of each of `rows`. A value that `holds` lasts until the next row."""
    at_s = times.at_s[rows]
    if options.step_minutes is not None:
        lengths_s = np.full(len(rows), options.step_minutes * 60)
    elif times.end_s is not None:
        return at_s, times.end_s[rows]
    elif (stated_s := intervals.stated_lengths(sheet)) is not None:
        lengths_s = stated_s[rows]
    elif len(rows) == 1:
        lengths_s = np.full(1, float(HOUR_S))
        sheet.notes.append(f"one row shows no step, so an hour is assumed; or give {option('step_minutes', 'N')}")
    elif times.marks_end:
        lengths_s = intervals.infer_lengths(-at_s[::-1], holds=holds)[::-1]
    else:
        lengths_s = intervals.infer_lengths(at_s, holds=holds)
    return (at_s - lengths_s, at_s) if times.marks_end else (at_s, at_s + lengths_s)
