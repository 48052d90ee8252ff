"""The tables of the site file that make it a community."""

from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.site.fields import NonNegative, Positive, Share
from controller.site.goals import GoalsTable
from controller.site.series import SeriesField, SeriesSpec
from drivers.common.tomlfile import Table, key_error

Keys = Literal["static", "consumption", "optimal"]
Sharing = Literal["max-min", "contribution"]


def _known_for_all_time(spec: SeriesSpec) -> SeriesSpec:
    values = [spec.value or 0.0, *(spec.daily or ()), *(period.value for period in spec.periods)]
    if not spec.is_pattern or spec.add is not None or min(values) < 0 or spec.scale < 0:
        raise ValueError("should be a number that is not negative, or a daily shape or periods of such numbers")
    return spec


def _day(value: Any) -> date:
    try:
        return date.fromisoformat(str(value).strip())
    except ValueError:
        raise ValueError(f"{value} is not a day; write it as 2026-03-15") from None


Limit = Annotated[SeriesField, AfterValidator(_known_for_all_time)]
Day = Annotated[date, BeforeValidator(_day), Field(ge=date(1971, 1, 1), le=date(9998, 12, 31))]


class Limits(Table):
    """The limits on power and current at a connection point or at a member."""

    import_limit_kw: Limit | None = None
    export_limit_kw: Limit | None = None
    fuse_a: Annotated[float, Field(gt=0, le=1e5)] | None = None
    """On each of three phases, in either direction."""


class ConnectionTable(Limits):
    """A connection point beside the site's own."""

    meter: str | None = None
    load_kw: SeriesField | None = None


class MemberTable(ConnectionTable):
    """A household or business in a community, with its own bill."""

    buy: SeriesField | None = None
    sell: SeriesField | None = None
    connection: str = "site"
    """"site", "own", or the id of a `[connections.ID]` table."""
    name: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """As statements address the member."""
    meter_id: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    """The grid company's name for the metering point, in its meter files and in the keys that it is sent."""
    joined: Day | None = None
    left: Day | None = None
    """The first and the last day as a member."""
    share: Share | None = None
    """The member's static allocation key."""
    contribution: NonNegative | None = None
    """An agreed weight for sharing by contribution, in place of the measured one."""
    goals: GoalsTable | None = None
    """Left out, they are the site's."""

    @model_validator(mode="after")
    def _joins_first(self) -> Self:
        if self.joined and self.left and self.left < self.joined:
            raise key_error("left", f"is before the member joined, on {self.joined}; correct one of the two")
        return self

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
    """The prices per kWh of energy that members share, and how that energy and reserve revenue are divided."""

    buy: SeriesField
    sell: SeriesField
    grid_fee: SeriesField | None = None
    """Paid by the buyer, on top of `buy`."""
    keys: Keys = "optimal"
    sharing: Sharing = "max-min"
    """How the revenue from reserves is shared."""
    manager_share: Share = 0.0


class PeakTable(Table):
    """A charge on the month's highest mean import."""

    per_kw: Positive
    minutes: Literal[15, 30, 60] = 60
    free_kw: NonNegative = 0.0
    """The peak up to here costs nothing more, or will be reached anyway."""
    initial_kw: NonNegative = 0.0
    """The month's peak so far, for commands that measure nothing."""
