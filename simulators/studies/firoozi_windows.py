"""Stage I of the study: the day-ahead offer for each SOC window of the paper's Table IV."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from controller import api
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.site.battery import BatterySpec
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservesTable


class Window(NamedTuple):
    """A row of Table IV. The paper sums hourly kW, which is kWh."""

    case: int
    soc_min: float
    soc_max: float
    group: str
    paper_up_kwh: float
    paper_down_kwh: float


WINDOWS = (
    Window(1, 0.2, 0.8, "G1", 583.9, 780.5),
    Window(2, 0.3, 0.8, "G1", 583.9, 780.5),
    Window(3, 0.4, 0.8, "G2", 133.9, 180.5),
    Window(4, 0.5, 0.8, "G3", 83.9, 80.5),
    Window(5, 0.2, 0.7, "G1", 583.9, 780.5),
    Window(6, 0.3, 0.7, "G3", 83.9, 80.5),
    Window(7, 0.4, 0.7, "G3", 83.9, 80.5),
    Window(8, 0.5, 0.7, "G3", 83.9, 80.5),
    Window(9, 0.2, 0.6, "G2", 133.9, 130.5),
    Window(10, 0.3, 0.6, "G3", 83.9, 80.5),
    Window(11, 0.4, 0.6, "G3", 83.9, 80.5),
    Window(12, 0.5, 0.6, "G3", 83.9, 80.5),
    Window(13, 0.2, 0.5, "G2", 133.9, 130.5),
    Window(14, 0.3, 0.5, "G3", 83.9, 80.5),
    Window(15, 0.4, 0.5, "G3", 83.9, 80.5),
)
GROUPS = {"G1": WINDOWS[0], "G2": WINDOWS[2], "G3": WINDOWS[11]}
"""The window that stands for each group. In the paper G3 leaves the battery out, so it gets the narrowest."""


@dataclass(frozen=True, eq=False)
class DayOffer:
    """The capacity that is offered for each quarter-hour of a day, up and down."""

    edges_s: Array
    power_kw: Mapping[Direction, Array]

    def kwh(self, direction: Direction) -> float:
        return float(self.power_kw[direction] @ np.diff(self.edges_s)) / HOUR_S


def utilisation(site: Site, window: Window) -> float:
    """The paper's DBU, as a share: the energy in the window over that in the batteries' own bands."""
    used_kwh = usable_kwh = 0.0
    for spec in site.specs(BatterySpec).values():
        floor_soc = max(spec.soc_min, spec.backup_soc)
        usable_kwh += (spec.soc_max - floor_soc) * spec.capacity_kwh
        used_kwh += max(min(window.soc_max, spec.soc_max) - max(window.soc_min, floor_soc), 0.0) * spec.capacity_kwh
    return used_kwh / usable_kwh if usable_kwh else 0.0


def offering(site: Site, window: Window | None) -> Site:
    """The site with `expected` offers inside a window, or with `firm` ones."""
    if site.reserves.mfrr is None:  # without the table no baseline would be frozen
        site = site.model_copy(update={"reserves": ReservesTable(mfrr=MfrrTable())})
    if window is None:
        return site.with_offer(method="firm")
    return site.with_offer(method="expected", soc_window=[window.soc_min, window.soc_max])


def day_offer(site: Site, window: Window, day: date) -> DayOffer:
    """What `gridkeel offer` would print."""
    slots = api.offer(offering(site, window), day)["slots"]
    edges = [*(slot["start"] for slot in slots), slots[-1]["end"]]
    edges_s = np.array([datetime.fromisoformat(edge).timestamp() for edge in edges])
    power_kw = {d: np.array([slot[f"{d.value}_kw"] for slot in slots], dtype=np.float64) for d in Direction}
    return DayOffer(edges_s, power_kw)
