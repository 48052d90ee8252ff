"""Reserve products. Every award, offer and holding is keyed by one, and mFRR is one among others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import MFRR, Commitment, Direction, ReserveRequest


@dataclass(frozen=True, eq=False)
class CapacityProduct:
    """One thing that can be offered, awarded and held: a symmetric product, or one direction of another."""

    name: str
    """Such as "fcr-n" or "fcr-d-up"."""
    family: str
    """The `product` that messages name, such as "fcr-d"."""
    directions: tuple[Direction, ...]
    refusal: str | None
    """Why this site cannot give it at all."""

    def covers(self, request: ReserveRequest) -> bool:
        """An award that names no direction is for every product of its family."""
        return request.product == self.family and (request.is_symmetric or request.direction in self.directions)

    def awarded_kw(self, awards: Iterable[Commitment], edges_s: Array) -> Array:
        """Between neighbouring edges, the sum of its awards that reach there."""
        own = [(a.request.start_s, a.request.end_s, a.power_kw) for a in awards if self.covers(a.request)]
        if not own:
            return np.zeros(len(edges_s) - 1)
        starts_s, ends_s, powers_kw = np.array(own, dtype=np.float64).T
        awarded_kw: Array = ((edges_s[:-1, None] < ends_s) & (edges_s[1:, None] > starts_s)) @ powers_kw
        return awarded_kw


P = TypeVar("P", bound=CapacityProduct)

MFRR_PRODUCTS = {
    direction: CapacityProduct(f"{MFRR} {direction.value}", MFRR, (direction,), None) for direction in Direction
}
_ORDERED_FAMILIES = frozenset({MFRR})


def is_called_by_orders(request: ReserveRequest) -> bool:
    """Whether its product waits for orders. The others act by themselves, on the frequency or a stream of setpoints."""
    return request.product in _ORDERED_FAMILIES


def products_in(request: ReserveRequest, products: Mapping[str, P]) -> list[P]:
    """Those of `products` that a request is for."""
    return [product for product in products.values() if product.covers(request)]
