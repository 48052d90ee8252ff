"""A study in the terminal, as a page and as CSV."""

from pathlib import Path

from controller.cli.common import print_table
from controller.reports.html import Section, write_page
from controller.reports.terminal import say
from simulators.replay.records import write_records
from simulators.studies.base import Study


def show(study: Study) -> None:
    say(study.title, style="bold")
    for section in study.sections:
        if section.rows:
            say(f"\n{section.title}", style="bold")
            print_table(section.rows)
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
    write_records(path, records)
