"""Recognises the readings of a cumulative meter, and turns them into the energy between them."""

from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array
from controller.series.formats import names

_LOOK_AHEAD = 50


@dataclass(frozen=True)
class CumulativeMeter:
    """A summary of a counter's readings: their number, the first and the last, and how often they fell."""

    readings: int
    first: float
    last: float
    falls: int


def _climbs(readings: Array) -> bool:
    """Whether values rise or stand, but for a rare glitch or reset. A power or a price falls as often as it rises."""
    changes = np.diff(readings)
    return bool(np.sum(changes > 0) >= 8 * np.sum(changes < 0) and np.any(changes > 0))


def keeps_rising(readings: Array) -> bool:
    """Whether enough values climb to warn that they may be a counter's."""
    return len(readings) > 8 and _climbs(readings)


def is_counter(readings: Array, name: str, unit: str | None) -> bool:
    """Whether these are a counter's readings.

    A few rising values alone prove nothing: the name must say so too, or they must dwarf their own rises.
    """
    is_energy = unit is not None and unit.lower().endswith("wh") and "/" not in unit
    if (unit is not None and not is_energy) or readings.min() < 0:
        return False
    changes = np.diff(readings)
    gains, falls = changes[changes > 0], int(np.sum(changes < 0))
    # A counter's level is large in itself, and at least a hundred times its usual rise.
    minimum = 100_000 if unit == "Wh" else 100
    is_high = len(gains) > 0 and float(np.median(readings)) >= max(100 * float(np.median(gains)), minimum)
    if names.is_counter(name):
        return _climbs(readings) or (is_high and 2 * falls <= len(gains))
    if names.may_be_counter(name):
        return (is_high and 3 * falls <= len(gains)) or (_climbs(readings) and len(gains) >= 48)
    return is_high and _climbs(readings) and (is_energy or len(set(np.round(gains, 6))) >= 24)


def rises(readings: Array) -> tuple[Array, CumulativeMeter]:
    """What was counted between neighbouring readings, and NaN where a change of meter hides it."""
    changes = np.diff(readings)
    falls = np.flatnonzero(changes < 0) + 1
    corrected = readings.copy()
    resets = []
    for at in falls.tolist():
        level, low = corrected[at - 1], corrected[at]
        if low >= level:
            continue
        ahead = corrected[at : at + _LOOK_AHEAD]
        back = int(np.argmax(ahead >= level))  # rows until the level is regained, or 0 if it is not
        is_dip = back > 0 and low >= 0.9 * level
        jumps_back = back > 0 and ahead[back] - ahead[back - 1] >= 0.9 * (level - low) > ahead[back] - level
        if at > 1 and 0 < corrected[at - 2] <= low:
            corrected[at - 1] = low  # the reading before was too high
        elif is_dip or jumps_back:
            corrected[at : at + back] = level
        else:
            resets.append(at - 1)
    counted = np.round(np.diff(corrected), 9)
    # A counter that starts again from zero shows what it has counted since. A new meter shows more than that.
    restarts = corrected[1:][resets]
    counted[resets] = np.where(restarts <= counted.max(), restarts, np.nan)
    return counted, CumulativeMeter(len(readings), float(readings[0]), float(readings[-1]), len(falls))
