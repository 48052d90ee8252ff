"""A deferrable appliance in the site file."""

from datetime import time
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.site.device_table import DeviceTable
from controller.site.fields import WEEKDAYS, Days, Positive, TimeOfDay
from drivers.common.tomlfile import Table, key_error

_DAY_MINUTES = 1440


class WindowSpec(Table):
    """The part of the local day in which an appliance may run. It passes midnight when `to` is not after `from`."""

    start: TimeOfDay = Field(alias="from", default="00:00", validate_default=True)
    to: TimeOfDay = Field(default="00:00", validate_default=True)
    days: Days = Field(default_factory=lambda: list(WEEKDAYS))
    """The days on which it opens."""

    @property
    def minutes(self) -> int:
        return (_minute_of_day(self.to) - _minute_of_day(self.start)) % _DAY_MINUTES or _DAY_MINUTES


class InitialRun(Table):
    """How long an appliance has run in the window that is open, for commands that measure nothing."""

    run_minutes: Annotated[float, Field(ge=0, le=_DAY_MINUTES)] = 0.0


class ApplianceSpec(DeviceTable):
    """A load on a relay that must run for a given time in each daily window, such as a pool pump or a dishwasher."""

    label, colour = "Appliances", "#0f8fb3"

    kind: Literal["appliance"]
    power_kw: Positive
    """Its mean power while it runs."""
    run_minutes: Annotated[float, Field(ge=5, le=_DAY_MINUTES)]
    window: WindowSpec = Field(default_factory=WindowSpec)
    interruptible: bool = False
    """Whether it may run in several pieces. Only then is it offered as a reserve."""
    initial: InitialRun = Field(default_factory=InitialRun)

    @property
    def rated_kw(self) -> float:
        return self.power_kw

    @property
    def profile_kind(self) -> str:
        return "relay"

    @property
    def reported(self) -> tuple[str, ...]:
        return ("summary",)

    @model_validator(mode="after")
    def _run_fits_the_window(self) -> Self:
        if self.run_minutes > self.window.minutes:
            problem = f"{self.run_minutes:g} do not fit a window of {self.window.minutes} minutes"
            raise key_error("run_minutes", f"{problem}; lower it, or widen the window")
        return self


def _minute_of_day(clock_time: time) -> int:
    return 60 * clock_time.hour + clock_time.minute
