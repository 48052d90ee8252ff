"""The keys that every table naming a series file shares."""

from datetime import date
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from controller.site.fields import Zone
from drivers.common.tomlfile import Table


def _as_text(value: Any) -> Any:
    """TOML's bare dates and whole numbers stand for the text that a file would hold."""
    return str(value) if isinstance(value, date | int) and not isinstance(value, bool) else value


def _code_page(name: str) -> str:
    try:
        b"\xff".decode(name, "replace")
    except (LookupError, ValueError):
        raise ValueError(f'"{name}" is not an encoding; use a name such as "cp1250" or "utf-8"') from None
    return name


Text = Annotated[str, BeforeValidator(_as_text)]


class ReadOptions(Table):
    """How a series file is to be read, where the file itself does not show it."""

    column: Text | None = None
    unit: str | None = None
    timezone: Zone | None = None
    time_column: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None
    stamps: Literal["start", "end"] | None = None
    """Which end of its interval a row's time marks."""
    counter: bool | None = None
    """The values are readings of a meter, whose rises are wanted."""
    step_minutes: Annotated[float, Field(ge=0.001, le=1e6)] | None = None
    start: Text | None = None
    """The time of the first row, in a file without times."""
    where: dict[str, Text] = Field(default_factory=dict)
    """Keeps the rows whose columns hold these texts."""
    duplicates: Literal["first", "last", "mean"] | None = None
    sheet: Text | None = None
    encoding: Annotated[str, AfterValidator(_code_page)] | None = None
