"""The CSV files of replays and studies."""

import csv
import io
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.reports.html import write_text
from simulators.replay.period import local_times


def slot_records(edges_s: Array, zone: ZoneInfo, columns: Mapping[str, Array]) -> Iterator[dict[str, object]]:
    """A record for each quarter-hour: its local start, and each column's value. NaN is left blank."""
    rows = np.column_stack(list(columns.values())).round(6).tolist()
    for start, values in zip(local_times(edges_s[:-1], zone), rows, strict=True):
        cells = ("" if math.isnan(value) else value for value in values)
        yield {"start": start.isoformat(), **dict(zip(columns, cells, strict=True))}


def write_records(path: Path, records: Sequence[Mapping[str, object]]) -> None:
    """Writes a CSV file with a column for every key, in the order in which the keys first appear."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for record in records for key in record)))
    writer.writeheader()
    writer.writerows(records)
    write_text(path, text.getvalue())
