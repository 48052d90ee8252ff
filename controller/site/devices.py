"""The `[devices.ID]` tables of the site file."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from controller.site.fields import (
    WEEKDAYS,
    Celsius,
    Days,
    Efficiency,
    NonNegative,
    Positive,
    Share,
    TimeOfDay,
    local_instant,
)
from controller.site.series import SeriesField
from drivers.address import Address
from drivers.tomlfile import Table, key_error

VOLTS = 230.0


def _address(value: Any) -> Address:
    return value if isinstance(value, Address) else Address.parse(str(value))


class DeviceTable(Table):
    """How a device is reached. Commands that touch no hardware need none of it."""

    profile: str | None = None
    modbus: Annotated[Address, PlainValidator(_address)] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    """Settings that the profile declares, and checks."""

    @property
    def rated_kw(self) -> float | None:
        return None


class MeterSpec(DeviceTable):
    kind: Literal["meter"]
    role: Literal["grid"] = "grid"


class PvSpec(DeviceTable):
    kind: Literal["pv"]
    peak_kw: Positive
    output_kw: SeriesField | None = None
    curtailable: bool = True

    @property
    def rated_kw(self) -> float:
        return self.peak_kw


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


@dataclass(frozen=True, slots=True)
class Stay:
    """One stay of a car at a charger."""

    arrive_s: float
    leave_s: float
    energy_kwh: float


Timetable = Callable[[float, float], list[Stay]]
"""The stays that overlap a span, in order."""


class Visit(Table):
    """A stay that recurs. It ends on the next day when `leave` is not after `arrive`."""

    arrive: TimeOfDay
    leave: TimeOfDay
    energy_kwh: NonNegative
    days: Days = Field(default_factory=lambda: list(WEEKDAYS))
    """The days of arrival."""


def stays_between(visits: list[Visit], zone: ZoneInfo, start_s: float, end_s: float) -> list[Stay]:
    """The stays that overlap a span, in order."""
    first, last = (datetime.fromtimestamp(at_s, zone).date() for at_s in (start_s, end_s))
    stays = [
        _stay(visit, day, zone)
        for day in (first + timedelta(days=offset) for offset in range(-1, (last - first).days + 1))
        for visit in visits
        if WEEKDAYS[day.weekday()] in visit.days
    ]
    overlapping = (s for s in stays if max(s.arrive_s, start_s) < s.leave_s and s.arrive_s < end_s)
    return sorted(overlapping, key=lambda stay: stay.arrive_s)


def _stay(visit: Visit, day: date, zone: ZoneInfo) -> Stay:
    leave_day = day + timedelta(days=visit.leave <= visit.arrive)
    arrive_s, leave_s = local_instant(day, visit.arrive, zone), local_instant(leave_day, visit.leave, zone)
    return Stay(arrive_s, leave_s, visit.energy_kwh)


def _one_car_at_a_time(visits: list[Visit]) -> list[Visit]:
    fortnight = stays_between(visits, ZoneInfo("UTC"), 1e9, 1e9 + 14 * 86400)
    if any(later.arrive_s < earlier.leave_s for earlier, later in pairwise(fortnight)):
        raise ValueError("two visits overlap; a charger takes one car, so change their times or `days`")
    return visits


Visits = Annotated[list[Visit], AfterValidator(_one_car_at_a_time)]


class Unannounced(Table):
    """What is assumed of a car that is plugged in outside every visit."""

    energy_kwh: NonNegative = 20.0
    stay_h: Annotated[float, Field(gt=0, le=48)] = 8.0


class InitialCharge(Table):
    charged_kwh: NonNegative = 0.0


class ChargerSpec(DeviceTable):
    kind: Literal["ev_charger"]
    phases: Annotated[int, Field(ge=1, le=3)] = 3
    min_a: Annotated[float, Field(ge=6, le=80)] = 6.0
    max_a: Annotated[float, Field(ge=6, le=80)] = 16.0
    charge_efficiency: Efficiency = 1.0
    visits: Visits = Field(default_factory=list)
    unannounced: Unannounced = Field(default_factory=Unannounced)
    initial: InitialCharge = Field(default_factory=InitialCharge)

    @property
    def kw_per_a(self) -> float:
        return self.phases * VOLTS / 1000

    @property
    def rated_kw(self) -> float:
        return self.max_a * self.kw_per_a

    @model_validator(mode="after")
    def _currents_are_ordered(self) -> Self:
        if self.min_a > self.max_a:
            raise key_error("min_a", f"{self.min_a:g} is above max_a ({self.max_a:g}); lower it")
        return self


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


DeviceSpec = Annotated[
    MeterSpec | PvSpec | BatterySpec | ChargerSpec | WaterHeaterSpec | AirConditionerSpec,
    Field(discriminator="kind"),
]
