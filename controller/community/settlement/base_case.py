"""What would have happened without reserves: a day's batteries are planned again, with no obligations.

They start and end at the SOC that was measured, so a stored kWh is neither won nor lost between days.
"""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import groupby

import numpy as np

from controller.assets.battery.asset import Battery, BatteryState
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.planning.obligations import ReserveObligations
from controller.planning.problem import Problem
from controller.series.outlook import Outlook
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.battery import BatterySpec
from controller.site.model import Site
from controller.site.network import ROOT
from controller.site.series import SeriesSpec

_INTEGER_SLOTS = 4  # as in a plan

Period = tuple[int, int]
"""A start and an end, in seconds."""
BatteryPowers = Mapping[str, Sequence[float]]
"""Each battery's kW in the quarter-hours of a period."""


def periods_to_replan(
    site: Site, edges_s: Array, batteries: Mapping[str, Array], has_reserves: Mask
) -> Iterator[slice]:
    """Each day's unbroken runs of records, on the days with reserves.

    `batteries` holds power and SOC. Its rows begin one quarter-hour early, for the SOC at the start.
    """
    days = [datetime.fromtimestamp(start_s, site.site.timezone).date() for start_s in edges_s[:-1].tolist()]
    reserve_days = {days[index] for index in np.flatnonzero(has_reserves)}
    is_seen = np.zeros(len(edges_s), dtype=bool)
    for rows in batteries.values():
        is_seen |= ~np.isnan(rows[:, 0])
    for (day, is_run), run in groupby(range(len(days)), lambda i: (days[i], is_seen[i] and is_seen[i + 1])):
        if is_run and day in reserve_days:
            indices = list(run)
            yield slice(indices[0], indices[-1] + 1)


def problem_of(
    site: Site, prices: Outlook, at: slice, batteries: Mapping[str, Array], net_kw: Mapping[str, Array]
) -> Problem | None:
    """`net_kw` is each account's power with its batteries as they ran. None if no battery answered throughout."""
    network = site.network()
    edges_s = prices.edges_s[at.start : at.stop + 1]
    zeros = np.zeros(len(edges_s) - 1)
    assets, states = {}, {}
    series = {name: values[at] for name, values in prices.series.items()}
    series |= {node.load: net_kw[name][at] if name in net_kw else zeros for name, node in network.nodes.items()}
    for name, spec in site.specs(BatterySpec).items():
        if name in batteries and (node := network.node_of[name]).name in net_kw:
            power_kw, soc = batteries[name][at.start : at.stop + 1].T
            if not np.isnan(soc).any():
                assets[name] = Battery(name, spec.model_copy(update={"end_soc": min(float(soc[-1]), spec.soc_max)}))
                states[name] = BatteryState(float(edges_s[0]), soc=float(soc[0]))
                series[node.load] = series[node.load] - power_kw[1:]
    for name, table in {ROOT: site.site, **site.members, **site.connections}.items():
        for side in ("import_limit", "export_limit"):
            limit = getattr(table, f"{side}_kw") or SeriesSpec(value=1e6)  # as good as none
            series[f"{name}.{side}"] = Source(site, f"{name}.{side}_kw", limit, Quantity.POWER).whole().mean(edges_s)
    neither = dict.fromkeys(Direction, zeros)
    obligations = ReserveObligations(zeros + np.nan, {}, zeros, zeros > 0, neither, zeros.astype(np.intp), neither)
    outlook = Outlook(edges_s, series)
    limit_s = site.control.solve_limit_s
    return Problem(assets, states, outlook, network, obligations, None, _INTEGER_SLOTS, limit_s) if assets else None


def solve(problem: Problem) -> BatteryPowers:
    """Raises PlanError."""
    from controller.planning.solve import solve_checked  # a month that the daemon has solved needs no solver

    return {name: track.power_kw.round(4).tolist() for name, track in solve_checked(problem).tracks.items()}
