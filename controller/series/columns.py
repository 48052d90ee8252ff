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
from controller.series.reader import check_reach, spans_of
from controller.site.read_options import ReadOptions
from drivers.common.tomlfile import read_bytes


@dataclass(frozen=True)
class Columns:
    edges_s: Array
    values: Mapping[str, Array]
    """Of those that were found: in the file's own unit, with NaN for a gap."""
    units: Mapping[str, str | None]
    others: tuple[str, ...]
    """The columns of numbers that nobody asked for."""
    notes: tuple[str, ...]


def read_columns(path: Path, wanted: Mapping[str, Sequence[str]], options: ReadOptions, zone: ZoneInfo) -> Columns:
    """`wanted` gives the headings that each series may stand under. Raises InputError."""
    sheet = lift_units(read_sheet(read_bytes(path, MAX_BYTES), str(path), options)).where(options.where)
    timing = find_time_columns(sheet, options.time_column)
    timed_by = choose_time_columns(sheet, timing, options.time_column)
    free = sorted(set(range(len(sheet.names))) - {index for column in timing for index in column.indices})
    found = _match(sheet, free, wanted)
    if not found:
        headings = listed(own[0] for own in wanted.values())
        raise sheet.fault(None, f"has none of the columns {headings}", "head each column of values with one of them")
    rest = [index for index in free if index not in found.values()]
    values = np.array([read_numbers(sheet, index, options.decimal) for index in found.values()])
    for index in rest:
        if names.is_label(sheet.names[index]):
            values[:, [cell.lower() == "missing" for cell in sheet.columns[index]]] = np.nan
    times = read_times(sheet, timed_by, np.isnan(values).all(axis=0), options, zone)

    read, spans_s, notes = {}, None, dict.fromkeys(sheet.notes)
    for (key, index), own in zip(found.items(), values, strict=True):
        aside = replace(sheet, notes=[])  # what is said of the rows is said once
        rows, merged = intervals.merge_duplicates(aside, times.at_s, own, index, options.duplicates)
        if spans_s is None:
            spans_s, notes = spans_of(aside, rows, times, options, holds=False), notes | dict.fromkeys(aside.notes)
        read[key] = steps = intervals.build_steps(sheet, rows, *spans_s, merged, index)
        if len(known := merged[~np.isnan(merged)]) > 8 and counter.climbs(known):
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
                raise sheet.fault(None, problem, "keep one, with the net value")
            found |= dict.fromkeys([key] * len(matches), *matches)
    for key, index in found.items():
        # A heading that stands twice has been given its column's number.
        twins = (i for i in free if sheet.names[i] == f"{sheet.names[index]} {i + 1}" and i not in found.values())
        if next(twins, None) is not None:
            raise sheet.fault(None, f"has several columns for {quoted(key)}", "keep one, with the net value")
    return {key: found[key] for key in wanted if key in found}


def _without_unit(heading: str) -> str:
    words = names.words(heading.replace("[", "(").split("(")[0].replace("Wh", "wh"))
    return "".join(words[:-1] if len(words) > 1 and unit_in(words[-1]) else words)
