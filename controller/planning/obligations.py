"""The baselines, orders, awards and bids that a plan must respect, as arrays over its slots."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.control.frequency.products import FrequencyProduct
from controller.domain.arrays import Array, Index, Mask
from controller.domain.commitments import Direction


@dataclass(frozen=True, eq=False)
class BaselineFormula:
    """A baseline that is not the plan: `known_kw`, plus `weights` times the planned settlement power."""

    known_kw: Array
    weights: Array
    is_free: Mask
    """Elsewhere the plan is held to the baseline, or is the baseline."""
    inherited: int = 0
    """When calls follow each other, a slot may inherit the baseline of up to so many slots before it."""

    def kw(self, settlement_kw: Array) -> Array:
        """The baseline that results from a plan with this settlement power."""
        return np.where(self.is_free, self.known_kw + self.weights @ settlement_kw, settlement_kw)


@dataclass(frozen=True, eq=False)
class ReboundCap:
    """`sign` times the grid's power should stay below `max_kw`, where that is not NaN."""

    sign: float
    max_kw: Array
    weight: Array


@dataclass(frozen=True, eq=False)
class ReserveObligations:
    """What has been promised to the BSP, slot by slot."""

    baseline_kw: Array
    """NaN where it is not frozen."""
    device_baseline_kw: Mapping[str, Array]
    """Each device's share of it, where it is frozen."""
    ordered_kw: Array
    """The mean change of consumption that orders ask for."""
    is_ordered: Mask
    held_kw: Mapping[Direction, Array]
    """Capacity that is awarded, or offered with binding force, and that no order has called yet."""
    day: Index
    """The number of each slot's local day."""
    call_hours: Mapping[Direction, Array]
    """The hours that can still be called on each slot's day."""
    error_kw: Mapping[Direction, Array] = field(default_factory=dict)
    """What forecast error may take of the room in each direction."""
    metered: frozenset[str] = frozenset()
    """The sub-metered devices, whose sum is the settlement power. With none, that is the grid's power."""
    frequency_capacity_kw: Mapping[str, Array] = field(default_factory=dict)
    """The capacity that is promised of each capacity product."""
    products: Mapping[str, FrequencyProduct] = field(default_factory=dict)
    has_ramps: bool = False
    reference: BaselineFormula | None = None
    """None where the baseline is the plan."""
    rebound: tuple[ReboundCap, ...] = ()
    restoring_lag_h: float | None = None
    """How long calls in a row go on before baselines begin to restore their energy. None is never."""
    bid_kw: Mapping[Direction, Array] = field(default_factory=dict)
    """For the first slots: what is not yet called of the final energy bids, and then the awards that close next."""
    activation_ratio: float = 0.0
    """The share of the time in which energy bids are expected to be called. Zero where none are made."""
    unsold: frozenset[str] = frozenset()
    """The devices that the owner keeps out of offers."""
    final_bids: int = 0
    """The number of slots whose bids are final."""
    bid_error_kw: Mapping[Direction, Array] = field(default_factory=dict)
    """The forecast error in those slots, at the bids' confidence."""
    shortest_order_s: Array | None = None
    """The length of the shortest order in each slot, and infinity where there is none."""

    @property
    def is_frozen(self) -> Mask:
        return ~np.isnan(self.baseline_kw)

    @property
    def is_held(self) -> Mask:
        """The slots in which mFRR capacity is held in either direction."""
        return sum(self.held_kw.values(), np.zeros(len(self.baseline_kw))) > 0

    @property
    def between_orders(self) -> Index:
        """A label that sets each ordered slot apart: a device that is delivering has no room for its usual share."""
        return np.where(self.is_ordered, np.arange(len(self.is_ordered)), -1)
