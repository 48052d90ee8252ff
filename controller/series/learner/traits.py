"""How load, PV and hot-water use differ for the forecaster. docs/installers/forecasts.md explains the values."""

from dataclasses import dataclass
from typing import Literal

from controller.domain.clock import HOUR_S

Kind = Literal["load", "pv", "draw"]


@dataclass(frozen=True)
class Echo:
    """The mean error over about `memory_s` goes on at `gain` times its size, and fades over `fade_s`."""

    memory_s: float
    gain: float
    fade_s: float


@dataclass(frozen=True)
class Traits:
    memory_days: float
    """A day this much older counts 1/e as much."""
    blur_slots: int
    """Neighbouring quarter-hours on each side that count too, since habits are not punctual."""
    echoes: tuple[Echo, ...]
    latest_fade_s: float


TRAITS: dict[Kind, Traits] = {
    "load": Traits(10, 3, (Echo(HOUR_S / 2, 0.6, 2 * HOUR_S), Echo(24 * HOUR_S, 0.4, 48 * HOUR_S)), 1200),
    "pv": Traits(7, 0, (Echo(HOUR_S, 0.7, 4 * HOUR_S), Echo(24 * HOUR_S, 0.6, 48 * HOUR_S)), 1800),
    # A shower lasts minutes, and is no sign of another.
    "draw": Traits(28, 2, (), 180),
}
