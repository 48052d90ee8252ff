"""Reads many columns of one file at once, such as a grid company's export of a community's meters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.series.formats import counter, intervals, names
from controller.series.formats.numbers import is_number, read_numbers
from controller.series.formats.sheet import MAX_BYTES, Sheet, listed, quoted
from controller.series.formats.time_columns import choose_time_columns, find_time_columns
from controller.series.formats.times import read_times
from controller.series.formats.unit_names import find_unit, lift_units, unit_in
from controller.series.formats.unpack import read_sheet
from controller.series.formats.values import missing_rows
from controller.series.reader import check_reach, spans_of
from controller.site.read_options import ReadOptions
from drivers.common.tomlfile import read_bytes


@dataclass(frozen=True)
class Columns:
    """Several series from one file, on the same steps."""

    edges_s: Array
    values: Mapping[str, Array]
    """The columns that were found, in the file's own unit, with NaN for a gap."""
    units: Mapping[str, str | None]
    others: tuple[str, ...]
    """The columns of numbers that nobody asked for."""
    notes: tuple[str, ...]


def read_columns(path: Path, wanted: Mapping[str, Sequence[str]], options: ReadOptions, zone: ZoneInfo) -> Columns:
    """Reads the series of `wanted`, which gives the headings that each may stand under. Raises InputError."""
    sheet = lift_units(read_sheet(read_bytes(path, MAX_BYTES), str(path), options)).where(options.where)
    timing = find_time_columns(sheet, options.time_column)
    timed_by = choose_time_columns(sheet, timing, options.time_column)
    free = sorted(set(range(len(sheet.names))) - {index for column in timing for index in column.indices})
    found = _match(sheet, free, wanted)
    if not found:
        headings = listed(own[0] for own in wanted.values())
        raise sheet.error(None, f"has none of the columns {headings}", "head each column of values with one of them")
    rest = [index for index in free if index not in found.values()]
    values = np.array([read_numbers(sheet, index, options.decimal) for index in found.values()])
    values[:, missing_rows(sheet, rest)] = np.nan
    times = read_times(sheet, timed_by, np.isnan(values).all(axis=0), options, zone)

    read, spans_s, notes = {}, None, dict.fromkeys(sheet.notes)
    for (key, index), own in zip(found.items(), values, strict=True):
        scratch = replace(sheet, notes=[])  # the notes on the rows are kept for the first column only
        rows, merged = intervals.merge_duplicates(scratch, times.at_s, own, index, options.duplicates)
        if spans_s is None:
            spans_s = spans_of(scratch, rows, times, options, holds=False)
            notes |= dict.fromkeys(scratch.notes)
        read[key] = steps = intervals.build_steps(sheet, rows, *spans_s, merged, index)
        if counter.keeps_rising(merged[~np.isnan(merged)]):
            notes[f"column {quoted(sheet.names[index])} keeps rising, but is read as one value for each row"] = None
    check_reach(sheet, steps, int(rows[-1]))

    # A heading such as "w" or "flat_mw" is a name here, and no unit.
    usual = find_unit(replace(sheet, names=[""] * len(sheet.names)), 0)
    units = {}
    for key, index in found.items():
        heading = sheet.names[index]
        stated = sheet.units.get(heading) or (None if heading in wanted[key] else unit_in(heading))
        units[key] = options.unit or stated or usual
    others = [sheet.names[index] for index in rest if any(map(is_number, sheet.sample(index)))]
    return Columns(steps.edges_s, {key: own.values for key, own in read.items()}, units, tuple(others), tuple(notes))


def _match(sheet: Sheet, free: list[int], wanted: Mapping[str, Sequence[str]]) -> dict[str, int]:
    """Exact headings first. A re-saved one may differ in case and signs, or have gained its unit."""
    found: dict[str, int] = {}
    for spelling in (str, names.squash, _without_unit):
        columns: dict[str, list[int]] = {}
        for index in sorted(set(free) - set(found.values())):
            columns.setdefault(spelling(sheet.names[index]), []).append(index)
        for key, headings in wanted.items():
            spelt = dict.fromkeys(heading if spelling is str else names.squash(heading) for heading in headings)
            matches = [] if key in found else [index for own in spelt for index in columns.pop(own, [])]
            if len(matches) > 1:
                problem = f"has several columns for {quoted(key)}: {listed(sheet.names[i] for i in matches)}"
                raise sheet.error(None, problem, "keep one, with the net value")
            if matches:
                found[key] = matches[0]
    for key, index in found.items():
        # A heading that stands twice has been given its column's number.
        if any(sheet.names[i] == f"{sheet.names[index]} {i + 1}" and i not in found.values() for i in free):
            raise sheet.error(None, f"has several columns for {quoted(key)}", "keep one, with the net value")
    return {key: found[key] for key in wanted if key in found}


def _without_unit(heading: str) -> str:
    words = names.words(names.before_brackets(heading).replace("Wh", "wh"))
    return "".join(words[:-1] if len(words) > 1 and unit_in(words[-1]) else words)
