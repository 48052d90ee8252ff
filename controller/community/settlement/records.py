"""What is recorded of each quarter-hour for a later settlement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controller.site.network import Network


class AccountMean(NamedTuple):
    """One account's means over a quarter-hour."""

    net_kw: float
    """Its own load and devices."""
    metered: float
    """The part of the quarter-hour for which that was measured."""
    response_kw: float
    """What frequency products moved. It is in `net_kw`."""
    effort_kw: float
    """The same, with both directions counted as positive."""
    pv_kw: float


@dataclass(frozen=True, slots=True)
class QuarterRecord:
    """One quarter-hour of every account and battery, with the prices that held."""

    start_s: int
    seen_s: float
    accounts: Mapping[str, Sequence[float]]
    """In the order of `AccountMean`."""
    batteries: Mapping[str, Sequence[float]]
    """The mean power, and the SOC at the end, of those that answered throughout."""
    prices: Mapping[str, float]
    """Only those that were known."""


def price_names(network: Network) -> list[str]:
    """The price series that a settlement needs."""
    inside = [f"community.{key}" for key in ("buy", "sell", "grid_fee")] if network.shares else []
    return [*dict.fromkeys(name for node in network.nodes.values() for name in (node.buy, node.sell)), *inside]
