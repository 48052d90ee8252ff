"""Where a plan's cars and tanks should follow the real surplus of sun, and not the forecast one."""

from collections.abc import Mapping

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array, Mask

_RUNNING_KW = 0.05
_SLOWEST_S = 30.0  # a heat pump cannot follow clouds


def can_follow_sun(asset: Asset) -> bool:
    return (asset.comes_and_goes or asset.heat_store is not None) and asset.reaction_s <= _SLOWEST_S


def surplus_roles(power_kw: Array, net_kw: Array, surplus_kw: Array, prices: Mapping[str, Array]) -> tuple[Mask, Mask]:
    """Where a device gives way when sun is missing, and where it takes sun that would otherwise be exported.

    `net_kw` is its owner's planned power at the meter, and `surplus_kw` the sun that is forecast beyond the load.
    """
    runs = power_kw > _RUNNING_KW
    runs_on_sun = runs & (net_kw < _RUNNING_KW) & (surplus_kw > _RUNNING_KW)
    paid = np.where(runs & ~runs_on_sun, prices["buy"], -np.inf)
    dearest_later = np.append(np.maximum.accumulate(paid[::-1])[::-1][1:], -np.inf)
    takes_all_sun = runs_on_sun & (net_kw > -_RUNNING_KW)
    return runs_on_sun, takes_all_sun | (dearest_later > prices["sell"])
