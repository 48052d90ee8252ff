"""What the site's accounts pay for energy, given each one's net power. Plans and settlements both rest on it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array
from controller.series.outlook import Outlook
from controller.site.network import Network

_SAME_PRICE = 1e-9


@dataclass(frozen=True, slots=True)
class Tariffs:
    """Prices per kWh: a number, or a value for each interval. `buy` and `sell` may have a row for each account."""

    buy: Array | float
    sell: Array | float
    community_buy: Array | float = 0.0
    community_sell: Array | float = 0.0
    grid_fee: Array | float = 0.0


def tariffs_of(network: Network, outlook: Outlook, accounts: Iterable[str]) -> Tariffs:
    """With a row for each of `accounts`, in their order."""
    nodes = [network.nodes[name] for name in accounts]
    inside = [outlook[f"community.{key}"] for key in ("buy", "sell", "grid_fee")] if network.shares else []
    return Tariffs(np.array([outlook[n.buy] for n in nodes]), np.array([outlook[n.sell] for n in nodes]), *inside)


def sharing_prices(outlook: Outlook) -> tuple[Array, Array]:
    """What a member pays for a shared kWh, and what a member gets for one."""
    return outlook["community.buy"] + outlook["community.grid_fee"], outlook["community.sell"]


def energy_cost(network: Network, outlook: Outlook, net_kw: Mapping[str, Array]) -> Array:
    """The sum of the bills in each slot, with the cheapest sharing."""
    nets = np.array([net_kw[name] for name in network.nodes])
    tariffs = tariffs_of(network, outlook, network.nodes)
    rate: Array = (np.where(nets > 0, tariffs.buy, tariffs.sell) * nets).sum(axis=0)
    if network.shares:
        bought, sold = cheapest_sharing(nets, tariffs)
        saved, gained = _gains(nets, tariffs)
        rate -= (bought * saved + sold * gained).sum(axis=0)
    return rate * outlook.hours


def cheapest_sharing(nets: Array, tariffs: Tariffs) -> tuple[Array, Array]:
    """What each account (a row) buys and sells inside the community, so that the sum of the bills is least.

    The highest buying price buys first, and the lowest selling price sells first. Equal tariffs share pro rata.
    """
    wanted, offered = nets.clip(min=0.0), (-nets).clip(min=0.0)
    saved, gained = _gains(nets, tariffs)
    # As in an auction, the volume is where the sellers' rising curve meets the buyers' falling one.
    order = np.argsort(np.concatenate([-gained - _SAME_PRICE, saved]), axis=0)
    nothing = np.zeros_like(nets)
    supply = np.take_along_axis(np.concatenate([offered, nothing]), order, axis=0).cumsum(axis=0)
    demand = np.take_along_axis(np.concatenate([nothing, wanted]), order[::-1], axis=0).cumsum(axis=0)[::-1]
    volume = np.minimum(supply, demand).max(axis=0)
    return _in_merit_order(wanted, saved, volume), _in_merit_order(offered, gained, volume)


def _gains(nets: Array, t: Tariffs) -> tuple[Array, Array]:
    """What a shared kWh saves each account as a buyer, and gains it as a seller."""
    zeros = np.zeros_like(nets)
    return zeros + t.buy - t.community_buy - t.grid_fee, zeros + t.community_sell - t.sell


def _in_merit_order(amounts: Array, gain: Array, volume: Array) -> Array:
    """Shares out `volume` by falling gain, and pro rata among the accounts at the margin."""
    order = np.argsort(-gain, axis=0)
    served = (np.take_along_axis(amounts, order, axis=0).cumsum(axis=0) < volume).sum(axis=0)
    marginal = np.take_along_axis(gain, order, axis=0)[served.clip(max=len(gain) - 1), np.arange(len(volume))]
    whole = amounts * (gain > marginal + _SAME_PRICE)
    tied = amounts * (np.abs(gain - marginal) <= _SAME_PRICE)
    taken: Array = whole + tied * ((volume - whole.sum(axis=0)) / tied.sum(axis=0).clip(min=1e-300)).clip(0.0, 1.0)
    return taken
