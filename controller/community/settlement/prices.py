"""The prices that held during a period."""

from collections.abc import Collection, Mapping

import numpy as np

from controller.community.settlement.readings import Readings, clock_quarters, filled
from controller.community.settlement.records import price_names
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, to_datetime
from controller.series.catalogue import series_of
from controller.series.model import NOTHING, Steps
from controller.series.outlook import Outlook
from controller.series.sources import Source
from controller.site.model import Site


def prices_over(site: Site, readings: Readings, recorded: Mapping[str, Steps], *, may_estimate: bool) -> Outlook:
    """What the daemon recorded wins over the site file, which may have changed since. Raises InputError."""
    edges_s, network, entries = readings.edges_s, site.network(), series_of(site)
    needed = {network.nodes[name].buy for name in readings.net_kwh}
    series: dict[str, Array] = {}
    for name in price_names(network):
        entry, record = entries[name], recorded.get(name, NOTHING)
        # A long row of a meter file may be recorded only in part.
        fine_s = np.union1d(edges_s, record.edges_s.clip(edges_s[0], edges_s[-1]))
        values = record.mean(fine_s)
        if entry.told is None and name in needed:
            raise site.error(entry.key, "is missing; add it, as a number or a series")
        if entry.told is not None and np.isnan(values).any():
            from_site_file = Source(site, entry.key, entry.told, entry.quantity).whole().mean(fine_s)
            values = np.where(np.isnan(values), from_site_file, values)
            if entry.told.fallback is not None:
                values = np.nan_to_num(values, nan=entry.told.fallback)
        values = Steps(fine_s, values).mean(edges_s) if len(fine_s) > len(edges_s) else values
        is_gap = np.isnan(values) & ~readings.left_out
        if entry.told is not None and is_gap.any() and _is_used(site, name, readings.net_kwh):
            first = to_datetime(edges_s[is_gap.argmax()]).astimezone(site.site.timezone)
            span = f"{np.diff(edges_s)[is_gap].sum() / HOUR_S:g} h from {first:%Y-%m-%d %H:%M}"
            if not may_estimate or np.isnan(values).all():
                raise site.error(entry.key, f"has no price for {span}; give a file that covers it, or a `fallback`")
            readings.notes.append(f"The price `{entry.key}` is not known for {span}, and is estimated.")
            values = filled(values, edges_s, clock_quarters(edges_s, site.site.timezone))
        series[name] = np.nan_to_num(values)
    return Outlook(edges_s, series)


def _is_used(site: Site, price: str, accounts: Collection[str]) -> bool:
    nodes = site.network().nodes
    return price.startswith("community.") or any(price in (nodes[name].buy, nodes[name].sell) for name in accounts)
