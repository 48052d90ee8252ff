"""Where a report goes: the terminal and files."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from controller.reports.delivery import tables
from controller.reports.delivery.build import Report
from controller.reports.delivery.page import write_html
from controller.reports.delivery.spreadsheet import csv_text
from controller.reports.html import Section, write_text
from controller.reports.terminal import console, say, table
from drivers.common.errors import InputError

_WIDEST = 160


def check_files(html: Path | None, csv: Path | None, inputs: Iterable[Path], log: Path | None = None) -> None:
    """Raises InputError before the work begins, if an output cannot be written or would replace another file in use."""
    taken = {path.resolve() for path in inputs}
    for flag, path in (("--html", html), ("--csv", csv), ("--log", log)):
        if path is None:
            continue
        if path.resolve() in taken:
            raise InputError(f"{flag}: {path} is read or written by this command already; choose another name")
        taken.add(path.resolve())
        if path.is_dir() or not path.exists():
            write_text(path, "")
            path.unlink()


def write_files(report: Report, html: Path | None, csv: Path | None, first: Sequence[Section] = ()) -> list[Path]:
    if html:
        write_html(report, html, first)
    if csv:
        write_text(csv, csv_text(report.document))
    return [path for path in (html, csv) if path]


def show(report: Report) -> None:
    """The detail comes first, so that the totals stay on the screen."""
    document = report.document
    screen = console()
    width = screen.width
    say(tables.title(document), style="bold")
    mfrr, frequency = tables.mfrr_tables(document), tables.frequency_tables(document)
    # Both tables of totals come last.
    for section in reversed([*mfrr[:1], *frequency[:1], *mfrr[1:], *frequency[1:]]):
        heads = ("\n".join(head.rsplit(" ", 1)) for head in section.rows[0])
        grid = table(*heads, title=section.title, text_columns=section.text_columns)
        for row in section.rows[1:]:
            grid.add_row(*row)
        # A figure that is folded over two lines cannot be read, so a narrow terminal wraps whole rows instead.
        screen.width = max(width, screen.measure(grid, options=screen.options.update_width(_WIDEST)).maximum)
        screen.print(grid)
        for note in section.notes:
            say(f"{note}\n")
    say(tables.lead(document), style="bold")
    for note in tables.notes(document):
        say(note)
