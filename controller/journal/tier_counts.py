"""How the counts of price tiers are kept in the journal."""

from typing import Literal

from pydantic import BaseModel

from controller.control.tiers import TierCount

TIERS_NOTE = "prices/tiers"  # no device's id has a slash


class SavedTierCounts(BaseModel):
    """By the price that they belong to: "buy" or "sell"."""

    version: Literal[1] = 1
    counts: dict[str, TierCount]
