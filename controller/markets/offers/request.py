"""What an offer is made from, and what a method answers. Both travel between processes whole."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.domain.arrays import Array, Index, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import Trajectory
from controller.planning.problem import Problem
from controller.site.reserves import MfrrTable


@dataclass(frozen=True, eq=False)
class OfferRequest:
    """Arrays have one entry for each slot of the problem's horizon, which may begin before the first block."""

    problem: Problem
    rules: MfrrTable
    block: Index
    """Numbered from 0 in order of time, and −1 where nothing new may be offered. A block has one power each way."""
    sigma_kw: Array
    """The standard deviation of the error in load less PV."""
    capacity_price: Mapping[Direction, Array]
    energy_price: Mapping[Direction, Array]
    product_price: Mapping[str, Array] = field(default_factory=dict)
    is_open: Mask | None = None
    """Where the offer may still rise."""
    planned_kw: Mapping[str, Array] | None = None
    """Devices' powers that the offer may not change, and NaN where it may."""
    max_kw: Mapping[Direction, Array] = field(default_factory=dict)
    """A limit on the offer, where one is wanted."""

    @property
    def sells(self) -> bool:
        """Whether any capacity is on sale."""
        return bool((self.block >= 0).any())

    @property
    def warnings(self) -> list[str]:
        """Of the series that run out before the last block."""
        outlook, slots = self.problem.outlook, len(self.block) - int((self.block[::-1] >= 0).argmax())
        return [outlook.warning(name) for name, gap in outlook.guessed.items() if gap[:slots].any()]


@dataclass(frozen=True, eq=False)
class Quantities:
    """A method's answer for each slot, before it is rounded down to whole bids."""

    baseline_kw: Array
    power_kw: Mapping[Direction, Array]
    holding_cost: float | None = None
    """What keeping it at hand adds to the site's bill and wear."""
    frequency_capacity_kw: Mapping[str, Array] = field(default_factory=dict)
    """By lot, on top of what was promised before."""
    tracks: Mapping[str, Trajectory] = field(default_factory=dict)
    """The devices' part in the baseline."""
    call_cost: Mapping[Direction, Array] = field(default_factory=dict)
    """Per kWh called, where the model was asked. Otherwise it is estimated."""
    holding_price: Mapping[Direction, Array] = field(default_factory=dict)
    """Per kW and hour."""
