"""Settles when stepped devices run, so that an offer counts on no power between off and their least."""

from dataclasses import dataclass

import numpy as np

from controller.assets.operation import Bounds
from controller.domain.arrays import Array, Mask
from controller.markets.offers.exposure import Segments

_ZERO_KW = 1e-4


@dataclass(frozen=True, slots=True, eq=False)
class Running:
    """The segments in which a stepped device is on, and off. In the others it switches freely and offers nothing."""

    is_on: Mask
    is_off: Mask


def running_of(power_kw: Array, bounds: Bounds, segments: Segments, *, may_pool: bool) -> Running:
    """From a relaxed plan. With `may_pool`, a car's small powers are gathered into segments at its minimum."""
    assert bounds.min_on_kw is not None
    is_on = ~segments.any((power_kw < bounds.min_on_kw - _ZERO_KW) | (bounds.high_kw <= 0))
    is_off = ~segments.any(power_kw > _ZERO_KW)
    if not may_pool:
        return Running(is_on, is_off)
    is_there = ~segments.any(bounds.high_kw <= 0)
    planned_kwh, min_kwh = (segments.mean(kw) * segments.hours for kw in (power_kw, bounds.min_on_kw))
    is_between = is_there & ~is_on & ~is_off
    owed_kwh = 0.0
    for segment in range(len(segments)):
        if not is_there[segment]:
            owed_kwh = 0.0
        elif is_between[segment]:
            owed_kwh += planned_kwh[segment]
            session_ends = segment + int(np.argmin(np.append(is_there[segment:], False)))
            coming_kwh = float((planned_kwh * is_between)[segment + 1 : session_ends].sum())
            is_on[segment] = owed_kwh >= min_kwh[segment] / 2 and owed_kwh + coming_kwh >= min_kwh[segment]
            if is_on[segment]:
                owed_kwh -= min_kwh[segment]
    session = np.cumsum(~is_there)
    has_a_run = np.bincount(session, is_on)[session] > 0  # which takes up what the rounding left over
    return Running(is_on, is_off | (is_between & ~is_on & has_a_run))
