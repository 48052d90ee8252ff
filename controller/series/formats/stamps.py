"""Reads dates and times as they are spelled, before any zone is applied."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from controller.domain.arrays import Array, Index
from controller.domain.clock import DAY_S, HOUR_S
from controller.series.formats.names import squash
from controller.series.formats.sheet import Sheet, option, quoted
from controller.series.formats.zones import offset_of

_NAME = r"[^\W\d_]{3,12}\.?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.] ?\d\d?[-/.] ?(?:\d{4}|\d\d)(?!\d)|(?:19|20)\d\d[01]\d[0-3]\d(?=[T :_]|$)"
    rf"|\d\d?(?:\.|st|nd|rd|th)?[- /]?{_NAME}[- /,]{{0,2}}(?:\d{{4}}|\d\d)(?![\d:])"
    rf"|{_NAME} \d\d?(?:st|nd|rd|th)?,? \d{{4}}"
)
_STAMP = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? )??({_DAY})(?:\.?(?:[Tt_:]|,? +(?:klo |kl\.? |at |- )?)(\d.*))?\.?")
_CLOCK = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?((?:\d\d|(?<=:)\d)(?:[.,]\d{1,9})?))?)?\s?(?:([AaPp])\.?[Mm]\.?|Uhr|h)?"
    r" ?\(?((?:[A-Za-z]{1,4} ?)?(?:[+−-]\d\d?(?::?\d\d)?)?)\)?(?: [A-Z]{3,4}|\[[\w/+-]+\])?"
)
_RANGE = re.compile(r" ?(?:->|→|–|—) ?| (?:-|to|bis) |(?<=[:+]\d\d)[-/](?=\d+[-./]\d+[-./])|(?<=Z)/")
_TIGHT_RANGE = re.compile(r"(?<=\d:\d\d)-(?=\d\d?:\d\d(?::\d\d)?$)")
_NUMERIC = re.compile(r"\d{5,19}(?:[.,]\d*)?|\d\.\d+[eE]\+?\d\d?", re.ASCII)
_COMPACT = re.compile(r"(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d[0-2]\d(?:[0-5]\d){0,2}")
_MONTH_STEMS = (
    "jan ene gen tammi|feb fev helmi|mar mrz maa|apr avr abr huhti|may mai maj mei mag touko|jun juin giu kesa|"
    "jul juil lug heina|aug aou ago elo|sep set syys|oct okt ott out loka|nov marras|dec dez des dic joulu"
)
_MONTHS = {stem: month for month, stems in enumerate(_MONTH_STEMS.split("|"), start=1) for stem in stems.split()}
_LONGEST = 100
_UNIX_DAY = date(1970, 1, 1).toordinal()
_SPREADSHEET_DAYS = 25569  # from 1899-12-30 to 1970
_EXAMPLE = "write it as 2026-01-31 13:00"


@dataclass(frozen=True)
class Stamps:
    """Times as a file spells them: the local clock's reading, and its offset where one is written."""

    wall_s: Array
    """What the clock on the wall showed, in seconds since it showed 1970."""
    offset_s: Array
    """Its lead over UTC, or NaN where the stamp does not say."""

    def __getitem__(self, rows: slice | Index) -> "Stamps":
        return Stamps(self.wall_s[rows], self.offset_s[rows])


def split_stamp(text: str) -> tuple[str, str] | None:
    """The date and the time of day of what has the shape of a stamp or a range. It may still be 31 February."""
    match = _STAMP.fullmatch(_RANGE.split(text)[0]) if len(text) <= _LONGEST else None
    if not match or (match[2] and not is_clock(match[2])):
        return None
    letters = re.search(r"[^\W\d_]{3,}", match[1])
    return None if letters and not _month(letters[0]) else (match[1], match[2] or "")


def is_clock(text: str) -> bool:
    return len(text) <= _LONGEST and bool(_CLOCK.fullmatch(_TIGHT_RANGE.split(_RANGE.split(text)[0])[0]))


def is_time_of_day(text: str) -> bool:
    """Stricter than `is_clock`, which takes 13 and 13.30 too."""
    return ":" in text[:3] and is_clock(text)


def has_offset(text: str) -> bool:
    parts = split_stamp(text)
    clock = _clock(parts[1]) if parts else None
    return is_epoch(text) or (clock is not None and not math.isnan(clock[1]))


def is_epoch(text: str) -> bool:
    """A Unix time, or a date and time in digits alone, such as 202601311300."""
    return not math.isnan(_epoch_s(text)) or bool(_COMPACT.fullmatch(text))


def is_serial(text: str) -> bool:
    """A spreadsheet's count of days, from 1982 to 2091."""
    return bool(_NUMERIC.fullmatch(text)) and 30000 < float(text.replace(",", ".")) < 70000


def _epoch_s(text: str) -> float:
    """Seconds, or their thousandths, millionths or billionths, from 1989 to 2103."""
    count = float(text.replace(",", ".")) if _NUMERIC.fullmatch(text) else math.nan
    for scale in (1, 1e3, 1e6, 1e9):
        if 6e8 <= count / scale < 4.2e9:
            return count / scale
    return math.nan


def split_ranges(sheet: Sheet, texts: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """The two halves of "start - end", if that is what the column holds."""
    first = [text[:_LONGEST] for text in texts[:30]]
    halves = _RANGE.split(first[0])
    if len(halves) == 2 and (":" in halves[0] or split_stamp(halves[1])):
        pattern = _RANGE
    elif len({parts[1] for parts in map(_TIGHT_RANGE.split, first) if len(parts) == 2}) > 2:
        pattern = _TIGHT_RANGE  # 13:00-14:00 could be an offset, but no zone has three of those
    else:
        return None
    starts, ends = [], []
    for row, text in enumerate(texts):
        halves = pattern.split(text[:_LONGEST])
        if len(halves) != 2:
            raise sheet.error(row, f"{quoted(text)} is not a range like the rows above it", "write start - end")
        starts.append(halves[0])
        ends.append(halves[1])
    return starts, ends


def read_stamps(sheet: Sheet, texts: Sequence[str], order: str | None) -> Stamps:
    """Parses times. `texts` may be several columns end to end, which then share one order of day and month."""
    if all(_COMPACT.fullmatch(text) for text in texts):
        texts = [f"{text[:8]} {text[8:]}" for text in texts]
    elif _NUMERIC.fullmatch(texts[0]) and not split_stamp(texts[0]):
        return _read_counts(sheet, texts)
    days: dict[str, int] = {}
    clocks: dict[str, int] = {}
    day_of, clock_of = [], []
    for row, text in enumerate(texts):
        match = _STAMP.fullmatch(text) if len(text) <= _LONGEST else None
        if match is None:
            raise _not_a_time(sheet, texts, row)
        day_of.append(days.setdefault(match[1], len(days)))
        clock_of.append(clocks.setdefault(match[2] or "0", len(clocks)))
    seconds, offset_s = np.array([_clock(text) or (math.nan, math.nan) for text in clocks])[clock_of].T
    day_index = np.array(day_of)
    orders = [order] if order else _possible_orders(next(iter(days)))
    readings = {each: np.array([_day_s(text, each) for text in days])[day_index] + seconds for each in orders}
    return Stamps(_choose_order(sheet, texts, readings), offset_s)


def _not_a_time(sheet: Sheet, texts: Sequence[str], row: int) -> Exception:
    advice = f"{_EXAMPLE}, or see {option('time_column', 'NAME')} and {option('date_order', 'dmy|mdy|ymd')}"
    return sheet.error(row % len(sheet.lines), f"{quoted(texts[row])} is not a date and time", advice)


def _read_counts(sheet: Sheet, texts: Sequence[str]) -> Stamps:
    if is_serial(texts[0]):
        days = np.array([float(text.replace(",", ".")) if is_serial(text) else math.nan for text in texts])
        wall_s, offset_s = np.round((days - _SPREADSHEET_DAYS) * DAY_S), math.nan
        # A sheet saved with four decimals of a day is up to five seconds out.
        minutes_s = np.round(wall_s / 60) * 60
        if np.all(np.abs(wall_s - minutes_s) <= 5) and np.ptp(minutes_s) > 0:
            wall_s = minutes_s
    else:
        wall_s, offset_s = np.array([_epoch_s(text) for text in texts]), 0.0
    if np.isnan(wall_s).any():
        raise _not_a_time(sheet, texts, int(np.isnan(wall_s).argmax()))
    return Stamps(wall_s, np.full(len(texts), offset_s))


def _possible_orders(day: str) -> list[str]:
    if not re.fullmatch(r"\d\d?[-/] ?\d\d?[-/] ?\d+", day):
        return ["dmy"]  # the rest have a name, a leading year, or dots, which nobody writes month first
    return ["dmy", "mdy", "ymd"] if re.fullmatch(r"\d\d-\d\d-\d\d", day) else ["dmy", "mdy"]


def _choose_order(sheet: Sheet, texts: Sequence[str], readings: dict[str, Array]) -> Array:
    valid = {order: wall_s for order, wall_s in readings.items() if not np.isnan(wall_s).any()}
    if not valid:
        raise _not_a_time(sheet, texts, max(int(np.isnan(wall_s).argmax()) for wall_s in readings.values()))
    first, *others = valid.values()
    differs = np.any([wall_s != first for wall_s in others], axis=0)
    if not differs.any():
        return first
    # Rows that run on through midnight show which number is the day.
    running = [
        order
        for order, wall_s in valid.items()
        if np.any((np.diff(wall_s // DAY_S) != 0) & (np.abs(np.diff(wall_s)) < DAY_S))
    ]
    if len(running) != 1:
        row = int(differs.argmax())
        problem = f"{quoted(texts[row])} may have the day or the month first"
        raise sheet.error(row % len(sheet.lines), problem, f"say which with {option('date_order', '|'.join(valid))}")
    sheet.notes.append(f"dates are taken as {running[0]}, the one order in which the rows run on through midnight")
    return valid[running[0]]


def _month(name: str) -> int:
    plain = squash(name)
    return next((_MONTHS[plain[:size]] for size in (6, 5, 4, 3) if plain[:size] in _MONTHS), 0)


def _day_s(text: str, order: str) -> float:
    numbers = re.findall(r"\d+", text)
    if name := re.search(r"[^\W\d_]{3,}", text):
        year, month, day = int(numbers[1]), _month(name[0]), int(numbers[0])
    elif len(numbers) == 1:
        year, month, day = int(text[:4]), int(text[4:6]), int(text[6:])
    else:
        order = "ymd" if len(numbers[0]) == 4 else order
        year, month, day = (int(numbers[order.index(part)]) for part in "ymd")
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        return (date(year, month, day).toordinal() - _UNIX_DAY) * DAY_S if 1900 <= year < 2200 else math.nan
    except ValueError:
        return math.nan


def _clock(text: str) -> tuple[float, float] | None:
    """Seconds since midnight, and the offset."""
    if not (match := _CLOCK.fullmatch(text)):
        return None
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if match[4]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match[4] in "Pp" else 0)
    seconds = hour * HOUR_S + minute * 60 + second
    offset_s = offset_of(match[5]) if match[5] else math.nan
    return None if minute > 59 or second > 60 or seconds > DAY_S or offset_s is None else (seconds, offset_s)
