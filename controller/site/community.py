"""The tables of the site file that make it a community."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from controller.site.series import SeriesField, SeriesSpec
from drivers.tomlfile import Table


def _known_for_all_time(spec: SeriesSpec) -> SeriesSpec:
    values = [spec.value or 0.0, *(spec.daily or ()), *(period.value for period in spec.periods)]
    if (spec.value is None and spec.daily is None) or spec.add is not None or min(values) < 0 or spec.scale < 0:
        raise ValueError("should be a number that is not negative, or a daily shape or periods of such numbers")
    return spec


Limit = Annotated[SeriesField, AfterValidator(_known_for_all_time)]


class Limits(Table):
    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    fuse_a: Annotated[float, Field(gt=0, le=1e5)] | None = None
    """On each of three phases, in either direction."""


class ConnectionTable(Limits):
    """A connection point beside the site's own."""

    meter: str | None = None
    load_kw: SeriesField | None = None


class MemberTable(ConnectionTable):
    buy: SeriesField | None = None
    sell: SeriesField | None = None
    connection: str = "site"
    """"site", "own", or the id of a `[connections.ID]` table."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        """`prices` and `forecast` may be tables of their own, as they are for the site."""
        if isinstance(data, dict):
            nested = [data[key] for key in ("prices", "forecast") if isinstance(data.get(key), dict)]
            data = {key: value for key, value in data.items() if not any(value is table for table in nested)}
            data |= {key: value for table in nested for key, value in table.items()}
        return super()._refuse_unknown_keys(data)  # type: ignore[operator]


class CommunityTable(Table):
    """Per kWh that is shared inside the community."""

    buy: SeriesField
    sell: SeriesField
    grid_fee: SeriesField | None = None
    """Paid by the buyer, on top of `buy`."""
    keys: Literal["static", "consumption", "optimal"] = "optimal"


class PeakTable(Table):
    """A charge on the month's highest mean import."""

    per_kw: Annotated[float, Field(gt=0, le=1e6)]
    minutes: Literal[15, 30, 60] = 60
    free_kw: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The peak up to here costs nothing more, or will be reached anyway."""
    initial_kw: Annotated[float, Field(ge=0, le=1e6)] = 0.0
    """The month's peak so far, for commands that measure nothing."""
