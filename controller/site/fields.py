"""Value types that several tables of the site file share."""

import re
from datetime import date, datetime, time
from typing import Annotated, Any, Literal, get_args
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from drivers.common.tomlfile import suggest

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


def _zone(name: Any) -> ZoneInfo:
    if isinstance(name, ZoneInfo):
        return name
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        hint = suggest(str(name), available_timezones())
        advice = hint if hint.endswith("?") else 'use an IANA name such as "Europe/Helsinki"'
        raise ValueError(f'"{name}" is not a time zone; {advice}') from None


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
Zone = Annotated[ZoneInfo, PlainValidator(_zone)]
TimeOfDay = Annotated[time, PlainValidator(_time_of_day)]
Days = Annotated[list[Annotated[Weekday, BeforeValidator(_weekday)]], Field(min_length=1)]


def local_instant(day: date, clock_time: time, zone: ZoneInfo) -> float:
    """The instant of a local time. A time that comes twice is its first pass, and a skipped one is an hour later."""
    return datetime.combine(day, clock_time, zone).timestamp()
