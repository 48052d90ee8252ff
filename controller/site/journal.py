"""The `[journal]` table."""

from typing import Annotated

from pydantic import Field

from drivers.common.tomlfile import Table

_CENTURY_DAYS = 36_500


class JournalTable(Table):
    """For how many days of running the journal keeps each kind of row."""

    history_days: Annotated[int, Field(ge=400, le=_CENTURY_DAYS)] = 550
    """What reports, settlements, baselines and forecasts use. The minimum covers a year and its last invoice."""
    measurements_days: Annotated[int, Field(ge=2, le=_CENTURY_DAYS)] = 35
    """The rows of each minute outside orders. Their quarter-hour means are history."""
    seconds_days: Annotated[int, Field(ge=14, le=_CENTURY_DAYS)] = 14
    plans_days: Annotated[int, Field(ge=1, le=_CENTURY_DAYS)] = 14
