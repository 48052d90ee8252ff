"""A device while its setpoint is being decided, and the limits that it shares with others."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from controller.assets.base import Asset
from controller.assets.operation import Envelope, FrequencyReserve, clamp
from controller.domain.commitments import Direction

HOUSE_RULE, INVERTER = "house rule", "inverter"


@dataclass(slots=True)
class Branch:
    """A node's connection, one phase of its fuse, or an inverter: its limits, its flow, and the devices behind it."""

    low_kw: float
    high_kw: float
    flow_kw: float = 0.0
    devices: list["DeviceAllocation"] = field(default_factory=list)
    name: str = "connection"
    """What a setpoint records when this limit decided it."""
    reserve: FrequencyReserve = field(default_factory=FrequencyReserve)
    """What its limits have been narrowed by, for a frequency response."""

    @property
    def excess_kw(self) -> float:
        """How far the flow lies outside the limits. Negative below the lower one."""
        return self.flow_kw - clamp(self.flow_kw, self.low_kw, self.high_kw)

    def room_kw(self, direction: Direction) -> float:
        return self.high_kw - self.flow_kw if direction is Direction.DOWN else self.flow_kw - self.low_kw


@dataclass(slots=True, eq=False)
class DeviceAllocation:
    """A device while its setpoint is being decided."""

    asset: Asset
    envelope: Envelope
    allowed: tuple[float, float]
    """The range in which the goal may move it."""
    asked_kw: float
    limit: str
    """What decided `asked_kw`."""
    offset_kw: float = 0.0
    """How far from its setpoint it has been settling."""
    branches: Sequence[tuple[Branch, float]] = ()
    """Each with the share of its power that flows there."""
    reserve: FrequencyReserve | None = None
    permitted_kw: Callable[[], tuple[float, float]] | None = None
    """Of a battery with house rules: the range that they leave it, with the other devices as they are now."""

    @classmethod
    def at_plan(
        cls, asset: Asset, envelope: Envelope, allowed: tuple[float, float], planned_kw: float
    ) -> "DeviceAllocation":
        """Starts a device at its planned power, rounded to a step and kept within `allowed`."""
        planned_kw = max(planned_kw, envelope.unplanned_kw)
        device = cls(asset, envelope, allowed, planned_kw, "plan")
        if 0 < planned_kw < envelope.min_on_kw:
            planned_kw = envelope.min_on_kw if planned_kw >= envelope.min_on_kw / 2 else 0.0
        device.set(planned_kw, allowed, "plan")
        return device

    @property
    def phase_shares(self) -> tuple[float, ...]:
        return self.envelope.phase_shares or self.asset.phase_shares

    @property
    def expected_kw(self) -> float:
        """The power at which it will settle."""
        low, high = self.envelope.safe
        return clamp(self.asked_kw + self.offset_kw, low, high)

    def room(self, direction: Direction) -> tuple[float, str]:
        """How far its branches and its house rules let it move, and which of them decides that."""
        room_kw, limit = math.inf, ""
        for branch, share in self.branches:
            if (own_kw := branch.room_kw(direction) / share) < room_kw:
                room_kw, limit = own_kw, branch.name
        if self.permitted_kw is not None:
            low_kw, high_kw = self.permitted_kw()
            own_kw = high_kw - self.asked_kw if direction is Direction.DOWN else self.asked_kw - low_kw
            if own_kw < room_kw:
                room_kw, limit = own_kw, HOUSE_RULE
        return max(room_kw, 0.0), limit

    def sure_range_kw(self, direction: Direction) -> float:
        """How far it could move whatever other devices do. Under house rules, that is only back to rest."""
        low_kw, high_kw = self.allowed
        if self.permitted_kw is not None:
            low_kw = high_kw = 0.0
        range_kw = high_kw - self.asked_kw if direction is Direction.DOWN else self.asked_kw - low_kw
        inverters_kw = (branch.room_kw(direction) for branch, _ in self.branches if branch.name == INVERTER)
        return max(min([range_kw, *inverters_kw]), 0.0)

    def response_room_kw(self, direction: Direction) -> float:
        """How far a frequency response may move it. That may use what is reserved for it."""
        rooms_kw = ((b.room_kw(direction) + b.reserve.power_kw(direction)) / share for b, share in self.branches)
        return max(min(rooms_kw, default=math.inf), 0.0)

    def set(self, wanted_kw: float, within: tuple[float, float], reason: str) -> None:
        """Asks for the nearest power within a range, and records `reason` or else the limit that was hit."""
        self.asked_kw = clamp(wanted_kw, *within)
        self.limit = reason
        if abs(self.asked_kw - wanted_kw) > 1e-3 and math.isfinite(wanted_kw):
            end = 1 if wanted_kw > self.asked_kw else 0  # of each range: the upper or the lower
            if self.asked_kw == self.envelope.safe[end]:
                self.limit = "device"
            elif self.asked_kw == self.envelope.need[end]:
                self.limit = self.asset.need_name
            else:
                self.limit = "dwell"
