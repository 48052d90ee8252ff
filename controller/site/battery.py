"""A battery in the site file."""

from typing import Literal, Self

from pydantic import Field, model_validator

from controller.site.device_table import DeviceTable
from controller.site.fields import (
    Efficiency,
    NonNegative,
    Positive,
    Share,
)
from drivers.tomlfile import Table, key_error


class InitialSoc(Table):
    soc: Share = 0.5


class BatterySpec(DeviceTable):
    kind: Literal["battery"]
    capacity_kwh: Positive
    charge_kw: NonNegative
    discharge_kw: NonNegative
    charge_efficiency: Efficiency = 0.95
    discharge_efficiency: Efficiency = 0.95
    soc_min: Share = 0.0
    soc_max: Share = 1.0
    wear_per_kwh: NonNegative = 0.0
    end_soc: Share | None = None
    initial: InitialSoc = Field(default_factory=InitialSoc)

    @property
    def rated_kw(self) -> float:
        return max(self.charge_kw, self.discharge_kw)

    @model_validator(mode="after")
    def _band_is_ordered(self) -> Self:
        if self.soc_min >= self.soc_max:
            raise key_error("soc_min", f"{self.soc_min} must be below soc_max ({self.soc_max}); lower it")
        if self.end_soc is not None and self.end_soc > self.soc_max:
            raise key_error("end_soc", f"{self.end_soc} is above soc_max ({self.soc_max}); lower it")
        return self
