"""Water heaters and air conditioners in the site file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.site.device_table import DeviceTable
from controller.site.fields import (
    Celsius,
    NonNegative,
    Positive,
)
from controller.site.series import SeriesField
from drivers.tomlfile import Table, key_error


class InitialTemperature(Table):
    temperature_c: Celsius


class ThermalSpec(DeviceTable):
    power_kw: Positive
    min_c: Celsius
    max_c: Celsius
    target_c: Celsius | None = None
    initial: InitialTemperature | None = None

    @property
    def rated_kw(self) -> float:
        return self.power_kw

    @property
    def heats(self) -> bool:
        return True

    @property
    def wanted_c(self) -> float:
        """The target; without one, the edge of the band that costs least."""
        if self.target_c is not None:
            return self.target_c
        return self.min_c if self.heats else self.max_c

    @property
    def initial_c(self) -> float:
        return self.initial.temperature_c if self.initial else self.wanted_c

    @model_validator(mode="after")
    def _band_is_ordered(self) -> Self:
        if self.min_c >= self.max_c:
            raise key_error("min_c", f"{self.min_c:g} must be below max_c ({self.max_c:g}); lower it")
        if not self.min_c <= self.wanted_c <= self.max_c:
            raise key_error("target_c", f"put it between min_c ({self.min_c:g}) and max_c ({self.max_c:g})")
        return self


class WaterHeaterSpec(ThermalSpec):
    kind: Literal["water_heater"]
    modulating: bool = False
    litres: Annotated[float, Field(ge=1, le=1e6)]
    loss_w_per_k: NonNegative = 1.5
    draw_kw: SeriesField | None = None


class AirConditionerSpec(ThermalSpec):
    kind: Literal["air_conditioner"]
    mode: Literal["heat", "cool"]
    time_constant_h: Annotated[float, Field(ge=0.1, le=1e6)]
    gain_c_per_kw: Positive
    step_c: Annotated[float, Field(ge=0.1, le=1)] = 0.5
    """The finest setpoint step that the unit follows."""

    @property
    def heats(self) -> bool:
        return self.mode == "heat"
