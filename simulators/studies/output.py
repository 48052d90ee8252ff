"""A study in the terminal, as a page and as CSV."""

import csv
import io
from pathlib import Path

from controller.reports.html import Section, write_page, write_text
from controller.reports.terminal import console, say, table
from simulators.studies.base import Study


def show(study: Study) -> None:
    say(study.title, style="bold")
    for section in study.sections:
        if section.rows:
            say(f"\n{section.title}", style="bold")
            grid = table(*section.rows[0])
            for row in section.rows[1:]:
                grid.add_row(*row)
            console().print(grid)
            for note in section.notes:
                say(note)
    say(f"\n{study.lead}", style="bold")
    for note in study.notes:
        say(note)


def write_html(study: Study, path: Path) -> None:
    notes = [Section("Inputs and limits", notes=study.notes)] if study.notes else []
    write_page(path, study.title, study.lead, [*study.sections, *notes])


def write_csv(study: Study, path: Path) -> None:
    records = study.records or [
        {"table": section.title, "row": row[0], "column": column, "value": value}
        for section in study.sections
        for row in section.rows[1:]
        for column, value in zip(section.rows[0][1:], row[1:], strict=False)
    ]
    writer = csv.DictWriter(text := io.StringIO(), list({key: None for record in records for key in record}))
    writer.writeheader()
    writer.writerows(records)
    write_text(path, text.getvalue())
