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
    """The response that a product asks for at one instant."""

    share: float
    low: float
    high: float
    """The envelope that the response is scored against."""


NOTHING = Demand(0.0, 0.0, 0.0)


def on_curve(points: Sequence[Sequence[float]], hz: float) -> float:
    """The share at a frequency, on straight lines between [Hz, share] points and flat beyond them."""
    for (left_hz, left), (right_hz, right) in pairwise(points):
        if hz < right_hz:
            return left + (right - left) * max(hz - left_hz, 0.0) / (right_hz - left_hz)
    return points[-1][1]


class DemandRule:
    """Works out one product's demand from its droop curve, its trigger or its stream of setpoints."""

    def __init__(self, product: FrequencyProduct) -> None:
        self._rules = product.rules
        self._minimum = -1.0 if Direction.DOWN in product.directions else -0.0
        self._maximum = 1.0 if Direction.UP in product.directions else 0.0
        self._released_s = self._received_s = -math.inf
        self._setpoint_kw = 0.0

    def demand(self, at_s: float, hz: float | None, capacity_kw: float) -> Demand:
        """`at_s` is on the monotonic clock. A frequency that is not known asks for nothing new."""
        rules = self._rules
        if trigger := rules.trigger:
            if hz is not None and hz <= trigger.hz and at_s >= self._released_s + trigger.rest_s:
                # Support counts from full power, which may take all of the response time to come.
                self._released_s = at_s + rules.response_s + trigger.support_s
            share = 1.0 if self.is_supporting(at_s) else 0.0
        elif stream := rules.stream:
            # A setpoint that has gone stale is ramped out.
            left = clamp(1 - (at_s - self._received_s - stream.stale_s) / stream.ramp_out_s, 0.0, 1.0)
            share = clamp(self._setpoint_kw / capacity_kw, self._minimum, self._maximum) * left
        elif hz is None or rules.curve is None:
            return NOTHING
        else:
            share = clamp(on_curve(rules.curve, hz), self._minimum, self._maximum)
            if rules.lower and rules.upper:
                return Demand(share, min(on_curve(rules.lower, hz), share), max(on_curve(rules.upper, hz), share))
        return Demand(share, share, share)

    def is_supporting(self, at_s: float) -> bool:
        """Whether a triggered product, such as FFR, is giving its full power."""
        return at_s < self._released_s

    def may_recover(self, at_s: float) -> bool:
        return not self.is_supporting(at_s - _QUIET_S)

    def take_setpoint(self, setpoint_kw: float, at_s: float) -> None:
        self._setpoint_kw, self._received_s = setpoint_kw, at_s
