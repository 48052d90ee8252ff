"""A chain of SunSpec models, laid out from the standard's own definitions."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

from simulators.devices.modbus.registers.points import S16, S32, U16, U32, U64, Layout, Point, text_words
from simulators.devices.modbus.registers.register_map import VENDOR, RegisterMap

_BASE = 40000
_COMMON = 1
_HEADER_SIZE = 2  # a model's ID and L, which its length L leaves out
_ACC32_LARGEST = 0xFFFF_FFFF
_END = (0xFFFF, 0)
_TYPES = {  # each with the value that means "not implemented"
    "int16": (S16, -0x8000),
    "sunssf": (S16, -0x8000),
    "pad": (S16, -0x8000),
    "int32": (S32, -0x8000_0000),
    "uint16": (U16, 0xFFFF),
    "enum16": (U16, 0xFFFF),
    "bitfield16": (U16, 0xFFFF),
    "uint32": (U32, 0xFFFF_FFFF),
    "bitfield32": (U32, 0xFFFF_FFFF),
    "uint64": (U64, 0xFFFF_FFFF_FFFF_FFFF),
    "acc32": (Layout("I", not_available=0), 0),
}

Models = Mapping[int, Mapping[str, float]]
"""Each model's fixed values and scale factors, by its number."""


class _Definition(NamedTuple):
    name: str
    type: str
    size: int
    scaled_by: str | None


class SunSpecMap(RegisterMap):
    """A device with SunSpec models. Every point reads as not implemented until it is given a value."""

    def _chain_models(self, product: str, models: Models) -> None:
        """Place the common model, and then `models`."""
        self._points: dict[tuple[int, str], Point] = {}
        texts = {"Mn": VENDOR, "Md": product, "Vr": "1", "SN": self._device_id}
        words = [*text_words("SunS", 2)]
        for model, fixed in {_COMMON: {}, **models}.items():
            definitions = _definitions(model)
            values = {"ID": model, "L": sum(point.size for point in definitions) - _HEADER_SIZE, **fixed}
            for name, type_name, size, scaled_by in definitions:
                if type_name == "string":
                    words += text_words(texts.get(name, ""), size)
                    continue
                layout, not_implemented = _TYPES[type_name]
                scale = 10.0 ** values.get(scaled_by or "", 0)
                self._points[model, name] = Point(_BASE + len(words), layout, scale)
                words += layout.encode(values[name] / scale if name in values else not_implemented)
        words += _END
        self._store(_BASE, words)

    def _accumulator(self, point: Point, measure: Callable[[], float]) -> None:
        """At 0 it would mean "not implemented", so it counts from 1."""
        self._counter(point, lambda: measure() % _ACC32_LARGEST, first=1)


def scale_factor(largest: float) -> int:
    """The finest one, down to hundredths, at which `largest` fits a signed 16-bit point."""
    exponent = -2
    while largest > 0x7FFF * 10.0**exponent:
        exponent += 1
    return exponent


@cache
def _definitions(model: int) -> Sequence[_Definition]:
    document = files("sunspec2").joinpath(f"models/json/model_{model}.json").read_text(encoding="utf-8")
    return tuple(_flatten(json.loads(document)["group"]))


def _flatten(group: Mapping[str, Any]) -> Iterator[_Definition]:
    for point in group["points"]:
        yield _Definition(point["name"], point["type"], point["size"], point.get("sf"))
    for inner in group.get("groups", ()):
        yield from _flatten(inner)
