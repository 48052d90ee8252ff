"""A device's registers: which exist, which are measured, which may be written, and its watchdog."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import ClassVar, Literal, NamedTuple

from pymodbus.constants import ExcCodes

from simulators.devices.modbus.registers.points import Point
from simulators.physics.world import World

VENDOR = "Gridkeel simulator"

Sensing = Literal["live", "frozen", "not_available"]


class Function(IntEnum):
    """The Modbus function codes that a simulated device may answer."""

    READ_COILS, READ_DISCRETE, READ_HOLDING, READ_INPUT = 1, 2, 3, 4
    WRITE_COIL, WRITE_ONE, WRITE_COILS, WRITE_MANY = 5, 6, 15, 16
    IDENTIFY = 43


class ModbusRefusalError(Exception):
    """A request that the device answers with a Modbus exception."""

    def __init__(self, code: ExcCodes) -> None:
        self.code = code


def require(is_valid: bool, code: ExcCodes = ExcCodes.ILLEGAL_VALUE) -> None:
    """Refuse the request with this exception code, unless it is valid."""
    if not is_valid:
        raise ModbusRefusalError(code)


def require_address(is_valid: bool) -> None:
    require(is_valid, ExcCodes.ILLEGAL_ADDRESS)


class _Source(NamedTuple):
    first: int
    size: int
    words: Callable[[], Sequence[int]]
    not_available: Sequence[int] | None
    """None for what needs no sensor, and so never fails."""


class _Setting(NamedTuple):
    point: Point
    initial: float
    lowest: float
    highest: float


class RegisterMap(ABC):
    """One Modbus unit. A subclass places its points in `_lay_out`, and acts in `_written` and `_expired`."""

    kind: ClassVar[str]
    """The kind of profile that it stands for."""
    functions: ClassVar[frozenset[int]] = frozenset({Function.READ_HOLDING, Function.WRITE_ONE, Function.WRITE_MANY})
    default_unit: ClassVar[int] = 1
    has_input_table: ClassVar[bool] = False
    """Without one, function 4 reads the same registers as function 3."""
    max_registers: ClassVar[int] = 125
    max_connections: ClassVar[float] = math.inf

    def __init__(self, world: World, device_id: str) -> None:
        self._world = world
        self._device_id = device_id
        self.companions: Mapping[str, tuple[int, RegisterMap]] = {}
        """The device's other units, each with its id, by the option that sets that id."""
        self.flash_writes: Counter[int] = Counter()
        """By address."""
        self._words: dict[int, int] = {}
        self._sources: list[_Source] = []
        self._sensing: Sensing = "live"
        self._settings: dict[int, _Setting] = {}
        self._flash: set[Point] = set()
        self._setpoints: list[Point] = []
        """The settings that `reset_setpoint` puts back."""
        self._counters: dict[Point, Callable[[], float]] = {}
        self._counted_from: dict[Point, float] = {}
        self._expiry_s = math.inf
        self._lay_out()

    def read(self, address: int, count: int) -> list[int]:
        self._notice_expiry()
        end = address + count
        for first, size, source, not_available in self._sources:
            if first < end and address < first + size:
                if not_available is None or self._sensing == "live":
                    self._store(first, source())
                elif self._sensing == "not_available":
                    self._store(first, not_available)
        try:
            return [self._words[at] for at in range(address, end)]
        except KeyError:
            raise ModbusRefusalError(ExcCodes.ILLEGAL_ADDRESS) from None

    def write(self, address: int, words: Sequence[int]) -> None:
        """Takes all of a request or, raising ModbusRefusalError, none of it."""
        self._notice_expiry()
        values: dict[Point, float] = {}
        offset = 0
        while offset < len(words):
            require_address(address + offset in self._settings)
            point, _, lowest, highest = self._settings[address + offset]
            own = words[offset : offset + point.layout.size]
            require_address(len(own) == point.layout.size)
            values[point] = point.layout.decode(own) * point.scale
            require(lowest <= values[point] <= highest)
            offset += point.layout.size
        require(self._accepts(values))
        self._store(address, words)
        self.flash_writes.update(point.address for point in values if point in self._flash)
        self._written(list(values))

    def sense(self, sensing: Sensing) -> None:
        """From now on, measurements are true, stay as they are, or read as not available."""
        if self._sensing != "frozen":
            self._notice_expiry()
            for source in self._sources:
                self._store(source.first, source.words())
        self._sensing = sensing

    def reboot(self, *, resets_counters: bool) -> None:
        """Lose the watchdog and every setting that is not in flash."""
        self._expiry_s = math.inf
        for setting in self._settings.values():
            if setting.point not in self._flash:
                self._put(setting.point, setting.initial)
        if resets_counters:
            self._counted_from = {point: measure() for point, measure in self._counters.items()}
        self._started()

    def reset_setpoint(self) -> None:
        """As if another client had written the setpoint's power-on value."""
        self._notice_expiry()
        for point in self._setpoints:
            self._put(point, self._settings[point.address].initial)
        if self._setpoints:
            self._written(self._setpoints)

    @abstractmethod
    def _lay_out(self) -> None:
        """Place the device's fixed values, measurements and settings."""

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        """Whether values that are each within their bounds may be written."""
        return True

    def _written(self, points: list[Point]) -> None:  # noqa: B027 - optional for a subclass
        """Act on settings that have just been written."""

    def _started(self) -> None:
        """Do what the device does at power-on."""
        self._world.command(self._device_id, None)

    def _expired(self) -> None:  # noqa: B027 - optional for a subclass
        """Show in the registers that the watchdog has run out.

        This may be called long afterwards. The physics was told the instant, and has fallen back on time.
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

    def _option(self, name: str, default: int, lowest: int, highest: int) -> int:
        """A whole number under the device's `options`. Raises InputError."""
        site = self._world.site
        value = site.devices[self._device_id].options.get(name, default)
        if type(value) is not int or not lowest <= value <= highest:
            problem = f"should be a whole number from {lowest} to {highest}, not {value!r:.60}"
            raise site.error(f"devices.{self._device_id}.options.{name}", problem)
        return value

    def _define(self, first: int, last: int, fill: int = 0) -> None:
        """Addresses that may be read although no point lies there."""
        self._words.update(dict.fromkeys(range(first, last + 1), fill))

    def _store(self, address: int, words: Sequence[int]) -> None:
        self._words.update(enumerate(words, address))

    def _put(self, point: Point, value: float) -> None:
        self._store(point.address, point.layout.encode(value / point.scale))

    def _get(self, point: Point) -> float:
        words = [self._words[point.address + offset] for offset in range(point.layout.size)]
        return point.layout.decode(words) * point.scale

    def _live(self, point: Point, measure: Callable[[], float], *, is_sensed: bool = True) -> None:
        """A point that is worked out whenever a read touches it."""
        first, layout, scale = point.address, point.layout, point.scale
        not_available = layout.not_available if is_sensed else None
        self._sources.append(_Source(first, layout.size, lambda: layout.encode(measure() / scale), not_available))

    def _live_words(self, address: int, count: int, source: Callable[[], Sequence[int]], missing: int = 0xFFFF) -> None:
        """Raw registers that are worked out together. Each reads as `missing` when not available."""
        self._sources.append(_Source(address, count, source, count * [missing]))

    def _counter(self, point: Point, measure: Callable[[], float], first: float = 0.0) -> None:
        """An energy counter, which a reboot may set back to `first`."""
        self._counters[point] = measure
        self._live(point, lambda: first + measure() - self._counted_from.get(point, 0.0))

    def _setting(
        self, point: Point, initial: float, lowest: float = -math.inf, highest: float = math.inf, *, flash: bool = False
    ) -> None:
        """A point that may be written, whole and within bounds."""
        self._settings[point.address] = _Setting(point, initial, lowest, highest)
        self._put(point, initial)
        if flash:
            self._flash.add(point)
