"""Decides whether fitted constants replace the given ones. A fit is judged only on days that it has not seen."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

Finite = Annotated[float, Field(allow_inf_nan=False)]
Constants = tuple[Annotated[float, Field(gt=-1e3, lt=1e7)], ...]
"""The constants of one store of heat, in the order that its learner names."""

_MIN_DAYS = 3
_BETTER = 0.8  # a fit is adopted when its error is at most this share of the given constants'
_KEPT_PER_DAY = 0.85  # so about the last week decides


@dataclass(frozen=True, slots=True)
class Trial:
    """How the given constants and the fits have done in predicting the temperature."""

    given: Constants = ()
    """From the site file, or the defaults."""
    fit: Constants | None = None
    """Made from earlier days, and on trial today."""
    adopted: Constants | None = None
    days: int = 0
    """On how many a fit has been tried."""
    weight: Finite = 0.0
    given_c2: Finite = 0.0
    fit_c2: Finite = 0.0
    """The weighted sums of squared errors."""
    verdict_c: tuple[Finite, Finite] | None = None
    """The root mean square errors of the given constants and of the fits, when the last day ended."""

    def scored(self, given_error_c: float, fit_error_c: float, weight: float = 1.0) -> "Trial":
        return replace(
            self,
            weight=self.weight + weight,
            given_c2=self.given_c2 + weight * given_error_c**2,
            fit_c2=self.fit_c2 + weight * fit_error_c**2,
        )

    def after_day(self, next_fit: Constants | None, noise_c: float = 0.0) -> "Trial":
        """Adopts the fit that was tried today, or goes back to the given constants. `next_fit` is tried tomorrow.

        Given constants whose error is within `noise_c` are not replaced.
        """
        if self.fit is None or self.weight <= 0:
            return replace(self, fit=next_fit)
        days, share = self.days + 1, 1.0 if self.adopted else _BETTER
        verdict_c = math.sqrt(abs(self.given_c2) / self.weight), math.sqrt(abs(self.fit_c2) / self.weight)
        is_in_doubt = self.adopted is not None or verdict_c[0] > noise_c
        is_better = days >= _MIN_DAYS and is_in_doubt and self.fit_c2 < share**2 * self.given_c2
        weight, given_c2, fit_c2 = (_KEPT_PER_DAY * total for total in (self.weight, self.given_c2, self.fit_c2))
        return Trial(self.given, next_fit, self.fit if is_better else None, days, weight, given_c2, fit_c2, verdict_c)

    def notice(self, in_words: Callable[[Constants], str]) -> str | None:
        """Both sets of constants for the owner, from the first fit on."""
        if (learned := self.adopted or self.fit) is None:
            return None
        if self.adopted:
            words = f"plans use what was learned, {in_words(learned)}, in place of {in_words(self.given)}"
        else:
            words = f"plans use {in_words(self.given)}; on trial is what was learned, {in_words(learned)}"
        if self.verdict_c is None:
            return words
        return f"{words} (error on later days: {self.verdict_c[1]:.2f} °C learned, {self.verdict_c[0]:.2f} °C given)"
