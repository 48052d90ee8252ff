"""Vectors of linear expressions, so that one statement states a constraint for every slot."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Index, Mask

Numbers = Array | float
_NONE: Index = np.empty(0, dtype=np.intp)


@dataclass(slots=True, eq=False)  # never changed, but freezing would slow every operator
class Expr:
    """A vector of linear expressions in the MIP's variables.

    Entry `rows[k]` holds `coefs[k]` times variable `cols[k]`, and `const` has one number per entry.
    """

    rows: Index
    cols: Index
    coefs: Array
    const: Array

    __array_ufunc__ = None  # makes `array * expr` come here instead of looping over the array

    @staticmethod
    def of(const: Array) -> "Expr":
        """A vector of constants."""
        return Expr(_NONE, _NONE, np.empty(0), const)

    @staticmethod
    def sum(parts: Sequence["Expr"]) -> "Expr":
        return Expr(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.cols for part in parts]),
            np.concatenate([part.coefs for part in parts]),
            np.add.reduce([part.const for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.const)

    def __add__(self, other: "Expr | Numbers") -> "Expr":
        if not isinstance(other, Expr):
            return Expr(self.rows, self.cols, self.coefs, self.const + other)
        rows, cols = np.concatenate((self.rows, other.rows)), np.concatenate((self.cols, other.cols))
        return Expr(rows, cols, np.concatenate((self.coefs, other.coefs)), self.const + other.const)

    __radd__ = __add__

    def __mul__(self, factor: Numbers | Mask) -> "Expr":
        per_term = factor[self.rows] if isinstance(factor, np.ndarray) else factor
        return Expr(self.rows, self.cols, self.coefs * per_term, self.const * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Numbers) -> "Expr":
        return self * (1 / divisor)

    def __neg__(self) -> "Expr":
        return Expr(self.rows, self.cols, -self.coefs, -self.const)

    def __sub__(self, other: "Expr | Numbers") -> "Expr":
        return self + -other

    def __rsub__(self, other: Numbers) -> "Expr":
        return -self + other

    def __le__(self, other: "Expr | Numbers") -> "Constraint":
        return Constraint(self - other, -np.inf, 0.0)

    def __ge__(self, other: "Expr | Numbers") -> "Constraint":
        return Constraint(self - other, 0.0, np.inf)

    def equals(self, other: "Expr | Numbers") -> "Constraint":
        return Constraint(self - other, 0.0, 0.0)

    def __getitem__(self, entries: Index | Mask | slice) -> "Expr":
        """The chosen entries, none of them twice."""
        const = self.const[entries]
        moved = np.full(len(self), -1)
        moved[entries] = np.arange(len(const))
        rows = moved[self.rows]
        kept = rows >= 0
        return Expr(rows[kept], self.cols[kept], self.coefs[kept], const)

    def gathered(self, into: Index, length: int) -> "Expr":
        """A vector of `length` entries, where entry i of this one is added to entry `into[i]`."""
        const = np.bincount(into, self.const, length).astype(np.float64)
        return Expr(into[self.rows], self.cols, self.coefs, const)

    def total(self) -> "Expr":
        return self.gathered(np.zeros(len(self), dtype=np.intp), 1)

    def previous(self, first: float) -> "Expr":
        """Each entry's predecessor, with `first` before the first."""
        kept = self.rows < len(self) - 1
        return Expr(self.rows[kept] + 1, self.cols[kept], self.coefs[kept], np.append(first, self.const[:-1]))

    def repeated(self, entries: Index) -> "Expr":
        """As `picked`, but quicker, and only for plain variables."""
        return Expr(np.arange(len(entries)), self.cols[entries], self.coefs[entries], self.const[entries])

    def picked(self, entries: Index) -> "Expr":
        """The chosen entries, as often as they are named."""
        by_entry = self.rows.argsort(kind="stable")
        counts = np.bincount(self.rows, minlength=len(self))  # of the terms in each entry
        lengths = counts[entries]
        rows = np.repeat(np.arange(len(entries)), lengths)
        within = np.arange(len(rows)) - (np.cumsum(lengths) - lengths)[rows]
        terms = by_entry[(np.cumsum(counts) - counts)[entries][rows] + within]
        return Expr(rows, self.cols[terms], self.coefs[terms], self.const[entries])

    def mixed(self, matrix: Array) -> "Expr":
        """The matrix product `matrix` @ this."""
        rows, entries = np.nonzero(matrix)
        return (self.picked(entries) * matrix[rows, entries]).gathered(rows, len(matrix))

    def value(self, solution: Array) -> Array:
        return self.const + np.bincount(self.rows, self.coefs * solution[self.cols], len(self))


@dataclass(frozen=True, slots=True)
class Constraint:
    """`low` ≤ `expr` ≤ `high`, in every entry."""

    expr: Expr
    low: float
    high: float
