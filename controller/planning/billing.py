"""What the site's accounts pay for energy, given each one's net power."""

from collections.abc import Mapping

import numpy as np

from controller.series.model import Array
from controller.series.outlook import Outlook
from controller.site.network import Network


def sharing_prices(outlook: Outlook) -> tuple[Array, Array]:
    """What a member pays for a shared kWh, and what a member gets for one."""
    return outlook["community.buy"] + outlook["community.grid_fee"], outlook["community.sell"]


def energy_cost(network: Network, outlook: Outlook, net_kw: Mapping[str, Array]) -> Array:
    """The sum of the bills in each slot. Energy is shared wherever that lowers it, dearest tariff first."""
    nodes = network.nodes.values()
    nets = np.array([net_kw[node.name] for node in nodes])
    buy, sell = np.array([outlook[node.buy] for node in nodes]), np.array([outlook[node.sell] for node in nodes])
    rate: Array = (np.where(nets > 0, buy, sell) * nets).sum(axis=0)
    if network.shares:
        paid, earned = sharing_prices(outlook)
        for slot in np.flatnonzero((nets.max(axis=0) > 0) & (nets.min(axis=0) < 0)):
            wanted_kw, saved = _merit_order(nets[:, slot], buy[:, slot] - paid[slot])
            offered_kw, gained = _merit_order(-nets[:, slot], earned[slot] - sell[:, slot])
            edges_kw = np.union1d(wanted_kw, offered_kw)
            edges_kw = edges_kw[edges_kw <= min(wanted_kw[-1], offered_kw[-1])]
            gain = saved[wanted_kw.searchsorted(edges_kw)] + gained[offered_kw.searchsorted(edges_kw)]
            rate[slot] -= gain.clip(0.0) @ np.diff(edges_kw, prepend=0.0)
    return rate * outlook.hours


def _merit_order(power_kw: Array, gain: Array) -> tuple[Array, Array]:
    order = np.argsort(-gain)
    return np.cumsum(power_kw[order].clip(0.0)), gain[order]
