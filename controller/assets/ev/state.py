"""What a charger remembers of its car. It is saved with the device's state, and survives a restart."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from controller.assets.ev.rate import Rate, RateEstimate
from controller.assets.ev.switching import PhaseSwitch
from controller.site.charger import ChargingSession

_GIVE_UP_S = 120.0
MAX_PAST_SESSIONS = 100

PastSession = tuple[int, int, float]
"""A car's arrival, the seconds that it stayed, and the kWh that it took. Every saved state holds them all."""


@dataclass(frozen=True, slots=True)
class ChargeRequest:
    """A one-off visit exactly as the owner asked for it, so that a repeated request can be recognised."""

    arrive_s: float | None
    leave_s: float
    energy_kwh: float | None
    target_soc: float | None


@dataclass(frozen=True, slots=True)
class OneOff:
    """A visit that the owner has announced once. It replaces the recurring visits that it overlaps."""

    request: ChargeRequest
    soc: float | None
    """The SOC that came with the request."""
    session: ChargingSession
    """With the energy that a car would be owed on plugging in, as the charger counts it."""
    opens_s: float
    """A car that is plugged in from then on is taken to be this one."""


@dataclass(frozen=True, slots=True)
class Ending:
    """How a car's charging came to an end."""

    at_s: float
    kind: Literal["done", "left", "full"]
    """It left on time, it left early, or it stopped charging before it had what it was owed."""
    charged_kwh: float


@dataclass(frozen=True, slots=True)
class Car:
    """What is known of the car at a charger, and of the cars before it."""

    counter_kwh: float | None = None
    ignored_s: float = 0.0
    """How long it has been offered current without taking any."""
    soc: float | None = None
    """As it was last reported."""
    soc_at_kwh: float | None = None
    """What the session had charged at that report. None once the car has driven off with it."""
    one_off: OneOff | None = None
    has_stayed_on: bool = False
    """It was here for the visit before, and so may need nothing."""
    endings: tuple[Ending, ...] = ()
    """The recent ones at this charger, oldest first."""
    estimate: RateEstimate = field(default_factory=RateEstimate)
    switch: PhaseSwitch = field(default_factory=PhaseSwitch)
    is_counted_out: bool = False
    is_the_last: bool = False
    """Both only when looking ahead: it is taken to charge nothing but what it is owed, and no car to come after it."""
    past_rates: tuple[Rate, ...] = ()
    past_sessions: tuple[PastSession, ...] = ()
    """Both oldest first. Only a charger without a timetable keeps its sessions."""

    @property
    def refuses_current(self) -> bool:
        """Whether it has taken nothing for so long that it must be full or asleep."""
        return self.ignored_s >= _GIVE_UP_S


class ChargerState(NamedTuple):
    """A charger and its car at one instant."""

    at_s: float
    power_kw: float = 0.0
    charged_kwh: float = 0.0
    """During the present session."""
    session: ChargingSession | None = None
    """None while no car is plugged in."""
    car: Car = Car()

    @property
    def remaining_kwh(self) -> float:
        """What the session is still owed. Negative once it has had more, and zero without a car."""
        return self.session.energy_kwh - self.charged_kwh if self.session else 0.0

    @property
    def is_asleep(self) -> bool:
        """Whether the car is still owed energy, and takes none."""
        return self.remaining_kwh > 0 and self.car.refuses_current
