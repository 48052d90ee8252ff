"""The `[goals]` table, of the site or of a member."""

from typing import Self

from pydantic import model_validator

from controller.site.fields import NonNegative
from drivers.common.tomlfile import Table, key_error


class GoalsTable(Table):
    """The weights of what plans minimise. Only their proportions matter."""

    money: NonNegative = 1.0
    carbon: NonNegative = 0.0
    self_sufficiency: NonNegative = 0.0

    @model_validator(mode="after")
    def _has_a_weight(self) -> Self:
        if not self.money and self.is_money_alone:
            raise key_error("money", "all three weights are 0; give money, carbon or self_sufficiency a weight")
        return self

    @property
    def is_money_alone(self) -> bool:
        return not self.carbon and not self.self_sufficiency
