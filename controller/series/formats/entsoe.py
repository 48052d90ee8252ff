"""Reads the time series of an IEC 62325 market document, as ENTSO-E's Transparency Platform gives them."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from xml.parsers import expat

from controller.domain.clock import DAY_S
from controller.series.formats.intervals import duration_s
from controller.series.formats.names import squash
from controller.series.formats.sheet import Sheet, check_size, option, quoted
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError

_SHORT_NAMES = {
    "classificationSequence_AttributeInstanceComponent.position": "sequence",
    "flowDirection.direction": "direction",
    "imbalance_Price.category": "category",
    "mRID": "series",
}
_DIRECTIONS = {"A01": "up", "A02": "down", "A03": "symmetric"}
_MEASURES = {"MAW": "MW", "MWH": "MWh", "KWT": "kW", "KWH": "kWh"}
_MAX_FIELDS = 60

Fields = dict[str, str]


@dataclass
class _Period:
    line: int
    series: Fields
    fields: Fields = field(default_factory=dict)
    points: list[tuple[int, Fields]] = field(default_factory=list)

    @property
    def sequence(self) -> str:
        return self.series.get("sequence", "1")

    @property
    def step_s(self) -> float:
        return duration_s(self.fields.get("resolution", "")) or 0.0


class _Document:
    """Parses the XML, and keeps each leaf's text in the series, period or point that holds them."""

    def __init__(self, text: str, source: str) -> None:
        self.fields: Fields = {}
        self.periods: list[_Period] = []
        self._source = source
        self._open: list[Fields] = [self.fields]
        self._series: Fields = {}
        self._text: list[str] = []
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartDoctypeDeclHandler = self._refuse_doctype
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.CharacterDataHandler = self._text.append
        try:
            self._parser.Parse(text, True)
        except expat.ExpatError as error:
            problem = f"is not valid XML: {expat.ErrorString(error.code)}"
            raise InputError(f"{source}: line {error.lineno}: {problem}; download it again") from None

    def _refuse_doctype(self, *_: object) -> None:
        problem = "has a DOCTYPE, so it is a web page or may hold entities that grow without limit"
        raise InputError(f"{self._source}: line {self._parser.CurrentLineNumber}: {problem}; download the data itself")

    def _start(self, tag: str, _: object) -> None:
        name, line = tag.rpartition(":")[2], self._parser.CurrentLineNumber
        fields = self._open[-1]
        if name.endswith("TimeSeries"):
            fields = self._series = {}
        elif name.endswith("Period"):
            self.periods.append(_Period(line, self._series))
            fields = self.periods[-1].fields
        elif name == "Point" and self.periods:
            fields = {}
            self.periods[-1].points.append((line, fields))
        self._open.append(fields)
        self._text.clear()
        if len(self._open) > _MAX_FIELDS or len(fields) > _MAX_FIELDS:
            raise InputError(f"{self._source}: line {line}: is not a market document; export it as CSV")

    def _end(self, tag: str) -> None:
        name, fields = tag.rpartition(":")[2], self._open.pop()
        if text := "".join(self._text).strip():
            name = _SHORT_NAMES.get(name, name)
            fields[name] = _DIRECTIONS.get(text, text) if name == "direction" else text
        self._text.clear()


def read_market_document(text: str, source: str, options: ReadOptions) -> Sheet:
    """A sheet with a row for each step of each period. Raises InputError."""
    document = _Document(text, source)
    periods = [period for period in document.periods if period.points]
    if not periods:
        reason = f" ({quoted(document.fields['text'])})" if "text" in document.fields else ""
        raise InputError(f"{source}: line 1: is XML without a TimeSeries of points{reason}; download it again")
    notes: list[str] = []
    if not {"sequence", "resolution", "series"} & set(map(squash, options.where)):
        periods = _main_auction(periods, notes)
    spans = [_spans(period, source) for period in periods]
    measured = list(dict.fromkeys(name for period in periods for _, point in period.points for name in point))
    labels = dict.fromkeys(name for period in periods for name in (*period.series, "resolution"))
    names = list(dict.fromkeys(("start", "end", *(name for name in measured if name != "position"), *labels)))
    check_size(source, sum(last - first for *_, points in spans for first, last, _, _ in points), len(names))
    columns: list[list[str]] = [[] for _ in names]
    lines: list[int] = []
    for period, (start_s, step_s, end_s, points) in zip(periods, spans, strict=True):
        shared = period.series | period.fields
        for first, last, line, point in points:
            # The last day of a period ends with it, also when the clocks change in between.
            edges_s = (start_s + index * step_s for index in range(first, last + 1))
            edges = [f"{end_s if end_s - edge_s < step_s / 2 else edge_s:.0f}" for edge_s in edges_s]
            columns[0] += edges[:-1]
            columns[1] += edges[1:]
            for name, column in zip(names[2:], columns[2:], strict=True):
                column += [point.get(name) or shared.get(name, "")] * (last - first)
            lines += [line] * (last - first)
    values = [name for name in measured if name.endswith(".amount")] or [n for n in measured if n == "quantity"]
    units = _units(document.fields | periods[0].series, measured)
    main = values[0] if values else None
    return Sheet(source, "ENTSO-E XML", names, columns, lines, units=units, main=main, notes=notes)


def _main_auction(periods: list[_Period], notes: list[str]) -> list[_Period]:
    """A zone may publish a second auction for the same hours, or one auction in two resolutions."""
    sequences = sorted({period.sequence for period in periods}, key=lambda text: (len(text), text))
    if len(sequences) > 1:
        other = option("where", f"sequence={sequences[1]}")
        notes.append(f"holds {len(sequences)} auctions, of which the first is read; for another, give {other}")
    periods = [period for period in periods if period.sequence == sequences[0]]

    def coverage(period: _Period) -> tuple[str, ...]:
        labels = (text for name, text in sorted(period.series.items()) if name not in ("series", "curveType"))
        return period.fields.get("start", ""), period.fields.get("end", ""), *labels

    finest = {coverage(period): period.step_s for period in sorted(periods, key=lambda period: -period.step_s)}
    kept = [period for period in periods if period.step_s == finest[coverage(period)]]
    if len(kept) < len(periods):
        other = option("where", "resolution=PT60M")
        notes.append(f"holds several resolutions, of which the finest is read; for another, give {other}")
    return kept


def _spans(period: _Period, source: str) -> tuple[float, float, float, list[tuple[int, int, int, Fields]]]:
    """The period's start, step and end, and for each point the steps that it covers and its line."""
    try:
        stamps = [datetime.fromisoformat(period.fields[key]) for key in ("start", "end")]
        start_s, end_s = (stamp.replace(tzinfo=stamp.tzinfo or UTC).timestamp() for stamp in stamps)
        step_s = period.step_s or (end_s - start_s if len(period.points) == 1 else 0.0)
        count = round((end_s - start_s) / step_s)
        if step_s < 1 or count < 1 or (step_s < DAY_S and (end_s - start_s) % step_s):
            raise ValueError
    except (KeyError, ValueError, OverflowError, ZeroDivisionError):
        problem = "the Period lacks a start, an end and a resolution of at most weeks that fit together"
        raise InputError(f"{source}: line {period.line}: {problem}; download it again") from None
    placed: dict[int, tuple[int, Fields]] = {}
    for line, point in period.points:
        text = point.get("position", "")
        index = int(text) - 1 if text.isdecimal() and len(text) < 10 else -1
        if not 0 <= index < count or index in placed:
            problem = f"position {quoted(text)} stands twice, or is not among the Period's {count}"
            raise InputError(f"{source}: line {line}: {problem}; download it again")
        placed[index] = line, point
    firsts = sorted(placed)
    # Curve type A03 omits a point that repeats the one before it. In any other, an omitted point is a gap.
    lasts = [*firsts[1:], count] if period.series.get("curveType") == "A03" else [first + 1 for first in firsts]
    return start_s, step_s, end_s, [(first, last, *placed[first]) for first, last in zip(firsts, lasts, strict=True)]


def _units(fields: Fields, measured: list[str]) -> dict[str, str]:
    stated = {squash(name): _MEASURES.get(text.upper(), text) for name, text in fields.items()}
    quantity, currency = stated.get("quantitymeasureunitname"), stated.get("currencyunitname")
    units = {name: quantity for name in measured if quantity and name.lower().endswith("quantity")}
    for name in measured:
        if currency and name.endswith(".amount"):
            usual = (quantity or "MW") if name.startswith("procurement") else "MWh"
            units[name] = f"{currency}/{stated.get('pricemeasureunitname', usual)}"
    return units
