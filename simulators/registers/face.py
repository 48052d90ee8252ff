"""A device's registers: which exist, which are measured, which may be written, and its watchdog."""

import math
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pymodbus.constants import ExcCodes

from simulators.world import World

VENDOR = "Gridkeel simulator"
READ_HOLDING, READ_INPUT, WRITE_ONE, WRITE_MANY = 3, 4, 6, 16


class RefusalError(Exception):
    """A request that the device answers with a Modbus exception."""

    def __init__(self, code: ExcCodes) -> None:
        self.code = code


class Layout:
    """How a number lies in registers, high word first. `code` is a format character of `struct`."""

    def __init__(self, code: str) -> None:
        self._value = struct.Struct(f">{code}")
        self.size = self._value.size // 2
        self._words = struct.Struct(f">{self.size}H")
        self._is_float = code in "fd"
        values = 1 << 16 * self.size
        self._lowest = -values // 2 if code.islower() else 0
        self._highest = self._lowest + values - 1

    def encode(self, value: float) -> tuple[int, ...]:
        """An integer that does not fit saturates."""
        if not self._is_float:
            value = min(max(round(value), self._lowest), self._highest)
        return self._words.unpack(self._value.pack(value))

    def decode(self, words: Sequence[int]) -> float:
        return float(self._value.unpack(self._words.pack(*words))[0])


U16, S16, U32, S32, U64, F32, F64 = map(Layout, "HhIiQfd")


@dataclass(frozen=True, slots=True)
class Point:
    address: int
    layout: Layout
    scale: float = 1.0
    """The value of one count."""


class Face:
    """One Modbus unit. A subclass lays out its map when built, and acts in `_written` and `_expired`."""

    kind: ClassVar[str]
    functions: ClassVar[frozenset[int]] = frozenset({READ_HOLDING, WRITE_ONE, WRITE_MANY})
    default_unit: ClassVar[int] = 1

    def __init__(self, world: World, device_id: str) -> None:
        self._world = world
        self._device_id = device_id
        self.spans: list[range] = []
        """The addresses that exist."""
        self._words: dict[int, int] = {}
        self._sources: list[tuple[int, int, Callable[[], Sequence[int]]]] = []
        self._settings: dict[int, tuple[Point, float, float]] = {}
        self._expiry_s = math.inf

    def read(self, address: int, count: int) -> list[int]:
        """The words at addresses that lie in `spans`."""
        self._notice_expiry()
        end = address + count
        for first, past, source in self._sources:
            if first < end and address < past:
                self._store(first, source())
        return [self._words[at] for at in range(address, end)]

    def write(self, address: int, words: Sequence[int]) -> None:
        """Takes all of a request or, raising RefusalError, none of it."""
        self._notice_expiry()
        points, offset = [], 0
        while offset < len(words):
            if address + offset not in self._settings:
                raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
            point, lowest, highest = self._settings[address + offset]
            own = words[offset : offset + point.layout.size]
            if len(own) < point.layout.size:
                raise RefusalError(ExcCodes.ILLEGAL_ADDRESS)
            if not lowest <= point.layout.decode(own) * point.scale <= highest:
                raise RefusalError(ExcCodes.ILLEGAL_VALUE)
            points.append(point)
            offset += point.layout.size
        self._store(address, words)
        self._written(points)

    def _written(self, points: list[Point]) -> None:
        """Act on settings that have just been written."""

    def _expired(self) -> None:
        """Show in the registers that the watchdog has run out.

        This may be called long after the fact. The physics, which was told the instant, did not wait.
        """

    def _notice_expiry(self) -> None:
        if self._expiry_s <= self._world.at_s:
            self._expiry_s = math.inf
            self._expired()

    def _start_watchdog(self, timeout_s: float) -> None:
        """A timeout of 0 stops it."""
        self._expiry_s = self._world.at_s + timeout_s if timeout_s else math.inf

    def _remaining_s(self) -> int:
        """Whole seconds on the watchdog; 0 when it is not running."""
        return 0 if self._expiry_s == math.inf else math.ceil(self._expiry_s - self._world.at_s)

    def _define(self, first: int, last: int, fill: int = 0) -> None:
        self.spans.append(range(first, last + 1))
        self._words.update(dict.fromkeys(self.spans[-1], fill))

    def _store(self, address: int, words: Sequence[int]) -> None:
        for at, word in enumerate(words, address):
            self._words[at] = word

    def _put(self, point: Point, value: float) -> None:
        self._store(point.address, point.layout.encode(value / point.scale))

    def _get(self, point: Point) -> float:
        words = [self._words[point.address + offset] for offset in range(point.layout.size)]
        return point.layout.decode(words) * point.scale

    def _live(self, point: Point, measure: Callable[[], float]) -> None:
        """A point that is measured whenever a read touches it."""
        encode, scale = point.layout.encode, point.scale
        self._live_words(point.address, point.layout.size, lambda: encode(measure() / scale))

    def _live_words(self, address: int, count: int, source: Callable[[], Sequence[int]]) -> None:
        self._sources.append((address, address + count, source))

    def _setting(self, point: Point, initial: float, lowest: float = -math.inf, highest: float = math.inf) -> None:
        """A point that may be written, whole and within bounds."""
        self._settings[point.address] = point, lowest, highest
        self._put(point, initial)


def text_words(text: str, count: int) -> tuple[int, ...]:
    """Text in `count` registers, padded with NULs or cut short."""
    content = text.encode("ascii", errors="replace")[: 2 * count]
    return struct.unpack(f">{count}H", content.ljust(2 * count, b"\0"))
