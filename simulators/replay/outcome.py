"""The strategies of a replay, and what comes of running one."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.markets.reserves.delivery import Delivery
from controller.markets.reserves.performance import HalfHour
from controller.series.outlook import Outlook
from controller.site.model import Site


class Strategy(StrEnum):
    """The ways of running a site that a replay can compare."""

    NONE = "none"
    RULES = "rules"
    GRIDKEEL = "gridkeel"
    RESERVES = "reserves"
    FORESIGHT = "foresight"
    EXPECTED = "expected"
    COOPERATIVE = "cooperative"
    HINDSIGHT = "hindsight"

    @property
    def sells(self) -> bool:
        """Whether it sells reserves."""
        return self in (Strategy.RESERVES, Strategy.EXPECTED, Strategy.HINDSIGHT)


DEFAULT_STRATEGIES = (Strategy.NONE, Strategy.RULES, Strategy.GRIDKEEL, Strategy.RESERVES, Strategy.FORESIGHT)


@dataclass(frozen=True, slots=True)
class MfrrActivity:
    """One direction's mFRR awards, bids and calls, with a value for each quarter-hour."""

    awarded_kw: Array
    bid_kw: Array
    bid_price: Array
    """The energy bids as they stood at gate closure. The price is per kWh, and NaN where there was none."""
    called_kw: Array
    passed: Mask
    """Called, and delivered within the tolerance of the call, whatever was answered."""

    @classmethod
    def none(cls, slots: int) -> Self:
        return cls(np.zeros(slots), np.zeros(slots), np.full(slots, np.nan), np.zeros(slots), np.zeros(slots, bool))

    @property
    def is_withdrawn(self) -> Mask:
        """Where an award got no full energy bid."""
        return self.bid_kw < self.awarded_kw - 1e-6


@dataclass(frozen=True, slots=True)
class Run:
    """What the simulated site did under one strategy, quarter-hour by quarter-hour."""

    strategy: Strategy
    edges_s: Array
    grid_kwh: Array
    """By the meter's own counters."""
    load_kwh: Mapping[str, Array]
    """By node."""
    planned_kw: Mapping[str, Array]
    """Each node's net load, as planned when its day began. Empty for a strategy that does not plan."""
    device_kwh: Mapping[str, Array]
    levels: Mapping[str, Array]
    """At the end of each quarter-hour, for the devices that have one: what the asset's `level_name` names."""
    wear: Array
    capacity_income: Array
    energy_income: Array
    penalties: Array
    mfrr: Mapping[Direction, MfrrActivity]
    stored_kwh: float
    """How much more the batteries, tanks, rooms and cars hold at the end than at the start."""
    missed_kwh: float
    """What cars lacked when they left."""
    charged_kwh: float
    """What cars took, as their chargers count it."""
    deliveries: list[Delivery]
    half_hours: list[HalfHour]
    """Of the frequency products."""
    soc_range: tuple[float, float] | None
    """The lowest and the highest of any battery, at any control step."""
    notes: list[str]
    failed_plans: int
    seconds: float

    @property
    def total_load_kwh(self) -> Array:
        total_kwh: Array = np.add.reduce(list(self.load_kwh.values()))
        return total_kwh

    @property
    def awarded_kw(self) -> dict[Direction, Array]:
        return {direction: own.awarded_kw for direction, own in self.mfrr.items()}

    @property
    def called_kwh(self) -> float:
        return sum(float(own.called_kw.sum()) for own in self.mfrr.values()) * SLOT_S / HOUR_S

    @property
    def delivered_kwh(self) -> float:
        """Hindsight has no orders to measure, and delivers what it chose."""
        if self.strategy is Strategy.HINDSIGHT:
            return self.called_kwh
        return sum(delivery.delivered_kwh for delivery in self.deliveries)


def buying_prices(site: Site, prices: Outlook) -> Array:
    """A row for each tariff that a device is billed by."""
    tariffs = {node.buy for node in site.network().nodes.values() if node.devices} or {"buy"}
    return np.array([prices[tariff] for tariff in sorted(tariffs)])


def mean_buying_price(site: Site, prices: Outlook) -> float:
    """The price at which the energy that is left in store at the end is valued."""
    return float(buying_prices(site, prices).mean())
