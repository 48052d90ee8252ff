"""Reads a series from plain CSV: an ISO time, then values."""

import csv
import math
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.clock import HOUR_S
from controller.series.model import Steps
from drivers.errors import InputError
from drivers.tomlfile import decode, read_bytes, suggest

MAX_BYTES = 100_000_000


def read_series(path: Path, column: str | None, zone: ZoneInfo) -> Steps:
    """Each value holds until the next row, and the last for as long as the one before it."""
    reader = csv.reader(decode(read_bytes(path, MAX_BYTES)).splitlines())
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if any(row)]
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}; save it as plain CSV") from None
    header = rows.pop(0)[1] if rows and not rows[0][1][0][:1].isdigit() else []
    if column is not None and column not in header:
        raise InputError(f'{path}: has no column "{column}"; {suggest(column, header)}')
    if column is None and len(header) > 2:
        raise InputError(f"{path}: has several value columns; set `column` to one of: {', '.join(header[1:])}")
    index = 1 if column is None else header.index(column)
    points: dict[float, float] = {}
    for line, row in rows:
        try:
            at_s, value = _instant(row[0], zone), float(row[index] or "nan")
            if math.isinf(value) or len(row) != max(len(header), 2):
                raise ValueError("the row does not fit the header")
            if at_s in points:
                raise ValueError("this time stands twice")
        except (ValueError, IndexError, OverflowError) as error:
            raise InputError(f"{path}: line {line}: {error}; write 2026-01-31T13:00+02:00,0.25") from None
        points[at_s] = value
    if all(math.isnan(value) for value in points.values()):
        raise InputError(f"{path}: holds no values; write rows such as 2026-01-31T13:00+02:00,0.25")
    starts_s = sorted(points)
    last_step_s = starts_s[-1] - starts_s[-2] if len(starts_s) > 1 else HOUR_S
    return Steps(np.array([*starts_s, starts_s[-1] + last_step_s]), np.array([points[s] for s in starts_s]))


def _instant(text: str, zone: ZoneInfo) -> float:
    stamp = datetime.fromisoformat(text)
    if stamp.tzinfo is None:
        stamp = stamp.replace(tzinfo=zone)
        if stamp.utcoffset() != stamp.replace(fold=1).utcoffset():
            raise ValueError(f"the clocks change at {text}, so it needs an offset")
    return stamp.timestamp()
