"""The daily shapes from which the studies generate load and sun."""

import numpy as np

from controller.domain.arrays import Array

MID_HOURS = np.arange(24, dtype=np.float64) + 0.5


def bump(hours: Array, at_h: float, width_h: float) -> Array:
    """A bell curve that is 1 at `at_h`."""
    return np.exp(-(((hours - at_h) / width_h) ** 2))


def clear_sky(hours: Array, noon_h: float, half_day_h: float) -> Array:
    """The sun's power, as a share of that at noon."""
    share: Array = np.cos(((hours - noon_h) / half_day_h).clip(-1, 1) * np.pi / 2) ** 2
    return share
