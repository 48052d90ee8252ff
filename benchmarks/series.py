"""The series reader: the time for a year of quarter-hours, and how time and memory grow up to its size limit.

    python -m benchmarks.series

Each file is read in a new process, so that the growth of its peak memory is the reader's. Times are processor time.
"""

import json
import random
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from zoneinfo import ZoneInfo

from benchmarks.figures import Figure, report
from controller.series.reader import MAX_BYTES, read_series
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError

ZONE = ZoneInfo("Europe/Berlin")
OPTIONS = ReadOptions()
QUARTER = timedelta(minutes=15)
YEAR_ROWS = 35040
CSV_ROW_BYTES = 26


def readings(count: int) -> Iterator[tuple[datetime, float]]:
    chance, start = random.Random(1), datetime(2026, 1, 1, tzinfo=UTC)
    return ((start + row * QUARTER, chance.uniform(0, 9)) for row in range(count))


def write_csv(path: Path, count: int) -> None:
    """Local times without an offset and decimal commas, which is the most work."""
    with path.open("w") as file:
        file.write("Zeit;kWh\n")
        for at, value in readings(count):
            file.write(f"{at.astimezone(ZONE):%d.%m.%Y %H:%M};" + f"{value:.6f}\n".replace(".", ","))


def write_json(path: Path, count: int) -> None:
    rows = [{"start": at.isoformat(), "end": (at + QUARTER).isoformat(), "value": v} for at, v in readings(count)]
    path.write_text(json.dumps({"intervals": rows}))


def write_xml(path: Path, count: int) -> None:
    rows = list(readings(count))
    points = (
        f"<Point><position>{position}</position><price.amount>{value:.2f}</price.amount></Point>"
        for position, (_, value) in enumerate(rows, start=1)
    )
    span = f"<start>{rows[0][0].isoformat()}</start><end>{(rows[-1][0] + QUARTER).isoformat()}</end>"
    period = f"<timeInterval>{span}</timeInterval><resolution>PT15M</resolution>{''.join(points)}"
    path.write_text(f"<Document><TimeSeries><Period>{period}</Period></TimeSeries></Document>")


def write_xlsx(path: Path, count: int) -> None:
    from openpyxl import Workbook

    book = Workbook(write_only=True)
    page = book.create_sheet()
    for at, value in readings(count):
        page.append([at.astimezone(ZONE).replace(tzinfo=None), value])
    book.save(path)


def peak_mb() -> float:
    """From /proc, since getrusage starts a child at its parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def read_cost(path: Path) -> tuple[float, float]:
    """Seconds and megabytes."""
    before_mb, began_s = peak_mb(), time.process_time()
    read_series(path, OPTIONS, ZONE)
    return time.process_time() - began_s, peak_mb() - before_mb


def cost(path: Path, write: Callable[[Path, int], None], count: int) -> tuple[float, float]:
    write(path, count)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(read_cost, path).result()


def refusal_ms(path: Path) -> float:
    with path.open("wb") as file:
        file.truncate(100 * MAX_BYTES)
    began_s = time.process_time()
    with suppress(InputError):
        read_series(path, OPTIONS, ZONE)
    return 1000 * (time.process_time() - began_s)


def main() -> int:
    figures = []
    formats = (("CSV", write_csv, 2), ("JSON", write_json, 2), ("XML", write_xml, 2), ("xlsx", write_xlsx, 10))
    with TemporaryDirectory() as folder:
        path = Path(folder) / "series"
        for name, write, at_most_s in formats:
            seconds, megabytes = cost(path, write, YEAR_ROWS)
            figures.append(Figure(f"a year of quarter-hours, {name}", seconds, "s", at_most=at_most_s))
            figures.append(Figure("  its memory", megabytes, "MB"))
        full_rows = MAX_BYTES // CSV_ROW_BYTES - 1
        (tenth_s, tenth_mb), (full_s, full_mb) = (cost(path, write_csv, full_rows // share) for share in (10, 1))
        figures += [
            Figure(f"CSV at the limit, {full_rows:,} rows", full_s, "s"),
            Figure("  its memory", full_mb, "MB"),
            Figure("  time, against a tenth of the rows", full_s / tenth_s, "×", at_most=15),
            Figure("  memory, against a tenth of the rows", full_mb / tenth_mb, "×", at_most=15),
            Figure("refusing a file beyond the limit", refusal_ms(path), "ms", at_most=10),
        ]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
