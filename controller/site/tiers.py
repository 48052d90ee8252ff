"""Prices that depend on how much has been bought or sold in a day or a month."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.site.fields import NonNegative, Positive
from drivers.common.tomlfile import Table, key_error


class Tier(Table):
    """Each kWh beyond `above_kwh`, and up to the next tier, has `add` on top of its ordinary price."""

    above_kwh: Positive
    add: Annotated[float, Field(ge=-1e6, le=1e6)]


class TiersTable(Table):
    """The tiers of the buying or of the selling price. The count starts again with each local day or month."""

    per: Literal["day", "month"]
    steps: Annotated[list[Tier], Field(min_length=1, max_length=10)]
    initial_kwh: NonNegative = 0.0
    """The count so far, for commands that measure nothing."""

    @property
    def rises(self) -> list[tuple[float, float]]:
        """Each threshold, and how much the price changes there."""
        adds = [0.0, *(step.add for step in self.steps)]
        return [(step.above_kwh, step.add - before) for step, before in zip(self.steps, adds, strict=False)]

    @model_validator(mode="after")
    def _steps_rise(self) -> Self:
        if any(later.above_kwh <= earlier.above_kwh for earlier, later in pairwise(self.steps)):
            raise key_error("steps", "are out of order; list them by rising above_kwh")
        return self
