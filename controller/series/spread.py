"""How far load, sun and hot water may stray from their forecasts, together."""

from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from controller.series.catalogue import Entry
from controller.series.feed import Feed
from controller.series.model import Array
from controller.series.outlook import Outlook
from controller.site.devices import PvSpec
from controller.site.model import Site

_PV_FLOOR = 0.02  # of the peak power: the error that even a dim forecast has
_CORRELATION = 0.1  # between homes' errors, which share weather and holidays
_ONE_SIGMA = NormalDist().cdf(1.0)


@dataclass(frozen=True, slots=True, eq=False)
class Spread:
    """Of the judged power in each step."""

    sigma_kw: Array
    above_kw: Array
    below_kw: Array
    """These two are passed only with the chance that the offer's confidence leaves."""


def spread_of(
    site: Site,
    entries: Mapping[str, Entry],
    feeds: Mapping[str, Feed],
    outlook: Outlook,
    latest_kw: Mapping[str, float],
) -> Spread:
    """A learned series has its own quantiles. A given one has a normal error in proportion to it."""
    rules, metered = site.mfrr.offer, site.mfrr.metered
    apart, given, sun = [np.zeros((3, len(outlook)))], np.zeros((3, len(outlook))), np.zeros((3, len(outlook)))
    for name, entry in entries.items():
        if entry.learned_as is None or (metered and name not in metered):
            continue
        feed, forecast_kw, spec = feeds[name], outlook[name], site.devices.get(name)
        if feed.is_learned and feed.learner:
            levels = (1 - rules.confidence, 1 - _ONE_SIGMA, _ONE_SIGMA, rules.confidence)
            low, lower, higher, high = feed.learner.quantiles(
                float(outlook.edges_s[0]), outlook.edges_s, levels, latest_kw.get(name)
            )
            errors_kw = np.array([(higher - lower) / 2, high - forecast_kw, forecast_kw - low]).clip(0.0)
        else:
            sigma_kw = rules.load_error * np.abs(forecast_kw)
            if isinstance(spec, PvSpec):
                sigma_kw = rules.pv_error * forecast_kw.clip(0.0) + _PV_FLOOR * spec.peak_kw * (forecast_kw > 0)
            far_kw = NormalDist().inv_cdf(rules.confidence) * sigma_kw
            errors_kw = np.array([sigma_kw, far_kw, np.minimum(far_kw, np.abs(forecast_kw))])
        if isinstance(spec, PvSpec):  # one sky is over every roof, and sun beyond the forecast can be curtailed
            sun += np.array([errors_kw[0], errors_kw[2], errors_kw[1] * (not spec.curtailable)])
        elif feed.is_learned:
            apart.append(errors_kw)
        else:
            given += errors_kw
    learned = (1 - _CORRELATION) * np.square(apart).sum(axis=0) + _CORRELATION * np.square(np.sum(apart, axis=0))
    return Spread(*np.sqrt(learned + given**2 + sun**2))
