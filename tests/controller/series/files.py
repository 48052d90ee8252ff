"""Reads small files written inside a test."""

import math
from datetime import UTC, datetime

import pytest

from controller.series.reader import parse_series
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError


def read(content, zone=None, **options):
    content = content.encode() if isinstance(content, str) else content
    return parse_series(content, "file.csv", ReadOptions(**options), zone)


def refusal(content, zone=None, **options):
    with pytest.raises(InputError) as caught:
        read(content, zone, **options)
    assert str(caught.value).startswith("file.csv: ")
    return str(caught.value)


def spans(recording):
    """Each interval with a value, as its start in UTC, its minutes and its value."""
    edges_s, values = recording.steps.edges_s.tolist(), recording.steps.values.tolist()
    return [
        (f"{datetime.fromtimestamp(start_s, UTC):%Y-%m-%d %H:%M}", (end_s - start_s) / 60, value)
        for start_s, end_s, value in zip(edges_s[:-1], edges_s[1:], values, strict=True)
        if not math.isnan(value)
    ]


def values(recording):
    return [value for _, _, value in spans(recording)]


def minutes(recording):
    return [length for _, length, _ in spans(recording)]


def rows_at(offsets_minutes, cells=None, header="time,value"):
    """CSV with a row at each of so many minutes after 2026-01-13 00:00 UTC."""
    cells = cells or [1] * len(offsets_minutes)
    stamps = (datetime.fromtimestamp(1768262400 + 60 * offset, UTC).isoformat() for offset in offsets_minutes)
    return "\n".join([header, *(f"{stamp},{cell}" for stamp, cell in zip(stamps, cells, strict=True))])


def workbook(**sheets):
    from io import BytesIO

    from openpyxl import Workbook

    book, content = Workbook(), BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content)
    return content.getvalue()


def market_series(points, *, step="PT60M", end="2026-01-13T04:00Z", curve="A03", extra=""):
    body = "".join(f"<Point><position>{at}</position><price.amount>{p}</price.amount></Point>\n" for at, p in points)
    return (
        f"<TimeSeries>{extra}<currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>\n"
        f"<Period><timeInterval><start>2026-01-13T00:00Z</start><end>{end}</end></timeInterval>"
        f"<resolution>{step}</resolution>\n{body}</Period></TimeSeries>"
    )


def market_document(*series):
    return f'<Publication_MarketDocument xmlns="urn:example">{"".join(series)}</Publication_MarketDocument>'
