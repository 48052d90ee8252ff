"""Water heaters and air conditioners in the site file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from controller.site.device_table import DeviceTable, OwnSeries
from controller.site.fields import WEEKDAYS, Celsius, NonNegative, Positive, Weekday
from controller.site.series import SeriesField, Stretch
from drivers.common.tomlfile import Table, key_error

Minutes = Annotated[float, Field(ge=0, le=360)]

_DEFAULT_TIME_CONSTANT_H = 30.0
_DEFAULT_RATED_LIFT_C = 30.0  # a unit is chosen to hold its room about this far from the outdoor temperature
_AUTO_GAP_C = 1.0


class InitialTemperature(Table):
    """The temperature that a tank or room starts from, where none is measured."""

    temperature_c: Celsius


class BandSpec(Stretch):
    """A stretch of the local day with its own comfort band. It runs past midnight when `to` is not after `from`."""

    min_c: Celsius | None = None
    target_c: Celsius | None = None
    max_c: Celsius | None = None


def _short_day(value: Any) -> Any:
    name = str(value).strip().lower()
    return name[:3] if name in WEEKDAYS or name.endswith("day") else value


class LegionellaSpec(Table):
    """The weekly cycle that heats a tank against legionella bacteria."""

    temperature_c: Annotated[float, Field(ge=50, le=85)] = 60.0
    hold_minutes: Annotated[float, Field(ge=1, le=360)] = 30.0
    day: Annotated[Weekday, BeforeValidator(_short_day)] = "sun"


class ThermalSpec(DeviceTable):
    """What tanks and air conditioners share: a rated power, a comfort band, and minimum on and off times."""

    power_kw: Positive
    min_c: Celsius
    max_c: Celsius
    target_c: Celsius | None = None
    bands: Annotated[list[BandSpec], Field(max_length=50)] = Field(default_factory=list)
    """A later band wins over an earlier one."""
    min_on_minutes: Minutes = 0.0
    min_off_minutes: Minutes = 0.0
    min_power_kw: Positive | None = None
    """The least power that counts as running."""
    initial: InitialTemperature | None = None

    @property
    def reported(self) -> tuple[str, ...]:
        return ("temperature_c",)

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

    def filled(self, band: BandSpec) -> tuple[float, float, float]:
        """A band's minimum, target and maximum temperature, with the device's own for what it leaves out."""
        min_c = self.min_c if band.min_c is None else band.min_c
        max_c = self.max_c if band.max_c is None else band.max_c
        if band.target_c is not None:
            return min_c, band.target_c, max_c
        if self.target_c is not None:
            return min_c, min(max(self.target_c, min_c), max_c), max_c
        return min_c, min_c if self.heats else max_c, max_c

    @model_validator(mode="after")
    def _band_is_ordered(self) -> Self:
        if self.min_c >= self.max_c:
            raise key_error("min_c", f"{self.min_c:g} must be below max_c ({self.max_c:g}); lower it")
        if not self.min_c <= self.wanted_c <= self.max_c:
            raise key_error("target_c", f"put it between min_c ({self.min_c:g}) and max_c ({self.max_c:g})")
        for number, (min_c, wanted_c, max_c) in enumerate(map(self.filled, self.bands), start=1):
            if min_c >= max_c:
                problem = f"band {number} has min_c {min_c:g} and max_c {max_c:g}; give it a higher max_c"
                raise key_error("bands", problem)
            if not min_c <= wanted_c <= max_c:
                raise key_error("bands", f"put target_c of band {number} between {min_c:g} and {max_c:g}")
        return self

    @model_validator(mode="after")
    def _min_power_fits(self) -> Self:
        if self.min_power_kw is not None and self.min_power_kw > self.power_kw:
            raise key_error("min_power_kw", f"{self.min_power_kw:g} is above power_kw ({self.power_kw:g}); lower it")
        return self


class WaterHeaterSpec(ThermalSpec):
    """An electric hot-water tank."""

    label, colour = "Tanks", "#e5533d"
    own_series = OwnSeries("draw_kw", "draw")

    kind: Literal["water_heater"]
    modulating: bool = False
    litres: Annotated[float, Field(ge=1, le=1e6)]
    loss_w_per_k: NonNegative = 1.5
    draw_kw: SeriesField | None = None
    legionella: LegionellaSpec | None = None

    @property
    def hottest_c(self) -> float:
        """The highest temperature that any band or the legionella cycle names."""
        cycle_c = [self.legionella.temperature_c] if self.legionella else []
        return max([self.max_c, *cycle_c, *(self.filled(band)[2] for band in self.bands)])

    @model_validator(mode="after")
    def _only_modulation_has_a_min_power(self) -> Self:
        if self.min_power_kw is not None and not self.modulating:
            raise key_error("min_power_kw", "an on/off heater runs at power_kw; remove it, or set modulating = true")
        return self


class AirConditionerSpec(ThermalSpec):
    """An inverter air conditioner or air-to-air heat pump, and its room."""

    label, colour = "ACs", "#2bb3d6"
    measures_power = False
    needs_outdoor_temperature = True

    kind: Literal["air_conditioner"]
    mode: Literal["heat", "cool", "auto"]
    time_constant_h: Annotated[float, Field(ge=0.1, le=1e6)] | None = None
    gain_c_per_kw: Positive | None = None
    step_c: Annotated[float, Field(ge=0.1, le=1)] = 0.5
    """The finest setpoint step that the unit follows."""

    @property
    def heats(self) -> bool:
        return self.mode != "cool"

    @property
    def initial_c(self) -> float:
        is_undecided = self.mode == "auto" and self.initial is None and self.target_c is None
        return (self.min_c + self.max_c) / 2 if is_undecided else super().initial_c

    @property
    def modes(self) -> tuple[Literal["heat", "cool"], ...]:
        return ("heat", "cool") if self.mode == "auto" else (self.mode,)

    @property
    def constants(self) -> tuple[float, float]:
        """The time constant and the gain to start from: the given ones, or else those of a usual room."""
        gain_c_per_kw = self.gain_c_per_kw or _DEFAULT_RATED_LIFT_C / self.power_kw
        return self.time_constant_h or _DEFAULT_TIME_CONSTANT_H, gain_c_per_kw

    def in_mode(self, mode: Literal["heat", "cool"]) -> Self:
        """An `auto` unit in one of its modes. The two targets are kept apart, each on its side of the band's middle."""
        if self.mode != "auto":
            return self
        fixed = self.model_copy(update={"mode": mode})

        def target_c(band: BandSpec) -> float:
            min_c, wanted_c, max_c = fixed.filled(band)
            middle_c, half_gap_c = (min_c + max_c) / 2, min(_AUTO_GAP_C, max_c - min_c) / 2
            return min(wanted_c, middle_c - half_gap_c) if mode == "heat" else max(wanted_c, middle_c + half_gap_c)

        bands = [band.model_copy(update={"target_c": target_c(band)}) for band in self.bands]
        return fixed.model_copy(update={"target_c": target_c(BandSpec()), "bands": bands})
