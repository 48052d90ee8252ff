"""Reads a sheet of an xlsx workbook."""

import io
import warnings
from datetime import datetime, time, timedelta

from controller.series.formats.frame import find_key, frame
from controller.series.formats.sheet import Row, Sheet, check_size, listed, native, option, quoted
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError

_HALF_SECOND = timedelta(seconds=0.5)


def read_workbook(content: bytes, source: str, options: ReadOptions) -> Sheet:
    """The sheet that `options` names, or the one that holds a series."""
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which are not read
            tables = _tables(content, source, options.sheet)
    except InputError:
        raise
    except Exception as error:  # noqa: BLE001 (openpyxl lets out whatever a damaged part happens to raise)
        raise InputError(f"{source}: is a damaged workbook ({quoted(str(error))}); save it again") from None
    keys = {title: find_key(rows) for title, (rows, _) in tables.items()}
    counts = {title: key.rows for title, key in keys.items() if key}
    # A sheet of notes may hold a date or two.
    titles = [title for title, count in counts.items() if count > 3 or count == max(counts.values())]
    if len(titles) > 1:
        raise InputError(f"{source}: has several sheets; set {option('sheet', 'NAME')} to one of: {listed(titles)}")
    title = titles[0] if titles else next(iter(tables))
    return frame(source, f"xlsx, sheet {quoted(title)}", *tables[title], has_times=options.start is None, place="row")


def _tables(content: bytes, source: str, wanted: str | None) -> dict[str, tuple[list[Row], list[int]]]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=True, keep_links=False)
    pages = [page for page in book.worksheets if wanted is None or page.title.casefold() == wanted.casefold()]
    if not pages:
        advice = f"set {option('sheet', 'NAME')} to one of: {listed(book.sheetnames)}"
        raise InputError(f"{source}: has no sheet {quoted(wanted or '')}; {advice}")
    tables = {}
    count = width = 0
    for page in pages:
        page.reset_dimensions()  # some exports declare a wrong size
        rows, lines = [], []
        for line, cells in enumerate(page.iter_rows(values_only=True), start=1):
            count += 1
            width = max(width, len(cells))
            check_size(source, count, width)
            if any(row := tuple(map(_text, cells))):
                rows.append(row)
                lines.append(line)
        longest = max(map(len, rows), default=0)  # a workbook leaves out the empty cells at a row's end
        tables[page.title] = [row + ("",) * (longest - len(row)) for row in rows], lines
    return tables


def _text(cell: object) -> str:
    # Times are stored as fractions of a day, which drift by milliseconds when a column is filled down.
    match cell:
        case None:
            return ""
        case float():
            return native(cell)
        case datetime() if cell.year > 1900:
            return (cell + _HALF_SECOND).isoformat(" ", "seconds")
        case datetime():
            return "24:00"  # a whole day in a column of times
        case time():
            return _text(timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second + cell.microsecond / 1e6))
        case timedelta():
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell).strip()
