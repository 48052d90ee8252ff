"""What an offer is made from, and what a method answers. Both are sent between processes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.domain.arrays import Array, Index, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import Trajectory
from controller.planning.problem import Problem
from controller.site.reserves import MfrrTable


@dataclass(frozen=True, eq=False)
class OfferRequest:
    """The site, the blocks that are on sale, and the prices from which a capacity offer is made.

    Arrays have one entry for each slot of the problem's horizon, which may begin before the first block.
    """

    problem: Problem
    rules: MfrrTable
    block: Index
    """Numbered from 0 in order of time, and −1 where nothing new may be offered. A block's offer is constant."""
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
    def in_block(self) -> Mask:
        return self.block >= 0

    @property
    def sells(self) -> bool:
        """Whether any capacity is on sale."""
        return bool(self.in_block.any())

    @property
    def warnings(self) -> list[str]:
        """Of the series that run out before the last block."""
        outlook = self.problem.outlook
        slots = len(self.block) - int(self.in_block[::-1].argmax())
        return [outlook.warning(name) for name, gap in outlook.guessed.items() if gap[:slots].any()]

    def block_sums(self, values: Array | Mask) -> Array:
        """Each block's sum in all of its slots, and zero outside the blocks."""
        return np.where(self.in_block, np.bincount(self.block + 1, values)[self.block + 1], 0.0)


@dataclass(frozen=True, eq=False)
class OfferQuantities:
    """A method's answer for each slot, before it is rounded down to whole bids."""

    baseline_kw: Array
    power_kw: Mapping[Direction, Array]
    holding_cost: float | None = None
    """What holding it adds to the site's bill and wear."""
    frequency_capacity_kw: Mapping[str, Array] = field(default_factory=dict)
    """By capacity product, on top of what was promised before."""
    tracks: Mapping[str, Trajectory] = field(default_factory=dict)
    """The devices' part in the baseline."""
    call_cost: Mapping[Direction, Array] = field(default_factory=dict)
    """Per kWh called, where the model was asked. Otherwise it is estimated."""
    holding_price: Mapping[Direction, Array] = field(default_factory=dict)
    """Per kW and hour."""
