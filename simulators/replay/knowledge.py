"""What the controller of a replay may know, and when.

A recording reaches it only as live data would: prices once they are published, weather once it
has happened, and load, PV, hot water and cars through its own measurements.
"""

import math
from datetime import datetime

from controller.assets.catalogue import of_kind
from controller.assets.ev.asset import Charger
from controller.domain.clock import DAY_S
from controller.engine.engine import Engine
from controller.series.catalogue import Entry, series_of
from controller.series.forecasts import Forecasts
from controller.series.model import Series, Steps
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.charger import ChargingSession, Timetable
from controller.site.model import Site
from controller.site.series import SeriesSpec
from simulators.physics.timetable import timetable_of
from simulators.replay.period import midnight_s

_PAST_S = 8 * DAY_S
"""How much of a recording's past the controller has at the start."""


def is_live(spec: SeriesSpec) -> bool:
    """Whether a series arrives only as it happens, so that it cannot be replayed."""
    return bool(spec.url or spec.mqtt)


def recorded_source(site: Site, key: str, spec: SeriesSpec, quantity: Quantity) -> Source:
    """Raises InputError for a series that is live."""
    if is_live(spec):
        raise site.error(key, "arrives live, so there is nothing to replay; give a file instead")
    return Source(site, key, spec, quantity)


def actual_sources(site: Site) -> dict[str, Source]:
    """What really happens, by the names of the controller's series."""
    actuals = {}
    for name, entry in series_of(site).items():
        actuals[name] = source = entry.truth(site)
        if is_live(source.spec):
            raise site.error(
                source.key, f"arrives live, so there is nothing to replay; add a file as {entry.actual_key}"
            )
    return actuals


def perfect_forecasts(site: Site) -> Forecasts:
    """Forecasts that are the recordings themselves."""
    entries = series_of(site)
    told = {}
    for name, source in actual_sources(site).items():
        spec, entry = source.spec, entries[name]
        if entry.told or entry.real or entry.learned_as:
            told[name] = spec.model_copy(update={"file": spec.file or spec.history, "history": None})
    return Forecasts(site, told)


def foresight_engine(site: Site) -> Engine:
    """An engine that knows every series and every car's visit in advance."""
    engine = Engine(site, perfect_forecasts(site))
    reveal_visits(engine)
    return engine


def reveal_visits(engine: Engine) -> None:
    """Lets the engine know when each car really comes and goes, and what it takes."""
    for name, charger in of_kind(engine.assets, Charger).items():
        charger.foresee(_RealVisits(engine.site, name))


class _RealVisits:
    """The simulated cars' timetable. It depends on when the run starts, which is where the first span begins."""

    def __init__(self, site: Site, name: str) -> None:
        self._site, self._name = site, name
        self._timetable: Timetable | None = None

    def __call__(self, start_s: float, end_s: float) -> list[ChargingSession]:
        self._timetable = self._timetable or timetable_of(self._site, self._name, start_s)
        return self._timetable(start_s, end_s)


def prices_known_until_s(site: Site, now_s: float) -> float:
    """The end of today, or of tomorrow once its prices have been published."""
    zone = site.site.timezone
    now = datetime.fromtimestamp(now_s, zone)
    days = 2 if now.time() >= site.simulation.prices_published else 1
    return midnight_s(now.date(), zone, days)


def is_same_recording(one: SeriesSpec, other: SeriesSpec) -> bool:
    return (one.file or one.history) is not None and _origin(one) == _origin(other)


def _origin(spec: SeriesSpec) -> tuple[object, ...]:
    path = spec.file or spec.history
    return path and path.resolve(), spec.column, spec.shift_days, spec.where


def _is_forecast(entry: Entry) -> bool:
    """Whether the site file's own series may be known whole: a number, a tariff, or a forecast of something else."""
    told, real = entry.told, entry.real
    if told is None or entry.quantity is Quantity.PRICE:
        return real is None and entry.learned_as is None and (told is None or told.file is None)
    is_another_file = bool(told.file and real and _origin(told) != _origin(real))
    return told.value is not None or told.daily is not None or is_another_file


class RecordingFeed:
    """Builds a controller that is blind to the future, and hands it each recording as time passes."""

    def __init__(self, site: Site, start_s: float) -> None:
        self._site = site
        self._records: dict[str, Steps] = {}
        self._told_until_s: dict[str, float] = {}
        blinded: dict[str, SeriesSpec | None] = {}
        pasts: dict[str, Series] = {}
        entries = series_of(site)
        for name, source in actual_sources(site).items():
            spec, entry = source.spec, entries[name]
            if _is_forecast(entry):
                continue
            if entry.learned_as:
                # A history may stay, since it is learned only up to the present.
                blinded[name] = entry.told if entry.told and entry.told.history and entry.real else None
                pasts[name] = source.whole()
            elif spec.file or spec.history:
                blinded[name] = SeriesSpec.model_construct(mqtt=True, add=spec.add, fallback=spec.fallback)
                self._records[name] = source.record()
            else:
                blinded[name] = spec
        self.engine = Engine(site, Forecasts(site, blinded))
        for name, past in pasts.items():
            if isinstance(past, Steps) and past.edges_s[0] < start_s:
                self.engine.forecasts.feeds[name].learn_from(past.between(past.edges_s[0], start_s))
        for name, charger in of_kind(self.engine.assets, Charger).items():
            simulated = site.simulation.devices.get(name)
            if charger.spec.history is None and simulated and simulated.sessions:
                recorded = timetable_of(site, name, start_s)(-math.inf, start_s)
                charger.learn_from([session for session in recorded if session.leave_s <= start_s])
        self.tell(start_s)

    def tell(self, now_s: float) -> None:
        """Hands over what has become known since the last time."""
        for name, record in self._records.items():
            until_s = now_s if name == "outdoor" else prices_known_until_s(self._site, now_s)
            from_s = self._told_until_s.get(name, now_s - _PAST_S)
            if until_s > from_s:
                self.engine.forecasts.feeds[name].receive(record.between(from_s, until_s), now_s)
                self._told_until_s[name] = until_s
