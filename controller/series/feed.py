"""One series as the running controller knows it: configured, received, learned or stood in for."""

from importlib.util import find_spec

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.series.catalogue import Entry
from controller.series.learner import Learner
from controller.series.model import NOTHING, Steps
from controller.series.sources import Source
from controller.site.model import Site

DAYS_LOOKED_BACK = 7


def learner_for(site: Site, entry: Entry) -> Learner:
    """The one that the site file chooses. Raises InputError."""
    assert entry.learned_as is not None
    if entry.told is None or entry.told.forecaster != "garch":
        return Learner(entry.learned_as, site.site.timezone, entry.peak_kw)
    if find_spec("arch") is None:
        mend = "install Gridkeel with its extra, as in pip install '.[garch]', or remove the key"
        raise site.error(f"{entry.key}.forecaster", f'"garch" needs the arch library; {mend}')
    from controller.series.learner.garch import GarchLearner

    return GarchLearner(entry.learned_as, site.site.timezone, entry.peak_kw)


class Feed:
    def __init__(self, source: Source, learner: Learner | None = None, when_blind: float = 0.0) -> None:
        """`when_blind` stands in while nothing at all is known and nothing can be learned."""
        self.source, self.learner, self._when_blind = source, learner, when_blind
        spec = source.spec
        self._pattern, self._added = source.pattern(), source.added()
        self.record = source.record() if spec.file else NOTHING
        """Everything that came from a file, a URL or MQTT. It wins over a pattern and over what is learned."""
        self.is_learned = learner is not None and (spec.history is not None or bool(spec.forecaster and spec.mqtt))
        if spec.forecaster and learner is None:
            raise source.site.error(f"{source.key}.forecaster", "only load, PV and hot water are learned; remove it")
        if spec.history is not None:
            if learner is None:
                raise source.site.error(f"{source.key}.history", "only load, PV and hot water are learned; use `file`")
            self.learn_from(source.record())

    def receive(self, steps: Steps, now_s: float) -> None:
        """New values replace old ones for the same time, and never erase any others."""
        merged = steps.over(self.record)
        if merged.edges_s[-1] > (kept_from_s := now_s - (DAYS_LOOKED_BACK + 1) * DAY_S):
            recent = merged.between(kept_from_s, merged.edges_s[-1])
            merged = merged if np.isnan(recent.values).all() else recent
        self.record = merged

    def learn_from(self, steps: Steps) -> None:
        assert self.learner is not None
        edges_s = np.arange(slot_of(steps.edges_s[0]), steps.edges_s[-1] + SLOT_S, SLOT_S, dtype=np.float64)
        self.learner.learn(edges_s[:-1], steps.mean(edges_s) + self._added.mean(edges_s))

    def over(self, edges_s: Array, latest_kw: float | None) -> tuple[Array, Mask]:
        """A value for every step, and which of them only stand in."""
        values = self.record.mean(edges_s) if self.record is not NOTHING else np.full(len(edges_s) - 1, np.nan)
        if self._pattern is not None:
            values = np.where(np.isnan(values), self._pattern.mean(edges_s), values)
        values += self._added.mean(edges_s)
        if not (gap := np.isnan(values)).any():
            return values, gap
        if self.is_learned:
            return np.where(gap, self._learned(edges_s, latest_kw), values), np.zeros_like(gap)
        return np.where(gap, self._stand_in(edges_s, latest_kw), values), gap

    @property
    def stand_in_name(self) -> str:
        if self.source.spec.fallback is not None:
            return f"the fallback of {self.source.spec.fallback:g}"
        if not np.isnan(self.record.values).all():
            return "earlier days"
        return "what was measured" if self.learner else f"a flat {self._when_blind:g}"

    def _learned(self, edges_s: Array, latest_kw: float | None) -> Array:
        assert self.learner is not None
        return self.learner.expected(float(edges_s[0]), edges_s, latest_kw)

    def _stand_in(self, edges_s: Array, latest_kw: float | None) -> Array | float:
        """The stated fallback; else the same time on the latest day that has it; else the record's mean."""
        if self.source.spec.fallback is not None:
            return self.source.spec.fallback
        if np.isnan(self.record.values).all():
            return self._learned(edges_s, latest_kw) if self.learner else self._when_blind
        values = self.record.mean(edges_s)
        for days in range(1, DAYS_LOOKED_BACK + 1):
            if np.isnan(values).any():
                values = np.where(np.isnan(values), self.record.mean(edges_s - days * DAY_S), values)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.record.mean(self.record.edges_s[[0, -1]]), values)
        return values + self._added.mean(edges_s)
