"""Settles when stepped devices run, so that an offer counts on no power between off and their least."""

from dataclasses import dataclass

import numpy as np

from controller.assets.base import Bounds
from controller.domain.arrays import Array, Mask
from controller.markets.offers.exposure import Terms

_ZERO_KW = 1e-4


@dataclass(frozen=True, slots=True, eq=False)
class Running:
    """For each term. In one that is neither, the device switches as it likes and offers nothing."""

    is_on: Mask
    is_off: Mask


def running_of(power_kw: Array, bounds: Bounds, terms: Terms, *, may_pool: bool) -> Running:
    """From a relaxed plan. With `may_pool`, a car's trickles are gathered into whole terms at its least current."""
    assert bounds.min_on_kw is not None
    is_on = ~terms.any((power_kw < bounds.min_on_kw - _ZERO_KW) | (bounds.high_kw <= 0))
    is_off = ~terms.any(power_kw > _ZERO_KW)
    if not may_pool:
        return Running(is_on, is_off)
    is_there, owed_kwh = ~terms.any(bounds.high_kw <= 0), 0.0
    planned_kwh, least_kwh = (terms.mean(kw) * terms.hours for kw in (power_kw, bounds.min_on_kw))
    is_between = is_there & ~is_on & ~is_off
    for term in range(len(terms)):
        owed_kwh = (owed_kwh + planned_kwh[term] * is_between[term]) * is_there[term]
        if is_between[term]:
            stay_ends = term + int(np.argmin(np.append(is_there[term:], False)))
            coming_kwh = float((planned_kwh * is_between)[term + 1 : stay_ends].sum())
            is_on[term] = owed_kwh >= least_kwh[term] / 2 and owed_kwh + coming_kwh >= least_kwh[term]
            owed_kwh -= least_kwh[term] * is_on[term]
    stay = np.cumsum(~is_there)
    has_a_run = np.bincount(stay, is_on)[stay] > 0  # which takes up what the rounding left over
    return Running(is_on, is_off | (is_between & ~is_on & has_a_run))
