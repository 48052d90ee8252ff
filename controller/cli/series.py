"""`gridkeel series`: shows how a file is read."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.cli.common import JsonFlag, option, print_json, print_table
from controller.domain.clock import DAY_S, HOUR_S
from controller.reports.terminal import say
from drivers.common.errors import InputError

if TYPE_CHECKING:
    from controller.domain.arrays import Array
    from controller.series.reader import Recording
    from controller.site.read_options import ReadOptions

_SHOWN = 5


def series(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, xlsx, JSON or ENTSO-E XML.", show_default=False)],
    column: Annotated[str | None, option("NAME", "The column of values.")] = None,
    timezone: Annotated[str | None, option("TZ", "The zone of times without an offset.")] = None,
    unit: Annotated[str | None, option("TEXT", "The unit, such as kWh or EUR/MWh.")] = None,
    time_column: Annotated[str | None, option("NAME", "The column of times.")] = None,
    date_order: Annotated[str | None, option("dmy|mdy|ymd", "How to read 01/02/2026.")] = None,
    decimal: Annotated[str | None, option(".|,", "The decimal mark, for numbers such as 1,234.")] = None,
    stamps: Annotated[str | None, option("start|end", "Which end of its interval a time marks.")] = None,
    counter: Annotated[bool | None, typer.Option(help="Whether the values are cumulative readings.")] = None,
    step_minutes: Annotated[float | None, option("N", "How long each row lasts.")] = None,
    start: Annotated[str | None, option("TIME", "The time of the first row, in a file without times.")] = None,
    where: Annotated[list[str] | None, option("COLUMN=TEXT", "Keep only such rows. May be repeated.")] = None,
    duplicates: Annotated[str | None, option("first|last|mean", "Which value counts when a time repeats.")] = None,
    sheet: Annotated[str | None, option("NAME", "The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, option("NAME", "A code page other than Windows-1252, such as cp1250.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Show how a file of prices, readings or forecasts is read."""
    from controller.series.reader import read_series

    options = options_of(
        where or [],
        column=column,
        timezone=timezone,
        unit=unit,
        time_column=time_column,
        date_order=date_order,
        decimal=decimal,
        stamps=stamps,
        counter=counter,
        step_minutes=step_minutes,
        start=start,
        duplicates=duplicates,
        sheet=sheet,
        encoding=encoding,
    )
    document = _document(read_series(file, options, None))
    if as_json:
        print_json(document)
    else:
        _show(file, document)


def options_of(where: list[str], **flags: object) -> "ReadOptions":
    """The reader's options from a command's flags. An InputError names the flag."""
    from pydantic import ValidationError

    from controller.site.read_options import ReadOptions
    from drivers.common.tomlfile import explain

    if wrong := next((text for text in where if "=" not in text), None):
        raise InputError(f'--where: "{wrong}" names no column; write COLUMN=TEXT, such as PriceArea=DK2')
    keys = {**flags, "where": dict(text.partition("=")[::2] for text in where)}
    try:
        return ReadOptions.model_validate(keys)
    except ValidationError as error:
        key, _, problem = explain(error, keys)[0].partition(":")
        raise InputError(f"--{key.replace('_', '-')}:{problem}") from None


def _rfc3339(edges_s: "Array") -> list[str]:
    import numpy as np

    instants = np.round(edges_s * 1000).astype("datetime64[ms]")
    return [text.removesuffix(".000") + "+00:00" for text in np.datetime_as_string(instants).tolist()]


def _document(recording: "Recording") -> dict[str, Any]:
    import numpy as np

    edges, values = _rfc3339(recording.steps.edges_s), recording.steps.values
    is_known = ~np.isnan(values)
    lengths_s = np.round(np.diff(recording.steps.edges_s), 3)[is_known]
    steps_s, counts = np.unique(lengths_s, return_counts=True)
    gaps = np.flatnonzero(np.diff(np.concatenate(([True], is_known, [True])))).reshape(-1, 2).tolist()
    known = zip(np.flatnonzero(is_known).tolist(), values[is_known].tolist(), strict=True)
    return {
        "unit": recording.unit,
        "layout": recording.layout,
        "zone": recording.zone,
        "column": recording.column,
        "time_column": recording.time_column,
        "stamps": "end" if recording.marks_end else "start",
        "rows": recording.rows,
        "counter": recording.counter and asdict(recording.counter),
        "steps_s": steps_s[np.argsort(-counts, kind="stable")].tolist(),
        "gaps": [{"start": edges[first], "end": edges[last]} for first, last in gaps],
        "notes": recording.notes,
        "intervals": [{"start": edges[at], "end": edges[at + 1], "value": value} for at, value in known],
    }


def _length(seconds: float) -> str:
    for size_s, unit in ((DAY_S, "d"), (HOUR_S, "h"), (60, "min")):
        if seconds % size_s == 0:
            return f"{seconds / size_s:g} {unit}"
    return f"{seconds:g} s"


def _some(texts: list[str]) -> str:
    return ", ".join(texts[:_SHOWN]) + (f" and {len(texts) - _SHOWN} more" if len(texts) > _SHOWN else "")


def _show(file: Path, document: dict[str, Any]) -> None:
    intervals, counter = document["intervals"], document["counter"]
    values = [interval["value"] for interval in intervals]
    marks = "each reading" if counter else f"each interval's {document['stamps']}"
    facts = {
        "layout": f"{document['layout']}, {document['rows']} rows",
        "time": f"{document['time_column'] or 'counted from the start'} ({marks})",
        "zone": document["zone"],
        "column": document["column"],
        "unit": document["unit"] or "not shown; unless `unit` is set, a site takes it as kW, per kWh, °C or Hz",
        "counter": counter
        and f"{counter['readings']} readings, from {counter['first']:.10g} to {counter['last']:.10g}",
        "step": _some([_length(step_s) for step_s in document["steps_s"]]),
        "span": f"{intervals[0]['start']} to {intervals[-1]['end']}",
        "gaps": _some([f"{gap['start']} to {gap['end']}" for gap in document["gaps"]]) or "none",
        "values": f"{len(values)}, from {min(values):.10g} to {max(values):.10g}",
        "sum": f"{sum(values):.10g}",
        "mean": f"{sum(values) / len(values):.6g}",
    }
    say(str(file), style="bold")
    for name, fact in facts.items():
        if fact:
            say(f"  {name:8} {fact}")
    for note in document["notes"]:
        say(f"  {'note':8} {note}", style="yellow")
    rows = [(interval["start"], interval["end"], f"{interval['value']:.10g}") for interval in intervals[:_SHOWN]]
    print_table([("start", "end", "value"), *rows], text_columns=2)
