"""What each kind of product asks for, as a share of its capacity. Up is positive."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from controller.assets.operation import clamp
from controller.control.frequency.products import FrequencyProduct
from controller.domain.commitments import Direction

_QUIET_S = 15.0  # after a triggered support, before anything is recovered


class Demand(NamedTuple):
    share: float
    low: float
    high: float
    """The envelope that the response is scored against."""


NOTHING = Demand(0.0, 0.0, 0.0)


def on_curve(points: Sequence[Sequence[float]], hz: float) -> float:
    for (left_hz, left), (right_hz, right) in pairwise(points):
        if hz < right_hz:
            return left + (right - left) * max(hz - left_hz, 0.0) / (right_hz - left_hz)
    return points[-1][1]


class DemandRule:
    def __init__(self, product: FrequencyProduct) -> None:
        self._rules = product.rules
        self._minimum, self._maximum = (
            -float(Direction.DOWN in product.directions),
            float(Direction.UP in product.directions),
        )
        self._released_s = self._heard_s = -math.inf
        self._setpoint_kw = 0.0

    def demand(self, at_s: float, hz: float | None, capacity_kw: float) -> Demand:
        """`at_s` is on the monotonic clock. A frequency that is not known asks for nothing new."""
        rules = self._rules
        if trigger := rules.trigger:
            if hz is not None and hz <= trigger.hz and at_s >= self._released_s + trigger.rest_s:
                # Support counts from full power, which may take all of the response time to come.
                self._released_s = at_s + rules.response_s + trigger.support_s
            share = float(self.is_supporting(at_s))
        elif stream := rules.stream:
            left = clamp(1 - (at_s - self._heard_s - stream.stale_s) / stream.ramp_out_s, 0.0, 1.0)
            share = clamp(self._setpoint_kw / capacity_kw, self._minimum, self._maximum) * left
        elif hz is None or rules.curve is None:
            return NOTHING
        else:
            share = clamp(on_curve(rules.curve, hz), self._minimum, self._maximum)
            if rules.lower and rules.upper:
                return Demand(share, min(on_curve(rules.lower, hz), share), max(on_curve(rules.upper, hz), share))
        return Demand(share, share, share)

    def is_supporting(self, at_s: float) -> bool:
        return at_s < self._released_s

    def may_recover(self, at_s: float) -> bool:
        return not self.is_supporting(at_s - _QUIET_S)

    def hear(self, setpoint_kw: float, at_s: float) -> None:
        self._setpoint_kw, self._heard_s = setpoint_kw, at_s
