"""Sharing reserve revenue (Mustika et al. 2023, eq. 43-46), in whole cents."""

import math

import numpy as np

from controller.domain.arrays import Array

_MIN_BILL = 1e-7
"""A bill of zero counts as this, so that members who all have one share equally."""


def cents(amount: float) -> int:
    """Halves go away from zero, as on an invoice."""
    return int(math.copysign(math.floor(round(abs(amount) * 100, 6) + 0.5), amount))


def apportion(exact_cents: Array, total_cents: int) -> list[int]:
    """Whole cents that add up to the total. The largest remainders are rounded up."""
    exact = exact_cents.round(6)
    whole = np.floor(exact)
    each, odd = divmod(total_cents - int(whole.sum()), len(whole))
    whole[np.argsort(whole - exact, kind="stable")[:odd]] += 1
    return [int(value) + each for value in whole]


def max_min(revenue_cents: int, loss_cents: Array, base_bills: Array) -> list[int]:
    """Lifts the smallest saving, relative to the size of the base bill, as far as it goes.

    `loss_cents` is each energy bill less its base bill. No share has the opposite sign of the revenue.
    """
    if revenue_cents == 0:
        return [0] * len(loss_cents)
    sign, sizes = np.sign(revenue_cents), np.abs(base_bills).clip(min=_MIN_BILL)
    claims = sign * loss_cents
    # Water-filling: the common relative saving rises, and reaches one member after another.
    order = np.argsort(-claims / sizes)
    level = ((abs(revenue_cents) - claims[order].cumsum()) / sizes[order].cumsum()).min()
    return apportion(sign * (claims + level * sizes).clip(min=0.0), revenue_cents)


def by_contribution(revenue_cents: int, loss_cents: Array, contributions: Array) -> list[int]:
    """Losses are made good first, and the rest goes pro rata. The revenue must cover them."""
    owed = loss_cents.clip(min=0.0)
    return apportion(owed + (revenue_cents - owed.sum()) * contributions / contributions.sum(), revenue_cents)
