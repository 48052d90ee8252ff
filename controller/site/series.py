"""How the site file says where a series comes from."""

from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.site.fields import WEEKDAYS, Days, TimeOfDay
from controller.site.read_options import ReadOptions
from drivers.common.tomlfile import RelativePath, Table, key_error

Value = Annotated[float, Field(ge=-1e6, le=1e6)]
ShiftDays = Annotated[int, Field(ge=-40000, le=40000)]
_SOURCES = ("value", "daily", "file", "url", "history", "mqtt")


class Stretch(Table):
    """A stretch of the local day. It runs past midnight when `to` is not after `from`."""

    start: TimeOfDay = Field(alias="from", default="00:00", validate_default=True)
    to: TimeOfDay = Field(default="00:00", validate_default=True)
    days: Days = Field(default_factory=lambda: list(WEEKDAYS))


class Period(Stretch):
    """A stretch of the local day with a value of its own. It runs past midnight when `to` is not after `from`."""

    value: Value


def _web_address(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("should start with https:// or http://, and name a host")
    return url


def _number_or_table(value: Any) -> Any:
    if isinstance(value, dict | SeriesSpec):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return {"value": value}
    raise ValueError(f'should be a number or a table such as {{ file = "series.csv" }}, not {value!r:.60}')


class SeriesSpec(ReadOptions):
    """A quantity over time, such as a price or a forecast, and where its values come from."""

    value: Value | None = None
    periods: list[Period] = Field(default_factory=list)
    """Where `value` does not hold. A later period wins over an earlier one."""
    daily: Annotated[list[Value], Field(min_length=1, max_length=1440)] | None = None
    file: RelativePath | None = None
    url: Annotated[str, AfterValidator(_web_address)] | None = None
    refresh_minutes: Annotated[float, Field(ge=1, le=1440)] = 60.0
    history: RelativePath | None = None
    """A record of the past, to learn the forecast from."""
    # Left out of the repr, which `Source.fingerprint` hashes: a new forecaster does not outdate received data.
    forecaster: Literal["pattern", "garch"] | None = Field(default=None, repr=False)
    """What learns the series. With no source beside it, only the site's own measurements are learned."""
    mqtt: bool | None = None
    """Nothing is known but what arrives on `series/<name>`."""
    shift_days: ShiftDays = 0
    scale: Value = 1.0
    add: "Annotated[SeriesSpec, BeforeValidator(_number_or_table)] | None" = None
    fallback: Value | None = None
    """Stands in where there is no value. Final: neither `scale` nor `add` applies to it."""

    @property
    def is_pattern(self) -> bool:
        """Whether it is known for all time: a number, a tariff or a daily shape."""
        return self.value is not None or self.daily is not None

    @model_validator(mode="before")
    @classmethod
    def _live_if_only_learned(cls, table: Any) -> Any:
        is_bare = isinstance(table, dict) and "forecaster" in table and table.keys().isdisjoint(_SOURCES)
        return {**table, "mqtt": True} if is_bare else table

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.periods and self.value is None:
            raise key_error("value", "is missing; add the value that holds outside the periods")
        if self.forecaster and self.is_pattern:
            raise key_error("forecaster", "a number or a daily shape is not learned; remove one of the two")
        given = [key for key in _SOURCES if getattr(self, key) is not None and getattr(self, key) is not False]
        if len(given) != 1:
            raise key_error("file", f"a series needs exactly one of: {', '.join(_SOURCES)}")
        if self.add is not None and not self.add.is_pattern:
            raise key_error("add", "should be a number, a daily shape or a value with periods")
        return self


SeriesField = Annotated[SeriesSpec, BeforeValidator(_number_or_table)]
