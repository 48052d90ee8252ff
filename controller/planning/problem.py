"""What the planner is asked. It travels to the solver process whole."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from controller.assets.base import Asset, Bounds, State
from controller.assets.pv import Pv
from controller.planning.plan import Plan, Shortfall, Track
from controller.reserves.commitments import Direction
from controller.series.model import Array, Mask
from controller.series.outlook import Outlook

_NOTICEABLE = 0.005


@dataclass(frozen=True, slots=True)
class Connection:
    import_kw: float
    export_kw: float


@dataclass(frozen=True, eq=False)
class Duties:
    """What has been promised to the BSP, slot by slot."""

    baseline_kw: Array
    """NaN where it is not frozen."""
    ordered_kw: Array
    """The mean change of consumption that orders ask for."""
    is_ordered: Mask
    held_kw: Mapping[Direction, Array]
    """Awarded capacity that no order has called yet."""
    call_hours: float
    """What is held must last this long in each direction."""


@dataclass(frozen=True, eq=False)
class Problem:
    assets: Mapping[str, Asset]
    """Only the devices that answer."""
    states: Mapping[str, State]
    outlook: Outlook
    connection: Connection
    duties: Duties
    integer_slots: int
    limit_s: float

    @cached_property
    def bounds(self) -> dict[str, Bounds]:
        return {name: asset.bounds(self.states[name], self.outlook) for name, asset in self.assets.items()}

    @cached_property
    def price(self) -> float:
        """The highest price in sight. Penalties are multiples of it, so they suit any currency."""
        prices = np.abs([self.outlook["buy"], self.outlook["sell"]]).max()
        return max(float(prices), *(2 * asset.wear_per_kwh for asset in self.assets.values()), 1e-3)

    @cached_property
    def pv(self) -> tuple[str, ...]:
        return tuple(name for name, asset in self.assets.items() if isinstance(asset, Pv))

    @cached_property
    def grid_limits_kw(self) -> tuple[Array, Array]:
        """The connection's limits, widened where load or PV would pass them with every device at rest."""
        least_kw, most_kw = self.outlook["load"].copy(), self.outlook["load"].copy()
        for name in self.pv:
            least_kw += self.bounds[name].low_kw
            most_kw += self.bounds[name].high_kw
        return np.minimum(most_kw, -self.connection.export_kw), np.maximum(least_kw, self.connection.import_kw)

    def plan(
        self,
        status: Literal["optimal", "feasible", "rules"],
        tracks: Mapping[str, Track],
        unheld_kw: Mapping[Direction, float],
    ) -> Plan:
        """The plan that `tracks` make, with its cost and what it falls short of."""
        outlook, hours, duties = self.outlook, self.outlook.hours, self.duties
        grid_kw = sum((track.power_kw for track in tracks.values()), outlook["load"])
        cost = (np.where(grid_kw > 0, outlook["buy"], outlook["sell"]) * grid_kw) @ hours
        shortfalls = []
        for name, asset in self.assets.items():
            cost += asset.wear_per_kwh * np.abs(tracks[name].power_kw) @ hours
            shortfalls += asset.shortfalls(self.states[name], tracks[name], outlook)
        missed_kw = np.abs(grid_kw - duties.baseline_kw - duties.ordered_kw)[duties.is_ordered]
        shortfalls += [
            Shortfall("grid", "import_limit", float(grid_kw.max() - self.connection.import_kw), "kW"),
            Shortfall("grid", "export_limit", float(-grid_kw.min() - self.connection.export_kw), "kW"),
            Shortfall("grid", "order", float(missed_kw @ hours[duties.is_ordered]), "kWh"),
            *(Shortfall("grid", f"award_{way.value}", kw, "kW") for way, kw in unheld_kw.items()),
        ]
        curtailed_kw = sum((tracks[n].power_kw - self.bounds[n].low_kw for n in self.pv), np.zeros(len(outlook)))
        return Plan(
            status=status,
            edges_s=outlook.edges_s,
            grid_kw=grid_kw,
            baseline_kw=np.where(np.isnan(duties.baseline_kw), grid_kw, duties.baseline_kw),
            is_frozen=~np.isnan(duties.baseline_kw),
            is_ordered=duties.is_ordered,
            tracks=tracks,
            pv=self.pv,
            curtailed_kw=curtailed_kw,
            cost=float(cost),
            shortfalls=tuple(shortfall for shortfall in shortfalls if shortfall.amount > _NOTICEABLE),
            warnings=tuple(outlook.warnings()),
        )
