"""Value types that several tables of the site file share."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any, Literal, Self, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from drivers.tomlfile import RelativePath, Table, key_error, suggest

Positive = Annotated[float, Field(gt=0, le=1e6)]
NonNegative = Annotated[float, Field(ge=0, le=1e6)]
Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.1, le=1)]
Celsius = Annotated[float, Field(ge=-50, le=100)]
Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


def _name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,63}", text):
        raise ValueError(f"{text!r} appears in MQTT topics, so use up to 64 letters, digits, '_', '.' or '-'")
    return text


def parse_zone(name: Any) -> ZoneInfo:
    """Raises ValueError with the mend."""
    if isinstance(name, ZoneInfo):
        return name
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        hint = suggest(str(name), available_timezones())
        mend = hint if hint.endswith("?") else 'use an IANA name such as "Europe/Helsinki"'
        raise ValueError(f'"{name}" is not a time zone; {mend}') from None


def _time_of_day(value: Any) -> time:
    if isinstance(value, time):
        return value
    if match := re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)(:00)?", str(value).strip()):
        return time(int(match[1]) % 24, int(match[2]))
    raise ValueError(f'{value!r} is not a time of day; write it as "07:30"')


def _weekday(value: Any) -> Any:
    name = str(value).strip().lower()
    return name[:3] if name in _DAY_NAMES or name in WEEKDAYS else value


Name = Annotated[str, AfterValidator(_name)]
Zone = Annotated[ZoneInfo, PlainValidator(parse_zone)]
TimeOfDay = Annotated[time, PlainValidator(_time_of_day)]
Days = Annotated[list[Annotated[Weekday, BeforeValidator(_weekday)]], Field(min_length=1)]


def local_instant(day: date, clock_time: time, zone: ZoneInfo) -> float:
    """A time that the clocks pass twice is its first pass; one that they skip comes an hour later."""
    return datetime.combine(day, clock_time, zone).timestamp()


Value = Annotated[float, Field(ge=-1e6, le=1e6)]


class SeriesSpec(Table):
    """A quantity over time: a number, a file, or a shape that repeats every local day."""

    value: Value | None = None
    file: RelativePath | None = None
    daily: Annotated[list[Value], Field(min_length=1, max_length=1440)] | None = None
    column: str | None = None
    unit: str | None = None
    timezone: Zone | None = None
    scale: Value = 1.0
    add: Value = 0.0

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(source is not None for source in (self.value, self.file, self.daily)) != 1:
            raise key_error("file", "a series needs exactly one of `file`, `daily` and `value`")
        return self


def _number_or_table(value: Any) -> Any:
    if isinstance(value, dict | SeriesSpec):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return {"value": value}
    raise ValueError(f'should be a number or a table such as {{ file = "series.csv" }}, not {value!r:.60}')


SeriesField = Annotated[SeriesSpec, BeforeValidator(_number_or_table)]
