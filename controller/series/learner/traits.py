"""How load, PV and hot-water use differ for the forecaster. docs/installers/forecasts.md explains the values."""

from dataclasses import dataclass
from typing import Literal

from controller.domain.clock import DAY_S, HOUR_S

Kind = Literal["load", "pv", "draw"]


@dataclass(frozen=True)
class Persistence:
    """How a forecast error persists: its mean over about `memory_s` carries on times `gain`, fading over `fade_s`."""

    memory_s: float
    gain: float
    fade_s: float


@dataclass(frozen=True)
class Traits:
    """The forecaster's parameters for one kind of series."""

    memory_days: float
    """A day this much older counts 1/e as much."""
    blur_slots: int
    """Neighbouring quarter-hours on each side that count too, since habits are not punctual."""
    persistences: tuple[Persistence, ...]
    latest_fade_s: float
    """Over this time the latest measurement loses its weight."""
    given_persistences: tuple[Persistence, ...] = ()
    """For a forecast that is given. That of the sun rests on the weather, so yesterday's error says little of today."""


_LOAD = Persistence(HOUR_S / 2, 0.6, 2 * HOUR_S), Persistence(DAY_S, 0.4, 2 * DAY_S)
_CLOUDS = Persistence(HOUR_S, 0.7, 4 * HOUR_S)

TRAITS: dict[Kind, Traits] = {
    "load": Traits(10, 3, _LOAD, 1200, _LOAD),
    "pv": Traits(7, 0, (_CLOUDS, Persistence(DAY_S, 0.6, 2 * DAY_S)), 1800, (_CLOUDS,)),
    # A shower lasts minutes, and is no sign of another.
    "draw": Traits(28, 2, (), 180),
}
