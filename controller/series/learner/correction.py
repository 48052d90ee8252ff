"""Carries a forecast's recent errors into the near future. Learned and given forecasts both use it."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S
from controller.series.learner.traits import Persistence


class PastErrors(NamedTuple):
    """Quarter-hours that have been measured. A gap counts as no error, so old errors fade by themselves."""

    ago_s: Array
    """From the end of each to the start of the present one."""
    measured_kw: Array
    forecast_kw: Array


def carried_error_kw(
    past: PastErrors, persistences: Iterable[Persistence], forecast_kw: Array, leads_s: Array, full_sun_kw: float | None
) -> Array:
    """What to add to a forecast. With `full_sun_kw` it is one of the sun, whose error is a share of it."""
    correction_kw = np.zeros(len(leads_s))
    for persistence in persistences:
        weights = np.exp(past.ago_s / -persistence.memory_s) * -math.expm1(-SLOT_S / persistence.memory_s)
        error_kw = weights @ (past.measured_kw - past.forecast_kw)
        if full_sun_kw is not None:  # the faint light of dawn says little about that share
            error_kw *= forecast_kw / max(float(weights @ past.forecast_kw) + 0.1 * full_sun_kw, 1e-9)
        correction_kw += persistence.gain * error_kw * fading(leads_s, persistence.fade_s)
    return correction_kw


def fading(leads_s: Array, fade_s: float) -> Array:
    """A weight that decays exponentially with lead time. It is cut off, so that no daytime error reaches the night."""
    return np.exp(leads_s / -fade_s) * (leads_s < 5 * fade_s)
