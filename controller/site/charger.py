"""An EV charger in the site file, and the visits of its cars."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from itertools import pairwise
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from controller.domain.clock import DAY_S
from controller.site.device_table import DeviceTable
from controller.site.fields import WEEKDAYS, Days, Efficiency, NonNegative, Positive, Share, TimeOfDay, local_instant
from controller.site.read_options import ReadOptions
from controller.site.series import ShiftDays
from drivers.common.tomlfile import RelativePath, Table, key_error

VOLTS = 230.0


@dataclass(frozen=True, slots=True)
class ChargingSession:
    """One car's time at a charger, and the energy that it needs."""

    arrive_s: float
    leave_s: float
    energy_kwh: float
    target_soc: float | None = None
    """If set, the energy needed is worked out from the car's SOC instead."""
    is_one_off: bool = False
    is_estimated: bool = False
    """Its departure and its energy come from the charger's habits, and nobody has named them."""


Timetable = Callable[[float, float], list[ChargingSession]]
"""The sessions that overlap a span, in order."""


class Visit(Table):
    """A session that recurs. It ends on the next day when `leave` is not after `arrive`."""

    arrive: TimeOfDay
    leave: TimeOfDay
    energy_kwh: NonNegative | None = None
    target_soc: Share | None = None
    days: Days = Field(default_factory=lambda: list(WEEKDAYS))
    """The days of arrival."""

    @model_validator(mode="after")
    def _has_one_target(self) -> Self:
        if self.energy_kwh is None and self.target_soc is None:
            raise key_error("energy_kwh", "is missing; add it, or target_soc")
        if self.energy_kwh is not None and self.target_soc is not None:
            raise key_error("target_soc", "cannot stand beside energy_kwh; remove one of them")
        return self


def sessions_between(visits: list[Visit], zone: ZoneInfo, start_s: float, end_s: float) -> list[ChargingSession]:
    """The sessions that overlap a span, in order."""
    first, last = (datetime.fromtimestamp(at_s, zone).date() for at_s in (start_s, end_s))
    sessions = [
        _session(visit, day, zone)
        for day in (first + timedelta(days=offset) for offset in range(-1, (last - first).days + 1))
        for visit in visits
        if WEEKDAYS[day.weekday()] in visit.days
    ]
    overlapping = (s for s in sessions if max(s.arrive_s, start_s) < s.leave_s and s.arrive_s < end_s)
    return sorted(overlapping, key=lambda session: session.arrive_s)


def _session(visit: Visit, day: date, zone: ZoneInfo) -> ChargingSession:
    leave_day = day if visit.leave > visit.arrive else day + timedelta(days=1)
    arrive_s, leave_s = local_instant(day, visit.arrive, zone), local_instant(leave_day, visit.leave, zone)
    return ChargingSession(arrive_s, leave_s, visit.energy_kwh or 0.0, visit.target_soc)


def _one_car_at_a_time(visits: list[Visit]) -> list[Visit]:
    # Visits repeat every week, so any fortnight shows every overlap.
    fortnight = sessions_between(visits, ZoneInfo("UTC"), 1e9, 1e9 + 14 * DAY_S)
    if any(later.arrive_s < earlier.leave_s for earlier, later in pairwise(fortnight)):
        raise ValueError("two visits overlap; a charger takes one car, so change their times or `days`")
    return visits


Visits = Annotated[list[Visit], AfterValidator(_one_car_at_a_time)]


class Sessions(ReadOptions):
    """A record of cars' visits. The columns are recognised where they are not named."""

    file: RelativePath
    arrive: str | None = None
    leave: str | None = None
    energy: str | None = None
    shift_days: ShiftDays = 0


class Unannounced(Table):
    """What is assumed of a car that is plugged in outside every visit, or before any habit has been learned."""

    energy_kwh: NonNegative = 20.0
    stay_h: Annotated[float, Field(gt=0, le=48)] = 8.0


class InitialCharge(Table):
    """The charge that a plugged-in car starts from, where none is measured."""

    charged_kwh: NonNegative = 0.0
    soc: Share | None = None


class ChargerSpec(DeviceTable):
    """An EV charger, and the cars that use it."""

    label, colour = "Cars", "#7a5af8"

    kind: Literal["ev_charger"]
    phases: Annotated[int, Field(ge=1, le=3)] = 3
    min_a: Annotated[float, Field(ge=6, le=80)] = 6.0
    max_a: Annotated[float, Field(ge=6, le=80)] = 16.0
    phase_switching: bool = False
    """It may use one phase or three."""
    charge_efficiency: Efficiency = 1.0
    capacity_kwh: Positive | None = None
    arrival_soc: Share = 0.3
    """Assumed for a car that has not reported its SOC."""
    visits: Visits = Field(default_factory=list)
    history: Sessions | None = None
    """Past sessions, from which a charger without `visits` starts to learn its habits."""
    top_up: bool = True
    """A car that has had its visit's energy goes on charging until it stops by itself."""
    unannounced: Unannounced = Field(default_factory=Unannounced)
    initial: InitialCharge = Field(default_factory=InitialCharge)

    @property
    def on_phases(self) -> tuple[int, ...]:
        return tuple(self.wired_to or range(1, self.phases + 1))

    @property
    def kw_per_a(self) -> float:
        return self.phases * VOLTS / 1000

    @property
    def reported(self) -> tuple[str, ...]:
        return ("plugged", "charged_kwh") if self.capacity_kwh is None else ("plugged", "soc", "charged_kwh")

    @property
    def rated_kw(self) -> float:
        return self.max_a * self.kw_per_a

    def kwh_between(self, soc: float, target_soc: float) -> float:
        """The energy that the car's battery must gain to reach `target_soc`. Charging losses come on top."""
        return max(target_soc - soc, 0.0) * (self.capacity_kwh or 0.0)

    @model_validator(mode="after")
    def _soc_has_a_capacity(self) -> Self:
        uses_soc = self.initial.soc is not None or any(visit.target_soc is not None for visit in self.visits)
        if uses_soc and self.capacity_kwh is None:
            raise key_error("capacity_kwh", "is missing, and an SOC needs it; add the size of the car's battery")
        return self

    @model_validator(mode="after")
    def _currents_are_ordered(self) -> Self:
        if len(self.on_phases) != self.phases:
            problem = f"names {len(self.on_phases)} phases, and `phases` is {self.phases}; change one"
            raise key_error("wired_to", problem)
        if self.min_a > self.max_a:
            raise key_error("min_a", f"{self.min_a:g} is above max_a ({self.max_a:g}); lower it")
        return self

    @model_validator(mode="after")
    def _can_switch_phases(self) -> Self:
        if "phase_switching" in self.options:
            raise key_error("options.phase_switching", "is a key of the charger itself; move it out of `options`")
        if self.phase_switching and self.phases != 3:
            raise key_error("phase_switching", f"needs three phases, and `phases` is {self.phases}; change one")
        return self

    @model_validator(mode="after")
    def _has_a_timetable_or_habits(self) -> Self:
        if self.history is not None and self.visits:
            raise key_error("history", "is for a charger without `visits`, whose habits are learned; remove one")
        return self
