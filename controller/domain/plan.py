"""What the planner answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction

_CLOCK_LAG_S = 60  # the first slot also stands for a clock that is this far behind


class PlanError(Exception):
    """No usable plan came of a solve."""


@dataclass(frozen=True, slots=True)
class Shortfall:
    """A promise that the plan cannot keep."""

    device: str
    """A device's id, or "grid" for the site as a whole."""
    kind: str
    amount: float
    unit: str


@dataclass(frozen=True, slots=True, eq=False)
class Trajectory:
    """One device over the horizon."""

    power_kw: Array
    level: Array | None = None
    """SOC or temperature at the end of each slot."""


@dataclass(frozen=True, slots=True)
class SolveResult:
    """What one solve decided."""

    tracks: Mapping[str, Trajectory]
    unheld_kw: Mapping[Direction, Array]
    is_optimal: bool
    gap: float | None = None


@dataclass(frozen=True, slots=True)
class Rates:
    """What a node's goals are worth in money. They steer its plan, and are never billed."""

    per_kg: float
    """For the CO2 in what the node imports, less that in what it exports."""
    per_kwh: float
    """For the energy that the node imports."""
    at_s: float = 0.0
    devices: frozenset[str] = frozenset()
    """When they were worked out, and with which devices."""


@dataclass(frozen=True, slots=True, eq=False)
class Plan:
    """The power of each device and of the site in each slot of a horizon, with its cost and its shortfalls."""

    status: Literal["optimal", "feasible", "rules"]
    edges_s: Array
    grid_kw: Array
    net_kw: Mapping[str, Array]
    """Each node's own load and devices."""
    shares: bool
    """Whether the members share energy."""
    settlement_kw: Array
    """The grid's power, or that of the sub-metered devices."""
    baseline_kw: Array
    """Where it was frozen; elsewhere what the baseline's method makes of this plan."""
    held_kw: Mapping[Direction, Array]
    unheld_kw: Mapping[Direction, Array]
    """What was to be held, and what is missing of that. A plan by the rules does not know."""
    unheld_frequency_kw: Mapping[str, Array]
    """What is missing of each frequency product."""
    is_frozen: Mask
    is_ordered: Mask
    tracks: Mapping[str, Trajectory]
    sun_kw: Mapping[str, Array]
    """What each PV plant is expected to have."""
    curtailed_kw: Array
    export_costs: Mapping[str, Mask]
    """For each PV plant, where its owner's selling price is negative, even with its goals on top."""
    cost: float
    """Energy and wear, without penalties."""
    peak_kw: float | None
    """With a peak tariff: the present month's peak after this plan, and what the rise costs."""
    peak_cost: float | None
    shortfalls: tuple[Shortfall, ...]
    warnings: tuple[str, ...]
    seconds: float = 0.0
    carbon_kg: float | None = None
    """Where the intensity is given. Exports count against imports."""
    rates: Mapping[str, Rates] = field(default_factory=dict)
    gives_way: Mapping[str, Mask] = field(default_factory=dict)
    takes_surplus: Mapping[str, Mask] = field(default_factory=dict)
    """For cars and tanks: where they should take less if there is less sun, and where more if there is more."""
    gap: float | None = None
    """How far it may be from the best plan, as a share of its money. Unknown by the rules, or in parts."""

    def slot_at(self, at_s: float) -> int | None:
        """The index of the slot that holds an instant, or None outside the horizon."""
        if not self.edges_s[0] - _CLOCK_LAG_S <= at_s < self.edges_s[-1]:
            return None
        return max(int(self.edges_s.searchsorted(at_s, side="right")) - 1, 0)

    def powers_from(self, at_s: float) -> dict[str, Array]:
        """Each device's power from the slot that holds an instant on."""
        first = self.slot_at(at_s)
        if first is None:
            return {}
        return {name: track.power_kw[first:] for name, track in self.tracks.items()}

    def values_at(self, values: Array, instants_s: Array, outside: float = math.nan) -> Array:
        """Picks from one value for each slot those that hold at the instants, and `outside` beyond the horizon."""
        return np.array([outside if slot is None else values[slot] for slot in map(self.slot_at, instants_s.tolist())])
