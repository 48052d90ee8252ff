"""The site's series by name: `buy`, `sell`, `load`, `outdoor`, `carbon`, and a device's id for its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S
from controller.series.catalogue import CARBON, Entry, reserve_prices_of, series_of
from controller.series.feed import Feed
from controller.series.model import Series, Steps
from controller.series.outlook import Outlook
from controller.series.sources import Source
from controller.series.spread import ForecastError, quantiles_of, spread_of
from controller.series.units import Quantity
from controller.site.community import Limits
from controller.site.model import Site
from controller.site.network import ROOT, Network
from controller.site.series import SeriesSpec

# For a series of which nothing is known. Any flat buying price above a selling price of zero gives self-consumption.
_DEFAULTS = {"buy": 0.2, "outdoor": 10.0}
_NO_LIMIT = SeriesSpec(value=1e6)


@dataclass(frozen=True, slots=True)
class Observation:
    """The measured mean of a learned series over one quarter-hour."""

    series: str
    start_s: int
    value_kw: float


@dataclass(frozen=True, slots=True)
class Received:
    """The last good copy of a series."""

    at_s: float
    fingerprint: str
    steps: Steps


class Forecasts:
    """Holds a feed for each of the site's series, and makes from them the outlook that a plan needs."""

    def __init__(self, site: Site, told: Mapping[str, SeriesSpec | None] | None = None) -> None:
        """`told` replaces the site file's series of those names. Raises InputError."""
        self.site, self._network = site, site.network()
        self.feeds = {
            name: self._feed(name, entry, (told or {}).get(name, entry.told))
            for name, entry in (series_of(site) | reserve_prices_of(site)).items()
        }
        tables: dict[str, tuple[str, Limits]] = {ROOT: ("site", site.site)}
        tables |= {name: (f"members.{name}", table) for name, table in site.members.items()}
        tables |= {name: (f"connections.{name}", table) for name, table in site.connections.items()}
        rules = site.reserves.mfrr
        self._frozen_ahead_s = 0.0
        """How far ahead a plan may set a baseline for the last time."""
        if rules is not None and rules.baseline == "schedule":
            self._frozen_ahead_s = 60 * max(rules.gate_minutes, rules.offer.closes_minutes) + 2 * SLOT_S
        self.limits: dict[str, Series] = {}
        for name, (key, table) in tables.items():
            for side in ("import_limit", "export_limit"):
                spec = getattr(table, f"{side}_kw") or _NO_LIMIT
                self.limits[f"{name}.{side}"] = Source(site, f"{key}.{side}_kw", spec, Quantity.POWER).whole()

    def _feed(self, name: str, entry: Entry, spec: SeriesSpec | None) -> Feed:
        is_needed = name == "outdoor" or (name == "buy" and _uses_site_price(self._network))
        if spec is None and is_needed:
            raise self.site.error(entry.key, "is missing; add it, as a number or a series")
        return Feed(self.site, entry, spec, _DEFAULTS.get(name.rpartition(".")[2], 0.0))

    def learn(self, observations: Iterable[Observation]) -> None:
        by_series: dict[str, list[tuple[float, float]]] = {}
        for observation in observations:
            by_series.setdefault(observation.series, []).append((observation.start_s, observation.value_kw))
        for name, points in by_series.items():
            if name in self.feeds:
                self.feeds[name].learn(*np.array(points, dtype=np.float64).T)

    def restore(self, received: Mapping[str, Received], observations: Iterable[Observation]) -> None:
        """Take back what an earlier run received. A file that has changed since then wins."""
        for name in received.keys() & self.feeds.keys():
            feed, saved = self.feeds[name], received[name]
            if saved.fingerprint == feed.source.fingerprint:
                path = feed.source.spec.file
                is_stale = path is not None and path.stat().st_mtime > saved.at_s
                feed.record = feed.record.over(saved.steps) if is_stale else saved.steps.over(feed.record)
        self.learn(observations)

    def outlook(self, edges_s: Array, latest_kw: Mapping[str, float] | None = None) -> Outlook:
        """Every series over these steps. `latest_kw` holds present measurements, which correct the forecasts."""
        series, guessed, stand_ins = {}, {}, {}
        for name, feed in self.feeds.items():
            series[name], gap = feed.over(edges_s, (latest_kw or {}).get(name))
            if gap.any():
                guessed[name], stand_ins[name] = gap, feed.stand_in_name
        for name, now_kw in (latest_kw or {}).items():
            if self._frozen_ahead_s and self.feeds[name].entry.learned_as == "pv":
                series[name] = self._without_clearing_up(name, edges_s, series[name], now_kw)
        series |= {name: limit.mean(edges_s) for name, limit in self.limits.items()}
        if (floor := self.site.site.zero_export_below) is not None:
            for point in self._network.points:
                series[point.export_limit] = np.where(series[point.sell] >= floor, series[point.export_limit], 0.0)
        return Outlook(edges_s, series, guessed, stand_ins)

    def _without_clearing_up(self, name: str, edges_s: Array, sun_kw: Array, latest_kw: float) -> Array:
        """A baseline must not count on clouds to go. If they stayed, the battery would be sold to keep it."""
        if (clouded_kw := self.feeds[name].under_present_clouds(edges_s, latest_kw)) is None:
            return sun_kw
        return np.where(edges_s[:-1] < edges_s[0] + self._frozen_ahead_s, np.fmin(sun_kw, clouded_kw), sun_kw)

    def uncertain_as(self, name: str) -> str | None:
        """The kind of uncertain input that a series is, or None if it is taken as certain."""
        if name not in self.feeds:
            return None
        return self.feeds[name].entry.learned_as or (CARBON if name == CARBON else None)

    def quantiles(self, name: str, outlook: Outlook, levels: Array, latest_kw: Mapping[str, float]) -> Array:
        """The quantiles of an uncertain series, with a row for each level."""
        return quantiles_of(self.site, self.feeds[name], outlook.edges_s, outlook[name], levels, latest_kw.get(name))

    def spread(self, outlook: Outlook, latest_kw: Mapping[str, float], *, for_bids: bool = False) -> ForecastError:
        """The forecast error of the settlement power over an outlook."""
        return spread_of(self.site, self.feeds, outlook, latest_kw, for_bids=for_bids)


def _uses_site_price(network: Network) -> bool:
    """A community in which every member has a tariff, and nothing is shared, needs none of its own."""
    nodes = network.nodes.values()
    return len(nodes) == 1 or any(node.buy == "buy" and (node.devices or node.name != ROOT) for node in nodes)
