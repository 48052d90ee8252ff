"""A battery in the site file."""

from itertools import pairwise
from typing import Literal, Self

from pydantic import Field, model_validator

from controller.site.fields import Efficiency, NonNegative, Positive, Share
from controller.site.inverter import BehindInverter
from drivers.common.tomlfile import Table, key_error


class InitialSoc(Table):
    """The state of charge that a battery starts from, where none is measured."""

    soc: Share = 0.5


class ChargeLimit(Table):
    """From `soc` up, the battery takes at most `kw`."""

    soc: Share
    kw: NonNegative


class BatterySpec(BehindInverter):
    """A stationary battery."""

    label, colour = "Batteries", "#1a9e6f"
    can_produce = True

    kind: Literal["battery"]
    capacity_kwh: Positive
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    soc_min: Share = 0.0
    soc_max: Share = 1.0
    backup_soc: Share = 0.0
    headroom_kw: NonNegative = 0.0
    """What plans leave free in each direction, with a quarter-hour's energy, for orders that come without an award."""
    charge_limits: list[ChargeLimit] = Field(default_factory=list)
    wear_per_kwh: NonNegative = 0.0
    end_soc: Share | None = None
    grid_charging: bool = True
    """If not, it never charges while the site imports."""
    grid_export: bool = True
    """If not, it never discharges while the site exports."""
    feeds_cars: bool = True
    """If not, it gives no more than the rest of the house needs while a car charges."""
    initial: InitialSoc = Field(default_factory=InitialSoc)

    @property
    def reported(self) -> tuple[str, ...]:
        return ("soc",)

    @property
    def floor_soc(self) -> float:
        """The lowest SOC that may be planned or offered."""
        return max(self.soc_min, self.backup_soc)

    @property
    def rated_kw(self) -> float:
        return max(self.charge_kw, self.discharge_kw)

    @model_validator(mode="after")
    def _band_is_ordered(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise key_error("soc_min", f"{self.soc_min} must be below soc_max ({self.soc_max}); lower it")
        if self.end_soc is not None and self.end_soc > self.soc_max:
            raise key_error("end_soc", f"{self.end_soc} is above soc_max ({self.soc_max}); lower it")
        if self.backup_soc > self.soc_max:
            raise key_error("backup_soc", f"{self.backup_soc} is above soc_max ({self.soc_max}); lower it")
        return self

    @model_validator(mode="after")
    def _limits_fall(self) -> Self:
        # `charge_kw` holds below the first limit, so it is listed with an SOC lower than any.
        steps = [(-1.0, self.charge_kw), *((limit.soc, limit.kw) for limit in self.charge_limits)]
        if any(soc <= soc_before or kw > kw_before for (soc_before, kw_before), (soc, kw) in pairwise(steps)):
            advice = f"list them by rising soc, with kw falling from charge_kw ({self.charge_kw:g})"
            raise key_error("charge_limits", f"are out of order; {advice}")
        return self
