"""What is expected of prices, load, weather and each device's own input."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S, slot_of, to_text

HORIZON_SLOTS = 96
"""The quarter-hours that a plan spans."""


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
    stand_ins: Mapping[str, str] = field(default_factory=dict)
    """For the same series: what the gaps were filled with, in words."""

    def __len__(self) -> int:
        return len(self.edges_s) - 1

    def __getitem__(self, name: str | None) -> Array:
        return np.zeros(len(self)) if name is None else self.series[name]

    @cached_property
    def hours(self) -> Array:
        return np.diff(self.edges_s) / HOUR_S

    def priced_as(self, buy: str, sell: str) -> "Outlook":
        """With a member's own tariff under the names `buy` and `sell`."""
        if (buy, sell) == ("buy", "sell"):
            return self
        guessed = {"buy": self.guessed[buy]} if buy in self.guessed else {}
        series = ChainMap({"buy": self[buy], "sell": self[sell]}, cast(dict[str, Array], self.series))
        return Outlook(self.edges_s, series, guessed)

    def head(self, steps: int) -> "Outlook":
        """The first steps alone."""
        return Outlook(self.edges_s[: steps + 1], {name: values[:steps] for name, values in self.series.items()})

    def cut(self, edges_s: Array) -> "Outlook":
        """The same series on finer steps, none of which may straddle one of ours. The last value is extended."""
        steps = (self.edges_s.searchsorted(edges_s[:-1], side="right") - 1).clip(0, len(self) - 1)
        return Outlook(edges_s, {name: values[steps] for name, values in self.series.items()})

    def warning(self, name: str) -> str:
        """Says where a series had no values, and what stood in."""
        gap = self.guessed[name]
        span = f"{self.hours[gap].sum():.3g} h from {to_text(self.edges_s[gap.argmax()])}"
        return f"{name}: no values for {span}; using {self.stand_ins[name]}"

    def warnings(self) -> list[str]:
        return [self.warning(name) for name in self.guessed]
