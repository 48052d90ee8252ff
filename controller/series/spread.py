"""How far load, sun and hot water may stray from their forecasts, together."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.series.catalogue import Entry
from controller.series.feed import Feed
from controller.series.outlook import Outlook
from controller.site.devices import PvSpec
from controller.site.model import Site

_PV_FLOOR = 0.02  # of the peak power: the error that even a dim forecast has
_CARBON_ERROR = 0.1  # of the forecast; assumed, since a published intensity comes with no error
_CORRELATION = 0.1  # between homes' errors, which share weather and holidays
_ONE_SIGMA = NormalDist().cdf(1.0)


@dataclass(frozen=True, slots=True, eq=False)
class Spread:
    """Of the judged power in each step."""

    sigma_kw: Array
    above_kw: Array
    below_kw: Array
    """These two are passed only with the chance that the confidence leaves."""

    def against(self) -> dict[Direction, Array]:
        """The error that would take from the room in each direction."""
        return {Direction.UP: self.above_kw, Direction.DOWN: self.below_kw}


def _sigma(site: Site, entry: Entry, forecast: Array) -> Array:
    rules = site.mfrr.offer
    if entry.learned_as == "pv" and entry.peak_kw is not None:
        sigma_kw: Array = rules.pv_error * forecast.clip(0.0) + _PV_FLOOR * entry.peak_kw * (forecast > 0)
        return sigma_kw
    return (rules.load_error if entry.learned_as else _CARBON_ERROR) * np.abs(forecast)


def quantiles_of(
    site: Site, entry: Entry, feed: Feed, edges_s: Array, forecast: Array, levels: Array, latest_kw: float | None
) -> Array:
    """A row for each level: the learner's own, or from a normal error that never changes the forecast's sign."""
    if feed.is_learned and feed.learner:
        order, now_s = levels.argsort(), float(edges_s[0])
        rows = feed.learner.quantiles(now_s, edges_s, levels[order].tolist(), latest_kw)[order.argsort()]
        # Values that were received, or are added, move the learner's quantiles with them.
        rows = rows + (forecast - feed.learner.expected(now_s, edges_s, latest_kw))
        return rows if entry.learned_as == "load" else rows.clip(0.0, entry.peak_kw)
    rows = forecast + np.outer([NormalDist().inv_cdf(level) for level in levels], _sigma(site, entry, forecast))
    return np.where(forecast < 0, rows.clip(max=0.0), rows.clip(0.0, entry.peak_kw))


def spread_of(
    site: Site,
    entries: Mapping[str, Entry],
    feeds: Mapping[str, Feed],
    outlook: Outlook,
    latest_kw: Mapping[str, float],
    *,
    for_bids: bool,
) -> Spread:
    """A learned series has its own quantiles. A given one has a normal error in proportion to it.

    Energy bids have their own confidence, and allow for a load that drops back to its usual level at once.
    """
    confidence = site.mfrr.offer.bid_confidence if for_bids else site.mfrr.confidence
    metered = site.mfrr.metered
    apart, given, sun = [np.zeros((3, len(outlook)))], np.zeros((3, len(outlook))), np.zeros((3, len(outlook)))
    plants = site.specs(PvSpec)
    for name, entry in entries.items():
        if entry.learned_as is None or (metered and name not in metered):
            continue
        feed, forecast_kw = feeds[name], outlook[name]
        if feed.is_learned and feed.learner:
            levels = (1 - confidence, 1 - _ONE_SIGMA, _ONE_SIGMA, confidence)
            low, lower, higher, high = feed.learner.quantiles(
                float(outlook.edges_s[0]), outlook.edges_s, levels, latest_kw.get(name)
            )
            if for_bids and entry.learned_as == "load":
                usual_kw = feed.learner.usual_quantiles(float(outlook.edges_s[0]), outlook.edges_s, levels[:1])[0]
                low = np.minimum(low, usual_kw)
            errors_kw = np.array([(higher - lower) / 2, high - forecast_kw, forecast_kw - low]).clip(0.0)
        else:
            sigma_kw = _sigma(site, entry, forecast_kw)
            far_kw = NormalDist().inv_cdf(confidence) * sigma_kw
            errors_kw = np.array([sigma_kw, far_kw, np.minimum(far_kw, np.abs(forecast_kw))])
        if plant := plants.get(name):  # one sky is over every roof, and sun beyond the forecast can be curtailed
            sun += np.array([errors_kw[0], errors_kw[2], errors_kw[1] * (not plant.curtailable)])
        elif feed.is_learned:
            apart.append(errors_kw)
        else:
            given += errors_kw
    learned = (1 - _CORRELATION) * np.square(apart).sum(axis=0) + _CORRELATION * np.square(np.sum(apart, axis=0))
    return Spread(*np.sqrt(learned + given**2 + sun**2))
