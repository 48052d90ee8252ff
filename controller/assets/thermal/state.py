"""What a tank or a room remembers of its past. It is saved with the device's state, and survives a restart."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from controller.assets.thermal.duty import Duty
from controller.assets.thermal.room_learner import RoomRecord
from controller.assets.thermal.tank_learner import TankRecord
from controller.assets.thermal.watch import Watch
from controller.domain.arrays import Array, Mask
from controller.domain.clock import SLOT_S
from controller.domain.mip import Dwell

_SEEN_LATE_S = 60.0  # a switch shows a little after its slot began, which must not cost the plan a whole slot


@dataclass(frozen=True, slots=True)
class Cycles:
    """The record of a device's switching, its legionella cycles and the owner's boost."""

    switched_s: float | None = None
    """When it last went on or off."""
    is_on: bool = False
    watched_s: float | None = None
    """When a tank with a legionella cycle was first seen."""
    hot_s: float | None = None
    """Since when it has been at the cycle's temperature."""
    disinfected_s: float | None = None
    """When it had last been there for long enough."""
    boost_until_s: float | None = None
    """Until when the owner wants a tank heated to its maximum. Getting there ends it too."""

    def is_boosted(self, at_s: float) -> bool:
        return self.boost_until_s is not None and at_s < self.boost_until_s

    def running(self, is_on: bool, at_s: float) -> "Cycles":
        return self if is_on == self.is_on else replace(self, switched_s=at_s, is_on=is_on)


class KnownPower(NamedTuple):
    """The power of an air conditioner that is off or flat out, negative for cooling, and since when."""

    power_kw: float
    since_s: float


class ThermalState(NamedTuple):
    """A tank or a room at one instant."""

    at_s: float
    power_kw: float = 0.0
    temperature_c: float = 0.0
    setpoint_c: float | None = None
    """The thermostat's setting, of a device that is steered through one."""
    cycles: Cycles = Cycles()
    watch: Watch = Watch()
    tank_record: TankRecord | None = None
    duty: Duty = Duty()
    """This and the rest are an air conditioner's."""
    known: KnownPower | None = None
    room_record: RoomRecord | None = None


@dataclass(frozen=True, slots=True)
class MinimumTimes:
    """How long a device must stay on, or off, once it has been switched."""

    on_s: float
    off_s: float

    def free_s(self, cycles: Cycles) -> float:
        """When it may switch again."""
        if cycles.switched_s is None:
            return -math.inf
        return cycles.switched_s + (self.on_s if cycles.is_on else self.off_s)

    def holds(self, cycles: Cycles, at_s: float) -> bool:
        """Whether it may not switch yet. A switch in the future comes of a clock that was set back, and is ignored."""
        return cycles.switched_s is not None and cycles.switched_s - _SEEN_LATE_S <= at_s < self.free_s(cycles)

    def held_slots(self, cycles: Cycles, edges_s: Array) -> Mask:
        free_s = self.free_s(cycles) if self.holds(cycles, edges_s[0]) else -math.inf
        return edges_s[:-1] < free_s - _SEEN_LATE_S

    def dwell(self, cycles: Cycles) -> Dwell:
        return Dwell(cycles.is_on, max(math.ceil(self.on_s / SLOT_S), 1), max(math.ceil(self.off_s / SLOT_S), 1))
