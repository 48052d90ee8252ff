"""The `[goals]` table, of the site or of a member."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from drivers.common.tomlfile import Table, key_error

Weight = Annotated[float, Field(ge=0, le=1e6)]


class GoalsTable(Table):
    """Only the weights' proportions matter."""

    money: Weight = 1.0
    carbon: Weight = 0.0
    self_sufficiency: Weight = 0.0

    @model_validator(mode="after")
    def _wants_something(self) -> Self:
        if not self.money and self.is_money_alone:
            raise key_error("money", "all three weights are 0; give money, carbon or self_sufficiency a weight")
        return self

    @property
    def is_money_alone(self) -> bool:
        return not self.carbon and not self.self_sufficiency
