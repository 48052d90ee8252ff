"""The combined forecast error of load, PV and hot water."""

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
class ForecastError:
    """The forecast error of the settlement power in each step."""

    sigma_kw: Array
    above_kw: Array
    below_kw: Array
    """The errors above and below the forecast that are exceeded with a probability of 1 − confidence."""

    def against(self) -> dict[Direction, Array]:
        """The error that works against a reserve in each direction."""
        return {Direction.UP: self.above_kw, Direction.DOWN: self.below_kw}


def _sigma(site: Site, entry: Entry, forecast: Array) -> Array:
    rules = site.mfrr.offer
    if entry.learned_as == "pv" and entry.peak_kw is not None:
        sigma_kw: Array = rules.pv_error * forecast.clip(0.0) + _PV_FLOOR * entry.peak_kw * (forecast > 0)
        return sigma_kw
    return (rules.load_error if entry.learned_as else _CARBON_ERROR) * np.abs(forecast)


def quantiles_of(
    site: Site, feed: Feed, edges_s: Array, forecast: Array, levels: Array, latest_kw: float | None
) -> Array:
    """A row for each level: the learner's own, or from a normal error that never changes the forecast's sign."""
    entry = feed.entry
    if feed.is_learned and feed.learner:
        order, now_s = levels.argsort(), float(edges_s[0])
        rows = feed.learner.quantiles(now_s, edges_s, levels[order].tolist(), latest_kw)[order.argsort()]
        # Values that were received, or are added, move the learner's quantiles with them.
        rows = rows + (forecast - feed.learner.expected(now_s, edges_s, latest_kw))
        return rows if entry.learned_as == "load" else rows.clip(0.0, entry.peak_kw)
    rows = forecast + np.outer([NormalDist().inv_cdf(level) for level in levels], _sigma(site, entry, forecast))
    return np.where(forecast < 0, rows.clip(max=0.0), rows.clip(0.0, entry.peak_kw))


def spread_of(
    site: Site, feeds: Mapping[str, Feed], outlook: Outlook, latest_kw: Mapping[str, float], *, for_bids: bool
) -> ForecastError:
    """Combines the errors: a learned series has its own quantiles, and a given one a proportional normal error.

    Energy bids have their own confidence, and allow for a load that drops back to its usual level at once.
    """
    confidence = site.mfrr.offer.bid_confidence if for_bids else site.mfrr.confidence
    metered = site.mfrr.metered
    now_s, plants = float(outlook.edges_s[0]), site.specs(PvSpec)
    # Each error has three rows, in the order of Spread's fields.
    learned = [np.zeros((3, len(outlook)))]
    given, pv = np.zeros((2, 3, len(outlook)))
    for name, feed in feeds.items():
        if feed.entry.learned_as is None or (metered and name not in metered):
            continue
        forecast_kw = outlook[name]
        if feed.is_learned and feed.learner:
            levels = (1 - confidence, 1 - _ONE_SIGMA, _ONE_SIGMA, confidence)
            low, lower, higher, high = feed.learner.quantiles(now_s, outlook.edges_s, levels, latest_kw.get(name))
            if for_bids and feed.entry.learned_as == "load":
                low = np.minimum(low, feed.learner.usual_quantiles(now_s, outlook.edges_s, levels[:1])[0])
            errors_kw = np.array([(higher - lower) / 2, high - forecast_kw, forecast_kw - low]).clip(0.0)
        else:
            sigma_kw = _sigma(site, feed.entry, forecast_kw)
            far_kw = NormalDist().inv_cdf(confidence) * sigma_kw
            errors_kw = np.array([sigma_kw, far_kw, np.minimum(far_kw, np.abs(forecast_kw))])
            # What a measurement has corrected may yet turn out as it was given.
            raised_kw = np.nan_to_num(forecast_kw - feed.given(outlook.edges_s))
            errors_kw[1:] = np.maximum(errors_kw[1:], [-raised_kw, raised_kw])
        if plant := plants.get(name):
            # All plants share the weather, so their errors add up. Less sun raises the site's power, and more sun
            # lowers it unless it can be curtailed.
            sigma_kw, more_kw, less_kw = errors_kw
            pv += np.array([sigma_kw, less_kw, np.zeros_like(more_kw) if plant.curtailable else more_kw])
        elif feed.is_learned:
            learned.append(errors_kw)
        else:
            given += errors_kw
    variance = (1 - _CORRELATION) * np.square(learned).sum(axis=0) + _CORRELATION * np.square(np.sum(learned, axis=0))
    return ForecastError(*np.sqrt(variance + given**2 + pv**2))
