"""One series as the running controller knows it: configured, received, learned or stood in for."""

from importlib.util import find_spec

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.series.catalogue import Entry
from controller.series.given_errors import KEPT_SLOTS, GivenErrors
from controller.series.learner import Learner
from controller.series.model import NOTHING, Steps
from controller.series.sources import Source
from controller.site.model import Site
from controller.site.series import SeriesSpec

DAYS_LOOKED_BACK = 7
_LATELY_S = 300.0  # the latest measurement is smoothed over about this time
_DIM_SHARE = 0.1  # of a plant's peak power
_CLOUDED_SHARE = 0.8  # of the sun that was expected
_ZERO, _LEARNED = SeriesSpec(value=0.0), SeriesSpec(mqtt=True)


def _learner_for(site: Site, entry: Entry) -> Learner | None:
    """The forecaster that the site file chooses, if the series can be learned. Raises InputError."""
    if entry.learned_as is None:
        return None
    if entry.told is None or entry.told.forecaster != "garch":
        return Learner(entry.learned_as, site.site.timezone, entry.peak_kw)
    if find_spec("arch") is None:
        advice = "install Gridkeel with its extra, as in pip install '.[garch]', or remove the key"
        raise site.error(f"{entry.key}.forecaster", f'"garch" needs the arch library; {advice}')
    from controller.series.learner.garch import GarchLearner

    return GarchLearner(entry.learned_as, site.site.timezone, entry.peak_kw)


class Feed:
    """Gives a value of one series for any time: configured, received, learned, or a stand-in where it has none."""

    def __init__(self, site: Site, entry: Entry, spec: SeriesSpec | None, default: float) -> None:
        """`default` stands in while nothing is known and nothing can be learned. Raises InputError."""
        is_left_out = spec is None
        spec = spec or (_LEARNED if entry.learned_as else _ZERO)
        self.entry, self._default = entry, default
        self.source = source = Source(site, entry.key, spec, entry.quantity)
        self.learner = learner = None if spec.is_pattern else _learner_for(site, entry)
        self._pattern, self._added = source.pattern(), source.added()
        self.record = source.record() if spec.file else NOTHING
        """Everything that came from a file, a URL or MQTT. It wins over a pattern and over what is learned."""
        is_to_learn = is_left_out or spec.history is not None or bool(spec.forecaster and spec.mqtt)
        self.is_learned = learner is not None and is_to_learn
        self._errors = GivenErrors(entry.learned_as, entry.peak_kw) if entry.learned_as in ("load", "pv") else None
        if spec.forecaster and learner is None:
            raise site.error(f"{entry.key}.forecaster", "only load, PV and hot water are learned; remove it")
        if spec.history is not None:
            if learner is None:
                raise site.error(f"{entry.key}.history", "only load, PV and hot water are learned; use `file`")
            self.learn_from(source.record())

    def receive(self, steps: Steps, now_s: float) -> None:
        """New values replace old ones for the same time, and never erase any others."""
        merged = steps.over(self.record)
        kept_from_s = now_s - (DAYS_LOOKED_BACK + 1) * DAY_S
        if merged.edges_s[-1] > kept_from_s:
            recent = merged.between(kept_from_s, merged.edges_s[-1])
            merged = merged if np.isnan(recent.values).all() else recent
        self.record = merged

    def learn_from(self, steps: Steps) -> None:
        """Teaches the forecaster a record of the past, with the series' `add` on top."""
        assert self.learner is not None
        edges_s = np.arange(slot_of(steps.edges_s[0]), steps.edges_s[-1] + SLOT_S, SLOT_S, dtype=np.float64)
        self.learner.learn(edges_s[:-1], steps.mean(edges_s) + self._added.mean(edges_s))

    def learn(self, starts_s: Array, measured_kw: Array) -> None:
        """Takes the measured means of whole quarter-hours."""
        if self.learner:
            self.learner.learn(starts_s, measured_kw)
        if self._errors:
            is_recent = starts_s > starts_s.max() - KEPT_SLOTS * SLOT_S
            starts_s, measured_kw = starts_s[is_recent], measured_kw[is_recent]
            edges_s = np.arange(starts_s.min(), starts_s.max() + 2 * SLOT_S, SLOT_S)
            self._errors.add(starts_s, measured_kw, self.given(edges_s)[edges_s.searchsorted(starts_s)])

    def given(self, edges_s: Array) -> Array:
        """What was configured or received, and NaN where nothing was."""
        values = self.record.mean(edges_s) if self.record is not NOTHING else np.full(len(edges_s) - 1, np.nan)
        if self._pattern is not None:
            values = np.where(np.isnan(values), self._pattern.mean(edges_s), values)
        return values + self._added.mean(edges_s)

    def over(self, edges_s: Array, latest_kw: float | None) -> tuple[Array, Mask]:
        """A value for every step, and a mask of the steps whose value is a stand-in."""
        values = self.given(edges_s)
        gap = np.isnan(values)
        if self._errors and not gap.all():
            values = self._errors.corrected(edges_s, values, None if gap[0] else self._surprise_kw(edges_s, latest_kw))
        if not gap.any():
            return values, gap
        if self.is_learned:
            return np.where(gap, self._learned(edges_s, latest_kw), values), np.zeros_like(gap)
        return np.where(gap, self._stand_in(edges_s, latest_kw), values), gap

    def _surprise_kw(self, edges_s: Array, latest_kw: float | None) -> float | None:
        """How far the latest measurement lies outside what was given for the last minutes and for now."""
        if latest_kw is None:
            return None
        given_kw = self.given(np.array([edges_s[0] - _LATELY_S, edges_s[0] - _LATELY_S + 1, *edges_s[:2]]))
        return latest_kw - float(np.clip(latest_kw, np.nanmin(given_kw), np.nanmax(given_kw)))

    def under_present_clouds(self, edges_s: Array, latest_kw: float) -> Array | None:
        """The sun, if clouds go on taking the share that they take now. None while they take little."""
        assert self.entry.peak_kw is not None
        now_s = float(edges_s[0])
        edges_s = np.append(now_s - _LATELY_S, edges_s)
        expected_kw = self.given(edges_s)
        if self.learner and np.isnan(expected_kw).any():
            expected_kw = np.where(np.isnan(expected_kw), self.learner.usual(now_s, edges_s), expected_kw)
        now_kw = float(expected_kw[:2].min())
        if now_kw > _DIM_SHARE * self.entry.peak_kw and latest_kw < _CLOUDED_SHARE * now_kw:
            return expected_kw[1:] * (latest_kw / now_kw)
        return None

    @property
    def stand_in_name(self) -> str:
        """What fills this series' gaps, in words for a warning."""
        if self.source.spec.fallback is not None:
            return f"the fallback of {self.source.spec.fallback:g}"
        if not np.isnan(self.record.values).all():
            return "earlier days"
        return "what was measured" if self.learner else f"a flat {self._default:g}"

    def _learned(self, edges_s: Array, latest_kw: float | None) -> Array:
        assert self.learner is not None
        return self.learner.expected(float(edges_s[0]), edges_s, latest_kw)

    def _stand_in(self, edges_s: Array, latest_kw: float | None) -> Array | float:
        """The stated fallback; else the same time on the latest day that has it; else the record's mean."""
        if self.source.spec.fallback is not None:
            return self.source.spec.fallback
        if np.isnan(self.record.values).all():
            return self._learned(edges_s, latest_kw) if self.learner else self._default
        values = self.record.mean(edges_s)
        for days in range(1, DAYS_LOOKED_BACK + 1):
            if np.isnan(values).any():
                values = np.where(np.isnan(values), self.record.mean(edges_s - days * DAY_S), values)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.record.mean(self.record.edges_s[[0, -1]]), values)
        return values + self._added.mean(edges_s)
