"""What is expected of prices, load, weather and each device's own input."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.clock import DAY_S, HOUR_S, SLOT_S, slot_of, to_text
from controller.series.model import Array, Constant, Mask, Series, Steps
from controller.series.sources import open_series
from controller.series.units import Quantity
from controller.site.devices import AirConditionerSpec, PvSpec, WaterHeaterSpec
from controller.site.fields import SeriesSpec
from controller.site.model import Site

_DAYS_LOOKED_BACK = 7


def slot_edges(start_s: float, slots: int) -> Array:
    """Quarter-hours from `start_s`. The first is only what is left of its quarter."""
    edges_s = slot_of(start_s) + SLOT_S * np.arange(slots + 1, dtype=np.float64)
    edges_s[0] = start_s
    return edges_s


@dataclass(frozen=True, eq=False)
class Outlook:
    """Every series, averaged over the same steps, with no value missing."""

    edges_s: Array
    series: Mapping[str, Array]
    guessed: Mapping[str, Mask] = field(default_factory=dict)
    """For each series that had gaps: the steps that were filled in."""

    def __len__(self) -> int:
        return len(self.edges_s) - 1

    def __getitem__(self, name: str | None) -> Array:
        return np.zeros(len(self)) if name is None else self.series[name]

    @cached_property
    def hours(self) -> Array:
        return np.diff(self.edges_s) / HOUR_S

    def cut(self, edges_s: Array) -> "Outlook":
        """The same on finer steps, none of which may straddle one of ours. The last value holds on."""
        steps = (self.edges_s.searchsorted(edges_s[:-1], side="right") - 1).clip(0, len(self) - 1)
        return Outlook(edges_s, {name: values[steps] for name, values in self.series.items()})

    def warnings(self) -> list[str]:
        return [
            f"{name}: no values for {self.hours[gap].sum():.3g} h "
            f"from {to_text(self.edges_s[gap.argmax()])}; estimated from earlier days"
            for name, gap in self.guessed.items()
        ]


class Forecasts:
    """The site's series by name: `buy`, `sell`, `load`, `outdoor`, and a device's id for its own."""

    def __init__(self, site: Site) -> None:
        if site.prices.buy is None:
            raise site.error("prices.buy", "is missing; add [prices] with, for example, buy = 0.16")
        wanted: dict[str, tuple[str, SeriesSpec | None, Quantity]] = {
            "buy": ("prices.buy", site.prices.buy, Quantity.PRICE),
            "sell": ("prices.sell", site.prices.sell, Quantity.PRICE),
            "load": ("forecast.load_kw", site.forecast.load_kw, Quantity.POWER),
        }
        for name, spec in site.devices.items():
            if isinstance(spec, PvSpec):
                wanted[name] = (f"devices.{name}.output_kw", spec.output_kw, Quantity.POWER)
            elif isinstance(spec, WaterHeaterSpec):
                wanted[name] = (f"devices.{name}.draw_kw", spec.draw_kw, Quantity.POWER)
            elif isinstance(spec, AirConditionerSpec):
                if site.forecast.outdoor_c is None:
                    raise site.error("forecast.outdoor_c", f"is missing, and {name} needs it; add it")
                wanted["outdoor"] = ("forecast.outdoor_c", site.forecast.outdoor_c, Quantity.TEMPERATURE)
        self.sources: dict[str, Series] = {
            name: Constant(0.0) if spec is None else open_series(site, key, spec, quantity)
            for name, (key, spec, quantity) in wanted.items()
        }

    def outlook(self, edges_s: Array) -> Outlook:
        series, guessed = {}, {}
        for name, source in self.sources.items():
            series[name] = source.mean(edges_s)
            if (gap := np.isnan(series[name])).any():
                guessed[name] = gap
                series[name] = _filled(source, edges_s, series[name])
        return Outlook(edges_s, series, guessed)


def _filled(source: Series, edges_s: Array, values: Array) -> Array:
    """A gap takes the same time on the latest day that has it, or else the mean of the record."""
    for days in range(1, _DAYS_LOOKED_BACK + 1):
        values = np.where(np.isnan(values), source.mean(edges_s - days * DAY_S), values)
        if not np.isnan(values).any():
            return values
    assert isinstance(source, Steps), "only a record has gaps"
    return np.where(np.isnan(values), source.mean(source.edges_s[[0, -1]]), values)
