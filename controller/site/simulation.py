"""The `[simulation]` table: what really happens, where that differs from what the controller is told."""

from datetime import time
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from controller.site.charger import Sessions, Visits
from controller.site.fields import NonNegative, Positive, Share, TimeOfDay
from controller.site.series import SeriesField
from drivers.common.tomlfile import Table

_CAR_KEYS = frozenset({"taper_kwh", "varies", "absent_share"})


class SimulatedDevice(Table):
    """How a device behaves in a simulation, where that differs from its own table."""

    output_kw: SeriesField | None = None
    draw_kw: SeriesField | None = None
    visits: Visits | None = None
    sessions: Sessions | None = None
    phases: Annotated[int, Field(ge=1, le=3)] | None = None
    max_a: Annotated[float, Field(ge=6, le=80)] | None = None
    """What a car takes, where that is less than its charger offers."""
    taper_kwh: NonNegative | None = None
    """What a car takes beyond its need, at a falling current."""
    varies: bool = True
    """Whether cars depart from the charger's own `visits`, in their times, their energy and their rate."""
    absent_share: Share = 0.0
    """Of the charger's own `visits`, the share for which no car comes."""
    phase_switching: bool | None = None
    """False is a charger that is told to switch, and does not."""
    sunspec_control: Literal[124, 704] | None = None
    """The model through which a SunSpec battery is steered."""
    delay_s: NonNegative | None = None
    """A battery's dead time, or how old a meter's values are when they appear."""
    refresh_s: NonNegative | None = None
    """How often a meter's values change."""
    ramp_s: NonNegative | None = None
    """How long a battery takes from rest to its rated power."""
    time_constant_h: Annotated[float, Field(ge=0.1, le=1e6)] | None = None
    gain_c_per_kw: Positive | None = None
    loss_w_per_k: NonNegative | None = None
    """The true constants of a room, and of a tank."""

    OWN_KEYS: ClassVar = frozenset({"sessions", "sunspec_control", "delay_s", "refresh_s", "ramp_s"}) | _CAR_KEYS
    """Any other key replaces one of the device's own."""


class SimulatedMember(Table):
    """A member's load and prices in a simulation, where they differ from the forecasts."""

    load_kw: SeriesField | None = None
    buy: SeriesField | None = None
    sell: SeriesField | None = None


class MarketSide(Table):
    """One direction of a recorded mFRR market."""

    offer_kw: NonNegative | None = None
    """A fixed award for every day. Left out, the site makes its own offers."""
    called: SeriesField
    """The zone was activated wherever this is not zero."""
    price: SeriesField
    capacity_price: SeriesField | None = None


class Market(Table):
    """A recorded mFRR market, against which a replay bids and is activated."""

    calls: Literal["market", "capped"] = "market"
    """`capped` takes every bid at any price, and stops calling once the day's activation hours are spent."""
    up: MarketSide | None = None
    down: MarketSide | None = None
    spot: SeriesField | None = None
    """What the site's supplier is compensated with for activated energy."""


class SimulatedAward(Table):
    """A frequency product that a replay asks the site to hold, every day."""

    product: str
    direction: Literal["up", "down"] | None = None
    power_kw: Positive
    price: SeriesField | None = None
    """Per kW and hour. Left out, it is the product's own."""


def _three_shares(shares: list[float]) -> list[float]:
    if len(shares) != 3 or abs(sum(shares) - 1) > 0.02:
        raise ValueError("give the shares of L1, L2 and L3, which add up to 1, such as [0.6, 0.3, 0.1]")
    return [share / sum(shares) for share in shares]


class SimulationTable(Table):
    """What really happens in a simulation or replay, where that differs from what the controller expects."""

    seed: Annotated[int, Field(ge=0)] = 1
    load_noise_kw: NonNegative = 0.0
    frequency_hz: SeriesField | None = None
    load_kw: SeriesField | None = None
    load_phases: Annotated[list[NonNegative], AfterValidator(_three_shares)] | None = None
    """Left out, the phases share the load equally."""
    outdoor_c: SeriesField | None = None
    carbon_g_per_kwh: SeriesField | None = None
    buy: SeriesField | None = None
    sell: SeriesField | None = None
    prices_published: TimeOfDay = time(14)
    """When, on the local clock, recorded prices for the next day become known."""
    missed_charge_price: NonNegative | None = None
    """Per kWh that a car lacks when it leaves. Left out: the period's highest buying price."""
    mfrr: Market | None = None
    awards: list[SimulatedAward] = Field(default_factory=list)
    members: dict[str, SimulatedMember] = Field(default_factory=dict)
    devices: dict[str, SimulatedDevice] = Field(default_factory=dict)
