"""The site's series by name: `buy`, `sell`, `load`, `outdoor`, `carbon`, and a device's id for its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array
from controller.series.catalogue import CARBON, Entry, reserve_prices_of, series_of
from controller.series.feed import Feed, learner_for
from controller.series.model import Series, Steps
from controller.series.outlook import Outlook
from controller.series.sources import Source
from controller.series.spread import Spread, quantiles_of, spread_of
from controller.series.units import Quantity
from controller.site.community import Limits
from controller.site.model import Site
from controller.site.network import ROOT, Network
from controller.site.series import SeriesSpec

# Any flat buying price above a selling price of zero makes the plan plain self-consumption.
_WHEN_BLIND = {"buy": 0.2, "outdoor": 10.0}
_NO_LIMIT, _ZERO, _LEARNED = SeriesSpec(value=1e6), SeriesSpec(value=0.0), SeriesSpec(mqtt=True)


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
    def __init__(self, site: Site, told: Mapping[str, SeriesSpec | None] | None = None) -> None:
        """`told` replaces the site file's series of those names. Raises InputError."""
        self.site, self._network = site, site.network()
        self._entries = series_of(site) | reserve_prices_of(site)
        self.feeds = {
            name: self._feed(name, entry, (told or {}).get(name, entry.told)) for name, entry in self._entries.items()
        }
        tables: dict[str, tuple[str, Limits]] = {ROOT: ("site", site.site)} | {
            n: (f"members.{n}", table) for n, table in site.members.items()
        }
        tables |= {name: (f"connections.{name}", table) for name, table in site.connections.items()}
        self.limits: dict[str, Series] = {}
        for name, (key, table) in tables.items():
            for side in ("import_limit", "export_limit"):
                spec = getattr(table, f"{side}_kw") or _NO_LIMIT
                self.limits[f"{name}.{side}"] = Source(site, f"{key}.{side}_kw", spec, Quantity.POWER).whole()

    def _feed(self, name: str, entry: Entry, spec: SeriesSpec | None) -> Feed:
        site, kind = self.site, entry.learned_as
        is_needed = name == "outdoor" or (name == "buy" and _uses_site_price(self._network))
        if spec is None and is_needed:
            raise site.error(entry.key, "is missing; add it, as a number or a series")
        source = Source(site, entry.key, spec or (_LEARNED if kind else _ZERO), entry.quantity)
        if kind is None or source.spec.value is not None or source.spec.daily is not None:
            return Feed(source, when_blind=_WHEN_BLIND.get(name.rpartition(".")[2], 0.0))
        feed = Feed(source, learner_for(site, entry))
        feed.is_learned |= spec is None
        return feed

    def learn(self, observations: Iterable[Observation]) -> None:
        by_series: dict[str, list[tuple[float, float]]] = {}
        for observation in observations:
            by_series.setdefault(observation.series, []).append((observation.start_s, observation.value_kw))
        for name, points in by_series.items():
            if name in self.feeds and (learner := self.feeds[name].learner):
                learner.learn(*np.array(points).T)

    def restore(self, received: Mapping[str, Received], observations: Iterable[Observation]) -> None:
        """Take back what an earlier run received. A file that has changed since then wins."""
        self.learn(observations)
        for name in received.keys() & self.feeds.keys():
            feed, saved = self.feeds[name], received[name]
            if saved.fingerprint == feed.source.fingerprint:
                path = feed.source.spec.file
                is_stale = path is not None and path.stat().st_mtime > saved.at_s
                feed.record = feed.record.over(saved.steps) if is_stale else saved.steps.over(feed.record)

    def outlook(self, edges_s: Array, latest_kw: Mapping[str, float] | None = None) -> Outlook:
        """`latest_kw` holds what is measured right now, which corrects the series that are learned."""
        series, guessed, stand_ins = {}, {}, {}
        for name, feed in self.feeds.items():
            series[name], gap = feed.over(edges_s, (latest_kw or {}).get(name))
            if gap.any():
                guessed[name], stand_ins[name] = gap, feed.stand_in_name
        series |= {name: limit.mean(edges_s) for name, limit in self.limits.items()}
        if (floor := self.site.site.zero_export_below) is not None:
            for point in self._network.points:
                series[point.export_limit] = series[point.export_limit] * (series[point.sell] >= floor)
        return Outlook(edges_s, series, guessed, stand_ins)

    def uncertain_as(self, name: str) -> str | None:
        """Which kind of uncertain input a series is, if it is one."""
        if name not in self._entries:
            return None
        return self._entries[name].learned_as or (CARBON if name == CARBON else None)

    def quantiles(self, name: str, outlook: Outlook, levels: Array, latest_kw: Mapping[str, float]) -> Array:
        """Of an uncertain series: a row for each level."""
        entry, feed = self._entries[name], self.feeds[name]
        return quantiles_of(self.site, entry, feed, outlook.edges_s, outlook[name], levels, latest_kw.get(name))

    def spread(self, outlook: Outlook, latest_kw: Mapping[str, float], *, for_bids: bool = False) -> Spread:
        return spread_of(self.site, self._entries, self.feeds, outlook, latest_kw, for_bids=for_bids)


def _uses_site_price(network: Network) -> bool:
    """A community in which every member has a tariff, and nothing is shared, needs none of its own."""
    nodes = network.nodes.values()
    return len(nodes) == 1 or any(node.buy == "buy" and (node.devices or node.name != ROOT) for node in nodes)
