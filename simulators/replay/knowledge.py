"""What the controller of a replay may know, and when.

A recording reaches it only as live data would: prices once they are published, weather once it
has happened, and load, PV and hot water through its own measurements.
"""

from datetime import datetime, time, timedelta

from controller.assets.ev.asset import Charger
from controller.domain.clock import DAY_S
from controller.engine.engine import Engine
from controller.series.catalogue import Entry, series_of
from controller.series.forecasts import Forecasts
from controller.series.model import Series, Steps
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.charger import ChargerSpec
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.site.series import SeriesSpec
from simulators.physics.timetable import timetable_of

_PAST_S = 8 * DAY_S


def truths_of(site: Site) -> dict[str, Source]:
    """What really happens, by the names of the controller's series."""
    truths = {}
    for name, entry in series_of(site).items():
        truths[name] = source = entry.truth(site)
        if source.spec.url or source.spec.mqtt:
            raise site.error(source.key, f"arrives live, so there is nothing to replay; add a file as {entry.real_key}")
    return truths


def all_knowing(site: Site) -> Forecasts:
    entries, told = series_of(site), {}
    for name, source in truths_of(site).items():
        if entries[name].told or entries[name].real or entries[name].learned_as:
            told[name] = source.spec.model_copy(
                update={"file": source.spec.file or source.spec.history, "history": None}
            )
    return Forecasts(site, told)


def all_knowing_engine(site: Site) -> Engine:
    engine = Engine(site, all_knowing(site))
    tell_of_every_car(engine)
    return engine


def tell_of_every_car(engine: Engine) -> None:
    """When each really comes and goes, and what it takes."""
    for name, spec in engine.site.specs(ChargerSpec).items():
        engine.assets[name] = Charger(name, spec, timetable_of(engine.site, name))


def prices_known_until_s(site: Site, now_s: float) -> float:
    zone = site.site.timezone
    now = datetime.fromtimestamp(now_s, zone)
    days = 2 if now.time() >= site.simulation.prices_published else 1
    return local_instant(now.date() + timedelta(days=days), time(0), zone)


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
    return (
        told.value is not None or told.daily is not None or bool(told.file and real and _origin(told) != _origin(real))
    )


class Newsfeed:
    """Builds a controller that is blind to the future, and hands it each recording as time passes."""

    def __init__(self, site: Site, start_s: float) -> None:
        self._site = site
        self._records: dict[str, Steps] = {}
        self._told_until_s: dict[str, float] = {}
        blinded: dict[str, SeriesSpec | None] = {}
        pasts: dict[str, Series] = {}
        entries = series_of(site)
        for name, source in truths_of(site).items():
            spec = source.spec
            if _is_forecast(entries[name]):
                continue
            if entries[name].learned_as:
                told = entries[name].told  # a history is learned only up to the present
                blinded[name], pasts[name] = (
                    told if told and told.history and entries[name].real else None,
                    source.whole(),
                )
            elif spec.file or spec.history:
                blinded[name] = SeriesSpec.model_construct(mqtt=True, add=spec.add, fallback=spec.fallback)
                self._records[name] = source.record()
            else:
                blinded[name] = spec
        self.engine = Engine(site, Forecasts(site, blinded))
        for name, past in pasts.items():
            if isinstance(past, Steps) and past.edges_s[0] < start_s:
                self.engine.forecasts.feeds[name].learn_from(past.between(past.edges_s[0], start_s))
        self.tell(start_s)

    def tell(self, now_s: float) -> None:
        for name, record in self._records.items():
            until_s = now_s if name == "outdoor" else prices_known_until_s(self._site, now_s)
            from_s = self._told_until_s.get(name, now_s - _PAST_S)
            if until_s > from_s:
                self.engine.forecasts.feeds[name].receive(record.between(from_s, until_s), now_s)
                self._told_until_s[name] = until_s
