"""Turns register words into values, and back."""

import math
import struct
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Literal

TableName = Literal["holding", "input", "coil", "discrete"]
TypeName = Literal["int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "string"]
Words = tuple[int, ...]
Value = float | str | None
"""None where the device has no value to give."""

_NUMBERS = {
    "int16": struct.Struct(">h"),
    "uint16": struct.Struct(">H"),
    "int32": struct.Struct(">i"),
    "uint32": struct.Struct(">I"),
    "int64": struct.Struct(">q"),
    "uint64": struct.Struct(">Q"),
    "float32": struct.Struct(">f"),
    "float64": struct.Struct(">d"),
}


def words_in(number_type: TypeName) -> int:
    return _NUMBERS[number_type].size // 2


@dataclass(frozen=True, slots=True)
class Codec:
    """How one value is laid out: value = raw × scale × 10^exponent."""

    type: TypeName
    size: int
    """In registers."""
    scale: float = 1.0
    low_word_first: bool = False
    swap_bytes: bool = False
    not_available: frozenset[int] = frozenset()
    """Bit patterns, read as one unsigned number."""

    def decode(self, words: Sequence[int], exponent: int = 0) -> Value:
        data = struct.pack(self._layout, *(words[::-1] if self.low_word_first else words))
        if int.from_bytes(data) in self.not_available:
            return None
        if self.type == "string":
            return data.partition(b"\0")[0].decode("ascii", errors="replace").strip() or None
        value: float = _NUMBERS[self.type].unpack(data)[0] * self.scale * 10.0**exponent
        # Decimal scales are inexact in binary, and 100.0 % must not come out above 1. Adding 0 clears -0.
        return round(value, 9) + 0.0 if math.isfinite(value) else None

    def encode(self, value: float, exponent: int = 0) -> Words:
        """Raises ValueError where the value does not fit, or would read as not available."""
        raw = value / (self.scale * 10.0**exponent) + 0.0
        if not math.isfinite(raw):
            raise ValueError(f"{value} is not a finite number")
        try:
            data = _NUMBERS[self.type].pack(raw if self.type.startswith("float") else round(raw))
        except (struct.error, OverflowError):
            raise ValueError(f"{value:g} does not fit its {self.type} register") from None
        if int.from_bytes(data) in self.not_available:
            raise ValueError(f"{value:g} would be sent as the code for not available")
        words = struct.unpack(self._layout, data)
        return words[::-1] if self.low_word_first else words

    @property
    def _layout(self) -> str:
        return f"<{self.size}H" if self.swap_bytes else f">{self.size}H"


@dataclass(frozen=True, slots=True)
class RegisterRange:
    """Consecutive registers: what one request reads or writes."""

    unit: int
    table: TableName
    address: int
    count: int

    @property
    def end(self) -> int:
        return self.address + self.count

    def shares_table(self, other: "RegisterRange") -> bool:
        return self.unit == other.unit and self.table == other.table

    def contains(self, other: "RegisterRange") -> bool:
        return self.shares_table(other) and self.address <= other.address and other.end <= self.end


Read = Callable[[RegisterRange], Awaitable[Sequence[int]]]


@dataclass(frozen=True, slots=True)
class Register:
    """Where one value of one device is found, and how to read it."""

    span: RegisterRange
    codec: Codec
    scale_factor: RegisterRange | None = None
    """The register that holds its power of ten, where the device chooses that."""


def exponent_of(word: int) -> int | None:
    """A SunSpec scale factor. The not-implemented code 0x8000 falls outside the valid range."""
    exponent = word - 0x10000 if word & 0x8000 else word
    return exponent if -10 <= exponent <= 10 else None
