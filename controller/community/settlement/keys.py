"""Keys of repartition: who gets which part of what the community feeds in (Mustika et al. 2023, eq. 2-8)."""

from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.planning.billing import Tariffs, cheapest_sharing
from controller.site.community import Keys


@dataclass(frozen=True, slots=True)
class Flows:
    """Where each account's energy came from and went: a row for each, a column for each interval, never negative."""

    keys: Array
    grid_import_kwh: Array
    grid_export_kwh: Array
    community_import_kwh: Array
    community_export_kwh: Array


def allocate(net_kwh: Array, tariffs: Tariffs, method: Keys | None, static_keys: Array) -> Flows:
    """Splits each account's net energy between the community and the grid."""
    taken, fed = net_kwh.clip(min=0.0), (-net_kwh).clip(min=0.0)
    pool = fed.sum(axis=0)
    if method == "optimal":
        bought, sold = cheapest_sharing(net_kwh, tariffs)
        keys = part_of(bought, pool)
    else:
        by_method = {"static": static_keys, "consumption": part_of(taken, taken.sum(axis=0))}
        keys = by_method[method] if method else np.zeros_like(taken)
        bought = np.minimum(keys * pool, taken)
        sold = fed * part_of(bought.sum(axis=0), pool).clip(max=1.0)
    return Flows(keys, taken - bought, fed - sold, bought, sold)


def static_keys(shares: Array, is_present: Mask) -> Array:
    """Accounts whose share is NaN split equally what the others who are present leave."""
    is_open = np.isnan(shares)[:, None] & is_present
    agreed = np.nan_to_num(shares)[:, None] * is_present
    agreed /= agreed.sum(axis=0).clip(min=1.0)
    keys: Array = agreed + is_open * (1 - agreed.sum(axis=0)).clip(min=0.0) / is_open.sum(axis=0).clip(min=1)
    return keys


def part_of(part: Array, whole: Array) -> Array:
    """`part / whole`, and zero where the whole is zero."""
    ratio: Array = np.divide(part, whole, out=np.zeros(part.shape), where=whole > 0)
    return ratio
