"""How values lie in registers."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass

# Added to an address, these keep a device's other tables apart from its holding registers.
INPUT, COIL, DISCRETE = 0x1_0000, 0x2_0000, 0x3_0000


class Layout:
    """How a number lies in registers. `code` is a format character of `struct`."""

    def __init__(self, code: str, *, low_first: bool = False, not_available: float | None = None) -> None:
        self._value = struct.Struct(f">{code}")
        self.size = self._value.size // 2
        self._words = struct.Struct(f">{self.size}H")
        self._order = -1 if low_first else 1
        self._is_float = code in "fd"
        values = 1 << 16 * self.size
        self._lowest = -values // 2 if code.islower() else 0
        self._highest = self._lowest + values - 1
        if not_available is None:  # by custom NaN, the lowest signed integer, or the highest unsigned one
            not_available = math.nan if self._is_float else self._lowest or self._highest
        self.not_available = self.encode(not_available)

    def encode(self, value: float) -> tuple[int, ...]:
        """An integer that does not fit saturates."""
        if not self._is_float:
            value = min(max(round(value), self._lowest), self._highest)
        return self._words.unpack(self._value.pack(value))[:: self._order]

    def decode(self, words: Sequence[int]) -> float:
        return float(self._value.unpack(self._words.pack(*words[:: self._order]))[0])


U16, S16, U32, S32, U64, F32, F64 = map(Layout, "HhIiQfd")


@dataclass(frozen=True, slots=True)
class Point:
    """A value at a register address."""

    address: int
    layout: Layout
    scale: float = 1.0
    """The value of one count."""


def text_words(text: str, count: int) -> tuple[int, ...]:
    """Text in `count` registers, padded with NULs or cut short."""
    content = text.encode("ascii", errors="replace")[: 2 * count]
    return struct.unpack(f">{count}H", content.ljust(2 * count, b"\0"))
