"""What the controller of a replay may know, and when.

A recording reaches it only as live data would: prices once they are published, weather once it
has happened, and load, PV and hot water through its own measurements.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime, time, timedelta

from controller.clock import DAY_S
from controller.dispatch import Dispatch
from controller.series.model import Series, Steps
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.devices import PvSpec
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import SimulatedDevice
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec

_PAST_S = 8 * DAY_S
PRICES = ("buy", "sell")


@dataclass(frozen=True, slots=True)
class Truth:
    source: Source
    is_told: bool
    """The controller has a forecast of its own for it, or it is a number or a tariff."""


def truths_of(site: Site) -> dict[str, Truth]:
    """What really happens, by the names of the controller's series."""
    real = site.simulation
    pairs = {
        "buy": ("prices.buy", site.prices.buy, "simulation.buy", real.buy, Quantity.PRICE),
        "sell": ("prices.sell", site.prices.sell, "simulation.sell", real.sell, Quantity.PRICE),
        "load": ("forecast.load_kw", site.forecast.load_kw, "simulation.load_kw", real.load_kw, Quantity.POWER),
    }
    for name, spec in site.devices.items():
        device, key = real.devices.get(name, SimulatedDevice()), f"devices.{name}"
        if isinstance(spec, PvSpec):
            pairs[name] = (
                f"{key}.output_kw",
                spec.output_kw,
                f"simulation.{key}.output_kw",
                device.output_kw,
                Quantity.POWER,
            )
        elif isinstance(spec, WaterHeaterSpec):
            pairs[name] = f"{key}.draw_kw", spec.draw_kw, f"simulation.{key}.draw_kw", device.draw_kw, Quantity.POWER
        elif isinstance(spec, AirConditionerSpec):
            told, actual = site.forecast.outdoor_c, real.outdoor_c
            pairs["outdoor"] = "forecast.outdoor_c", told, "simulation.outdoor_c", actual, Quantity.TEMPERATURE
    truths = {}
    for name, (told_key, told, real_key, actual, quantity) in pairs.items():
        key, series = (real_key, actual) if actual else (told_key, told)
        if series is None and name in ("buy", "outdoor"):
            raise site.error(told_key, "is missing; add it")
        if series is not None and (series.url or series.mqtt):
            raise site.error(key, f"arrives live, so there is nothing to replay; add a file as {real_key}")
        is_pattern = told is not None and (told.value is not None or told.daily is not None)
        is_forecast = told is not None and told.file is not None and actual is not None and told.file != actual.file
        is_told = (is_pattern and actual is None) if name in PRICES else (is_pattern or is_forecast)
        truths[name] = Truth(Source(site, key, series or SeriesSpec(value=0.0), quantity), is_told)
    return truths


def as_told(site: Site, specs: Mapping[str, SeriesSpec | None]) -> Site:
    """The site, with the controller's series of these names replaced."""

    def updated(**names: str) -> dict[str, SeriesSpec | None]:
        return {key: specs[name] for key, name in names.items() if name in specs}

    devices = {
        name: spec.model_copy(update={"output_kw" if isinstance(spec, PvSpec) else "draw_kw": specs[name]})
        if name in specs
        else spec
        for name, spec in site.devices.items()
    }
    prices = site.prices.model_copy(update=updated(buy="buy", sell="sell"))
    forecast = site.forecast.model_copy(update=updated(load_kw="load", outdoor_c="outdoor"))
    return site.model_copy(update={"prices": prices, "forecast": forecast, "devices": devices})


class Newsfeed:
    """Builds a controller that is blind to the future, and hands it each recording as time passes."""

    def __init__(self, site: Site, start_s: float) -> None:
        self._site = site
        self._records: dict[str, Steps] = {}
        self._told_until_s: dict[str, float] = {}
        blinded: dict[str, SeriesSpec | None] = {}
        pasts: dict[str, Series] = {}
        for name, truth in truths_of(site).items():
            spec = truth.source.spec
            if truth.is_told:
                continue
            if truth.source.quantity is Quantity.POWER:
                blinded[name] = None
                pasts[name] = truth.source.whole()
            elif spec.file or spec.history:
                blinded[name] = SeriesSpec.model_construct(mqtt=True, add=spec.add, fallback=spec.fallback)
                self._records[name] = truth.source.record()
            else:
                blinded[name] = spec
        self.dispatch = Dispatch(as_told(site, blinded))
        for name, past in pasts.items():
            if isinstance(past, Steps) and past.edges_s[0] < start_s:
                self.dispatch.forecasts.feeds[name].learn_from(past.between(past.edges_s[0], start_s))
        self.tell(start_s)

    def tell(self, now_s: float) -> None:
        for name, record in self._records.items():
            until_s = self._prices_known_until_s(now_s) if name in PRICES else now_s
            from_s = self._told_until_s.get(name, now_s - _PAST_S)
            if until_s > from_s:
                self.dispatch.forecasts.feeds[name].receive(record.between(from_s, until_s), now_s)
                self._told_until_s[name] = until_s

    def _prices_known_until_s(self, now_s: float) -> float:
        zone = self._site.site.timezone
        now = datetime.fromtimestamp(now_s, zone)
        days = 2 if now.time() >= self._site.simulation.prices_published else 1
        return local_instant(now.date() + timedelta(days=days), time(0), zone)
