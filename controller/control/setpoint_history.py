"""What the control loop remembers of one device: what it asked, and how long the device takes to follow."""

import math
from typing import NamedTuple

from controller.assets.base import Asset
from controller.control.power_history import PowerRange

_SLOWEST_BATTERY_S = 15.0
"""What a battery is taken to need until it has been seen to be quicker. Its profile's figure is mostly a guess."""
_LONGEST_S = 30.0  # a device that takes longer is too slow to upset the loop
_MOVE_KW = 0.1
_KEPT_SHARE = 0.97  # of the longest lateness, at each move. A small move shows less than a large one.
_STUCK_KW = 0.5


class SetpointHistory(NamedTuple):
    """The setpoints that a device may still be following, and what has been seen of it."""

    asked: tuple[tuple[float, float], ...]
    """When each power was asked, oldest first."""
    following_s: float
    """From a command until its readings show the power that was asked."""
    seen_kw: float
    """Its power after its latest clear move."""
    offset_kw: float = 0.0
    switched_s: float = -math.inf
    late_s: float = 0.0
    """How long a battery has lately been seen to trail its setpoints. Zero until it has."""
    caught_up_s: float = -math.inf
    """When it last had the power that was asked."""
    is_switched_by_sun: bool = False
    """Whether that switch came of following the surplus, and not of the plan or an order."""

    @classmethod
    def first(cls, asset: Asset, now_s: float, power_kw: float) -> "SetpointHistory":
        """Until it has had time to follow, a device may still be where it was found."""
        following_s = max(asset.reaction_s, _SLOWEST_BATTERY_S) if asset.storage else asset.reaction_s
        return cls(((now_s, power_kw),), following_s, power_kw)

    @property
    def last_kw(self) -> float:
        return self.asked[-1][1]

    def recent(self, now_s: float) -> tuple[tuple[float, float], ...]:
        """A setpoint is forgotten once the device has had time to follow the one after it."""
        asked = self.asked
        while len(asked) > 1 and not 0 <= now_s - asked[1][0] <= self.following_s:
            asked = asked[1:]
        return asked

    def miss_kw(self, power_kw: float, resolution_kw: float) -> float:
        """How far the device is from every setpoint that it may still be following."""
        asked_kw = [kw for _, kw in self.asked]
        miss_kw = power_kw - min(max(power_kw, min(asked_kw) - resolution_kw), max(asked_kw))
        # One that is far from all of them is stuck, and will miss the latest too.
        return power_kw - self.last_kw if abs(miss_kw) > _STUCK_KW + resolution_kw else miss_kw

    def true_power(self, now_s: float, measured_kw: float) -> PowerRange:
        """A device's own reading may be late too, so it may have made more of a change than it shows."""
        if len(self.asked) == 1 or self.following_s > _LONGEST_S or abs(measured_kw - self.last_kw) < _MOVE_KW / 2:
            return PowerRange(measured_kw, measured_kw, measured_kw)
        asked_kw = [power_kw for _, power_kw in self.recent(now_s)]
        low_kw = max(measured_kw + min(asked_kw) - asked_kw[0], min(measured_kw, *asked_kw))
        high_kw = min(measured_kw + max(asked_kw) - asked_kw[0], max(measured_kw, *asked_kw))
        return PowerRange(measured_kw, low_kw, high_kw)

    def timed(self, asset: Asset, now_s: float, power_kw: float, passed_s: float) -> "SetpointHistory":
        """Learns from a battery's move how long ago that move was asked for. It believes in a quicker one slowly."""
        if not asset.storage:
            return self
        history = self._replace(caught_up_s=now_s) if abs(power_kw - self.last_kw) < _MOVE_KW else self
        if abs(power_kw - self.seen_kw) < _MOVE_KW:
            return history
        halfway_kw, sign = (power_kw + self.seen_kw) / 2, math.copysign(1.0, power_kw - self.seen_kw)
        asked_s = None
        for at_s, asked_kw in reversed(self.asked):
            if sign * (asked_kw - halfway_kw) > 0:
                asked_s = at_s
            elif asked_s is not None:
                break
        if asked_s is None:  # nobody asked for this move
            return history._replace(seen_kw=power_kw)
        # For this long, it is sure not to have been there.
        late_s = min(max(now_s - max(asked_s, self.caught_up_s) - passed_s, 0.0), _LONGEST_S)
        needed_s = min(1.25 * late_s + 2 * passed_s, _LONGEST_S) if late_s > 0.1 * passed_s else 0.0
        following_s = max(asset.reaction_s, needed_s, self.following_s / 2)
        return history._replace(
            seen_kw=power_kw, following_s=following_s, late_s=max(late_s, _KEPT_SHARE * self.late_s)
        )
