"""The site's series by name: `buy`, `sell`, `load`, `outdoor`, and a device's id for its own."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.series.feed import Feed
from controller.series.learner import Learner
from controller.series.model import Array, Steps
from controller.series.outlook import Outlook
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.devices import PvSpec
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec

_BLIND_BUY = 0.2  # any flat price above the selling price of zero makes the plan plain self-consumption
_BLIND_OUTDOOR_C = 10.0


@dataclass(frozen=True, slots=True)
class Observation:
    """The measured mean of a learned series over one quarter-hour."""

    series: str
    start_s: int
    value_kw: float


class Forecasts:
    def __init__(self, site: Site) -> None:
        """Raises InputError for a series that is missing or cannot be read."""
        self._site = site
        if site.prices.buy is None:
            raise site.error("prices.buy", "is missing; add [prices] with, for example, buy = 0.16")
        sell = site.prices.sell or SeriesSpec(value=0.0)
        self.feeds = {
            "buy": Feed(Source(site, "prices.buy", site.prices.buy, Quantity.PRICE), when_blind=_BLIND_BUY),
            "sell": Feed(Source(site, "prices.sell", sell, Quantity.PRICE)),
            "load": self._power("forecast.load_kw", site.forecast.load_kw, "load"),
        }
        for name, spec in site.devices.items():
            if isinstance(spec, PvSpec):
                self.feeds[name] = self._power(f"devices.{name}.output_kw", spec.output_kw, "pv", spec.peak_kw)
            elif isinstance(spec, WaterHeaterSpec):
                self.feeds[name] = self._power(f"devices.{name}.draw_kw", spec.draw_kw, "draw")
            elif isinstance(spec, AirConditionerSpec) and "outdoor" not in self.feeds:
                if site.forecast.outdoor_c is None:
                    raise site.error("forecast.outdoor_c", f"is missing, and {name} needs it; add it")
                source = Source(site, "forecast.outdoor_c", site.forecast.outdoor_c, Quantity.TEMPERATURE)
                self.feeds["outdoor"] = Feed(source, when_blind=_BLIND_OUTDOOR_C)

    def _power(
        self, key: str, spec: SeriesSpec | None, kind: Literal["load", "pv", "draw"], peak_kw: float | None = None
    ) -> Feed:
        source = Source(self._site, key, spec or SeriesSpec(mqtt=True), Quantity.POWER)
        has_pattern = spec is not None and (spec.value is not None or spec.daily is not None)
        feed = Feed(source, None if has_pattern else Learner(kind, self._site.site.timezone, peak_kw))
        feed.is_learned |= spec is None
        return feed

    def learn(self, observations: Iterable[Observation]) -> None:
        by_series: dict[str, list[tuple[float, float]]] = {}
        for observation in observations:
            by_series.setdefault(observation.series, []).append((observation.start_s, observation.value_kw))
        for name, points in by_series.items():
            if name in self.feeds and (learner := self.feeds[name].learner):
                learner.learn(*np.array(points).T)

    def restore(self, received: Mapping[str, tuple[float, Steps]], observations: Iterable[Observation]) -> None:
        """Take back what an earlier run received, and when. A file that has changed since then wins."""
        self.learn(observations)
        for name in received.keys() & self.feeds.keys():
            feed, (saved_s, steps) = self.feeds[name], received[name]
            is_stale = feed.source.spec.file is not None and feed.source.spec.file.stat().st_mtime > saved_s
            feed.record = feed.record.over(steps) if is_stale else steps.over(feed.record)

    def outlook(self, edges_s: Array, latest_kw: Mapping[str, float] | None = None) -> Outlook:
        """`latest_kw` holds what is measured right now, which corrects the series that are learned."""
        series, guessed, stand_ins = {}, {}, {}
        for name, feed in self.feeds.items():
            series[name], gap = feed.over(edges_s, (latest_kw or {}).get(name))
            if gap.any():
                guessed[name], stand_ins[name] = gap, feed.stand_in_name
        return Outlook(edges_s, series, guessed, stand_ins)
