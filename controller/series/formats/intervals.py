"""Gives each row its interval. A missing row is a gap, and a lasting change of step is a change of step."""

import re

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import DAY_S, HOUR_S
from controller.series.formats import names
from controller.series.formats.numbers import is_number
from controller.series.formats.sheet import Sheet, option
from controller.series.formats.values import several_series
from controller.series.model import Steps

_DURATION = re.compile(r"P(?:(\d{1,4})W)?(?:(\d{1,4})D)?(?:T(?:(\d{1,4})H)?(?:(\d{1,5})M)?(?:(\d{1,6})S)?)?")
_LASTING_ROWS = 8
_INSTANT_S = 1e-3
_GRID_S = 300  # the steps of meters and markets are multiples of five minutes


def duration_s(text: str) -> float | None:
    """The seconds in an ISO 8601 duration such as PT15M."""
    match = _DURATION.fullmatch(text)
    sizes_s = (7 * DAY_S, DAY_S, HOUR_S, 60, 1)
    return sum(int(n or 0) * size_s for n, size_s in zip(match.groups(), sizes_s, strict=True)) if match else None


def stated_lengths(sheet: Sheet) -> Array | None:
    """Each row's length, where a column such as "Resolution" gives them all. A day's length depends on the clocks."""
    for cells in sheet.columns:
        if duration_s(cells[0]):
            lengths_s = {text: duration_s(text) or 0.0 for text in set(cells)}
            if all(0 < length_s < DAY_S for length_s in lengths_s.values()):
                return np.array([lengths_s[text] for text in cells], dtype=float)
    return None


def merge_duplicates(
    sheet: Sheet, at_s: Array, values: Array, value_column: int, keep: str | None
) -> tuple[Index, Array]:
    """One row for each time, oldest first, and their values."""
    rows = np.flatnonzero(~np.isnan(at_s))
    rows = rows[np.lexsort((np.isnan(values[rows]), at_s[rows]))]  # stable, with a time's blanks last
    is_first = np.append(True, np.diff(at_s[rows]) > 0)
    firsts, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    ordered = values[rows]
    if is_first.all():
        return rows, ordered
    is_known = ~np.isnan(ordered)
    differs = is_known & (ordered != ordered[firsts][group])
    # A logger that reads every few seconds now and then reads twice within one tick of its clock.
    is_logger = differs.mean() < 0.01 and len(firsts) > 1 and np.median(np.diff(at_s[rows[firsts]])) < 60
    if differs.any() and keep is None and not is_logger:
        at = int(differs.argmax())
        raise _conflict(sheet, int(rows[firsts[group[at]]]), int(rows[at]), value_column, "has the same time as")
    counts = np.add.reduceat(is_known.astype(int), firsts)
    chosen = firsts + np.maximum(counts - 1, 0) if keep == "last" else firsts
    merged = ordered[chosen]
    if keep in (None, "mean"):
        mixed = np.unique(group[differs])
        merged[mixed] = np.add.reduceat(np.nan_to_num(ordered), firsts)[mixed] / counts[mixed]
    line = sheet.lines[rows[int(np.argmin(is_first))]]
    outcome = f"the {keep or 'mean'} of each is read" if differs.any() else "each is read once"
    sheet.notes.append(f"{len(rows) - len(firsts)} rows repeat a time, as at {sheet.place} {line}; {outcome}")
    return rows[chosen], merged


def _conflict(sheet: Sheet, earlier: int, row: int, value_column: int, relation: str) -> Exception:
    """The error for two rows that claim the same time. It names a column that tells them apart, if there is one."""
    distinguishing = [
        index
        for index, (name, cells) in enumerate(zip(sheet.names, sheet.columns, strict=True))
        if index != value_column
        and cells[earlier] != cells[row]
        and (names.is_label(name) or name == "series" or not (is_number(cells[row]) or names.is_time(name)))
    ]
    if distinguishing:
        return several_series(sheet, row, min(distinguishing, key=lambda index: len(set(sheet.columns[index]))))
    advice = f"remove one, or say which counts with {option('duplicates', 'first|last|mean')}"
    if relation == "overlaps":
        advice = f"remove one, or check {option('step_minutes', 'N')}"
    return sheet.error(row, f"{relation} {sheet.place} {sheet.lines[earlier]}", advice)


def infer_lengths(at_s: Array, *, holds: bool) -> Array:
    """How long each row lasts, from the times of at least two rows. A value that `holds` lasts until the next."""
    spaces_s = np.round(np.diff(at_s), 3).clip(_INSTANT_S)
    typical_s = float(np.sort(spaces_s)[(len(spaces_s) - 1) // 2])
    if holds:
        return np.append(spaces_s, typical_s)
    sizes_s, counts = np.unique(spaces_s, return_counts=True)
    repeats = np.diff(spaces_s) == 0
    is_on_grid = (spaces_s % sizes_s[counts.argmax()] == 0) | np.append(repeats, False) | np.append(False, repeats)
    if sizes_s[0] >= DAY_S - HOUR_S:
        # Days differ by an hour, and months by three days.
        slack_s = 2 * HOUR_S + (3 * DAY_S if sizes_s[0] > 27 * DAY_S else 0)
        step_s = max(round(sizes_s[0] / DAY_S), 1) * DAY_S
        return np.append(np.where(spaces_s <= sizes_s[0] + slack_s, spaces_s, step_s), step_s)
    if is_on_grid.mean() >= 0.9 or np.all(spaces_s % _GRID_S == 0):
        lengths_s = _regular_lengths(spaces_s)
        return np.append(lengths_s, lengths_s[-1])
    # A logger's times jitter. A space counts as a gap at 1.5 typical steps if they are steady, and else at 10.
    is_steady = np.mean(np.abs(spaces_s / typical_s - 1) < 0.2) >= 0.7
    return np.append(np.where(spaces_s > typical_s * (1.5 if is_steady else 10), typical_s, spaces_s), typical_s)


def _regular_lengths(spaces_s: Array) -> Array:
    firsts = np.flatnonzero(np.append(True, np.diff(spaces_s) != 0))
    runs_s, counts = spaces_s[firsts], np.diff(np.append(firsts, len(spaces_s)))
    finer_before = np.minimum.accumulate(runs_s) < runs_s
    finer_after = np.minimum.accumulate(runs_s[::-1])[::-1] < runs_s
    # A few wide spaces amid finer ones are missing rows. At either end of the file, fewer make a step.
    needed = np.where(runs_s == HOUR_S, 2, 3)
    needed[finer_before & finer_after] = _LASTING_ROWS
    needed[~finer_before & ~finer_after] = 2
    is_step = (counts >= needed) & (runs_s <= DAY_S)
    if not is_step.any():
        return np.full(len(spaces_s), runs_s.min())
    steps = np.flatnonzero(is_step)
    latest = np.searchsorted(steps, np.arange(len(runs_s)), side="right") - 1
    before_s, after_s = (runs_s[steps[np.clip(latest + ahead, 0, len(steps) - 1)]] for ahead in (0, 1))
    lengths_s = np.where(runs_s >= before_s, before_s, np.minimum(runs_s, after_s))
    return np.repeat(lengths_s, counts)


def build_steps(sheet: Sheet, rows: Index, start_s: Array, end_s: Array, values: Array, value_column: int) -> Steps:
    """Joins intervals into steps, with NaN in the gaps. `rows` says where in the sheet each came from."""
    if (end_s <= start_s).any():
        row = int(rows[(end_s <= start_s).argmax()])
        raise sheet.error(row, "does not end after its start", f"mend it, or see {option('time_column', 'NAME')}")
    # Some write the last second or minute of an interval as its end.
    lengths_s = end_s - start_s
    short_s = np.round(-lengths_s % _GRID_S, 3)
    if np.all(np.isin(short_s, (_INSTANT_S, 1, 60)) & (lengths_s > 240)) and not np.any(start_s % _GRID_S):
        end_s = np.round(end_s + short_s)
    free_s = start_s[1:] - end_s[:-1]
    if (free_s < -_INSTANT_S).any():
        at = int((free_s < -_INSTANT_S).argmax())
        raise _conflict(sheet, int(rows[at]), int(rows[at + 1]), value_column, "overlaps")
    gaps = np.flatnonzero(free_s > _INSTANT_S) + 1
    edges_s = np.append(np.insert(start_s, gaps, end_s[gaps - 1]), end_s[-1])
    return Steps(edges_s, np.insert(values, gaps, np.nan))
