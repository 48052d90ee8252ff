"""Shares a goal for the grid meter among the devices.

Each device starts at its plan. Its range is narrowed by priority: device safety, the connection
limit, comfort and departures, the goal, the plan.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.assets.base import Asset, Envelope, clamp
from controller.assets.battery import Battery
from controller.assets.pv import Pv
from controller.planning.problem import Connection
from controller.reserves.commitments import Direction

_SETTLED_KW = 1e-6


@dataclass(frozen=True, slots=True)
class Goal:
    """What the meter should read, and what each device would do if nothing surprised the plan."""

    low_kw: float
    high_kw: float
    reason: str
    planned_kw: Mapping[str, float]
    """A device that is left out follows its rule."""
    is_firm: bool = False
    """Promised to the BSP, so every device helps. Otherwise only batteries do."""
    curtails: bool = False
    """The plan holds PV back, so PV helps too."""

    lead_kw: float = 0.0
    """How the goal will have changed by the time a car or a relay has followed a command."""

    def enlists(self, asset: Asset) -> bool:
        return self.is_firm or isinstance(asset, Battery) or (self.curtails and isinstance(asset, Pv))


@dataclass(slots=True)
class Lever:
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

    @classmethod
    def at_plan(cls, asset: Asset, envelope: Envelope, allowed: tuple[float, float], planned_kw: float) -> "Lever":
        lever = cls(asset, envelope, allowed, planned_kw, "plan")
        if 0 < planned_kw < envelope.min_on_kw:
            planned_kw = envelope.min_on_kw if planned_kw >= envelope.min_on_kw / 2 else 0.0
        lever.set(planned_kw, allowed, "plan")
        return lever

    @property
    def expected_kw(self) -> float:
        low, high = self.envelope.safe
        return clamp(self.asked_kw + self.offset_kw, low, high)

    def set(self, wanted_kw: float, within: tuple[float, float], reason: str) -> None:
        self.asked_kw, self.limit = clamp(wanted_kw, *within), reason
        if abs(self.asked_kw - wanted_kw) > 1e-3 and math.isfinite(wanted_kw):
            side = int(wanted_kw > self.asked_kw)
            if self.asked_kw == self.envelope.safe[side]:
                self.limit = "device"
            else:
                self.limit = self.asset.need_name if self.asked_kw == self.envelope.need[side] else "dwell"


def allocate(levers: Sequence[Lever], other_kw: float, goal: Goal, connection: Connection) -> float:
    """Moves the levers, and returns what the meter will read. `other_kw` is all that is not a lever."""
    enlisted = [lever for lever in levers if goal.enlists(lever.asset)]
    grid_kw = other_kw + sum(lever.expected_kw for lever in levers)
    aim_kw = clamp(clamp(grid_kw, goal.low_kw, goal.high_kw), -connection.export_kw, connection.import_kw)
    reason = goal.reason if goal.low_kw <= aim_kw <= goal.high_kw else "connection"
    grid_kw += _move(enlisted, aim_kw - grid_kw, reason)
    # A connection limit takes from every device, and only then from comfort.
    for overrides_need in (False, True):
        excess_kw = grid_kw - clamp(grid_kw, -connection.export_kw, connection.import_kw)
        grid_kw += _move(levers, -excess_kw, "connection", at_least=True, overrides_need=overrides_need)
    return grid_kw


def _move(
    levers: Sequence[Lever],
    change_kw: float,
    reason: str,
    *,
    at_least: bool = False,
    overrides_need: bool = False,
) -> float:
    """Changes the levers' total by `change_kw` as nearly as they allow, and returns the change made."""
    if abs(change_kw) < _SETTLED_KW:
        return 0.0
    direction = Direction.DOWN if change_kw > 0 else Direction.UP
    left_kw = change_kw
    smooth = [lever for lever in levers if not lever.envelope.min_on_kw]
    for lever in sorted(levers, key=lambda lever: lever.asset.merit[direction]):
        if left_kw * direction.sign < _SETTLED_KW:
            break
        wanted_kw, step_kw = lever.asked_kw + left_kw, lever.envelope.min_on_kw
        if 0 < wanted_kw < step_kw:
            # Take the whole step when that comes nearer, once smooth devices have given the excess back.
            beyond_kw, short_kw = (step_kw, 0.0) if direction is Direction.DOWN else (0.0, step_kw)
            back_kw = sum(abs(other.asked_kw - other.allowed[direction is Direction.UP]) for other in smooth)
            is_nearer = abs(beyond_kw - wanted_kw) - back_kw < abs(short_kw - wanted_kw)
            wanted_kw = beyond_kw if at_least or is_nearer else short_kw
        left_kw -= _shift(lever, wanted_kw, lever.envelope.safe if overrides_need else lever.allowed, reason)
    if not at_least and left_kw * direction.sign < -_SETTLED_KW and len(smooth) < len(levers):
        left_kw -= _move(smooth, left_kw, reason)
    return change_kw - left_kw


def _shift(lever: Lever, wanted_kw: float, within: tuple[float, float], reason: str) -> float:
    before_kw = lever.expected_kw
    lever.set(wanted_kw, within, reason)
    return lever.expected_kw - before_kw
