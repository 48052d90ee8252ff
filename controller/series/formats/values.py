"""Picks the column of values, and the rows that belong to one series."""

from collections.abc import Iterable

import numpy as np

from controller.domain.arrays import Array
from controller.series.formats import names
from controller.series.formats.numbers import is_number, read_numbers
from controller.series.formats.sheet import Sheet, listed, option, quoted
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError

_COLUMN = option("column", "NAME")
_CALENDAR = {"year", "month", "day", "hour", "minute", "quarter"}


def select_rows(sheet: Sheet, options: ReadOptions) -> tuple[Sheet, str | None]:
    """The rows of one series, and the column asked for. That may instead name an entity, an area or a direction."""
    sheet, wanted = sheet.where(options.where), options.column
    if wanted is not None and sheet.find(wanted) is None:
        for name, cells in zip(sheet.names, sheet.columns, strict=True):
            if (names.is_entity(name) or name == "list") and wanted in cells:
                sheet, wanted = sheet.where({name: wanted}), None
                break
    for index, (name, cells) in enumerate(zip(sheet.names, sheet.columns, strict=True)):
        # A column called "meter" or "sensor" may hold the readings themselves.
        if names.is_entity(name) and not _is_numeric(sheet, index):
            first = next(filter(None, cells), "")
            row = next((row for row, cell in enumerate(cells) if cell and cell != first), None)
            if row is not None:
                raise several_series(sheet, row, index)
    return sheet, wanted


def several_series(sheet: Sheet, row: int, column: int) -> InputError:
    """The error for a file that mixes series, which `column` tells apart."""
    name, texts = sheet.names[column], listed(dict.fromkeys(sheet.columns[column]))
    advice = f"keep one with {option('where', quoted(f'{name}={sheet.columns[column][0]}'))}"
    return sheet.error(row, f"holds several series, told apart by {quoted(name)}: {texts}", advice)


def choose_value_column(sheet: Sheet, wanted: str | None, time_indices: set[int]) -> int:
    if (name := wanted or sheet.main) is not None:
        return sheet.index(name, _COLUMN)
    others = [index for index in range(len(sheet.names)) if index not in time_indices]
    numeric = [index for index in others if _is_numeric(sheet, index)]
    numeric = numeric or [index for index in others if any(map(is_number, sheet.sample(index)))]
    candidates = [index for index in numeric if not _is_label(sheet, index)]
    if not candidates and all(map(sheet.sample, others)):
        candidates = numeric  # but a label never stands in for a column that is empty
    if not candidates:
        raise sheet.error(0, "holds no values beside its times", f"export it again, or name them with {_COLUMN}")
    if len(candidates) > 1:
        advice = f"set {_COLUMN} to one of: {listed(sheet.names[index] for index in candidates)}"
        raise sheet.error(None, "has several columns of values", advice)
    return candidates[0]


def read_values(sheet: Sheet, column: int, decimal: str | None) -> Array:
    """A column's numbers, with NaN also where a column of quality marks one as missing."""
    values = read_numbers(sheet, column, decimal)
    values[missing_rows(sheet, range(len(sheet.names)))] = np.nan
    if np.isnan(values).all():
        problem = f"column {quoted(sheet.names[column])} holds no values"
        raise sheet.error(0, problem, f"export it again, or choose another with {_COLUMN}")
    return values


def missing_rows(sheet: Sheet, columns: Iterable[int]) -> list[int]:
    """The rows in which one of these columns grades the value, usually 0, as "missing"."""
    labels = (sheet.columns[index] for index in columns if names.is_label(sheet.names[index]))
    return [row for cells in labels for row, cell in enumerate(cells) if cell.lower() == "missing"]


def _is_numeric(sheet: Sheet, column: int) -> bool:
    cells = sheet.sample(column)
    return bool(cells) and 2 * sum(map(is_number, cells)) >= len(cells)


def _is_label(sheet: Sheet, column: int) -> bool:
    """Numbers that are no measurement: a code, a meter's id, or the row numbers that pandas writes."""
    name, cells = sheet.names[column], sheet.sample(column)
    if names.is_label(name) or names.squash(name) in _CALENDAR:
        return True
    if len(set(cells)) == 1 and cells[0].isdigit() and len(cells[0]) >= 8:
        return True
    counts = (list(map(str, range(first, first + len(cells)))) for first in (0, 1))
    return name in ("column 1", "index", "#") and cells in counts
