"""Finds a device's SunSpec models, and the points in them."""

import json
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files

from drivers.common.tomlfile import suggest
from drivers.failures import DeviceError, UnreachableError
from drivers.modbus.codec import Codec, Read, Register, RegisterRange, TypeName
from drivers.modbus.refusal import RefusedError

_BASES = (40000, 0, 50000)
_MARKER = [0x5375, 0x6E53]  # "SunS"
_CHAIN_ENDS = (0xFFFF, 0)  # no model has id 0; it is what unused registers often read
_MAX_MODELS = 200
_TYPES: dict[str, tuple[TypeName, int | None]] = {
    "int16": ("int16", 0x8000),
    "int32": ("int32", 0x8000_0000),
    "int64": ("int64", 1 << 63),
    "uint16": ("uint16", 0xFFFF),
    "enum16": ("uint16", 0xFFFF),
    "bitfield16": ("uint16", 0xFFFF),
    "uint32": ("uint32", 0xFFFF_FFFF),
    "enum32": ("uint32", 0xFFFF_FFFF),
    "bitfield32": ("uint32", 0xFFFF_FFFF),
    "uint64": ("uint64", (1 << 64) - 1),
    "acc16": ("uint16", 0),
    "acc32": ("uint32", 0),
    "acc64": ("uint64", 0),
    "float32": ("float32", None),
    "string": ("string", None),
}
"""By SunSpec's name of a type: ours, and the code for "not implemented"."""


@dataclass(frozen=True, slots=True)
class Definition:
    """One point of a model. Offsets count from the model's id register."""

    model: int
    offset: int
    codec: Codec
    factor_offset: int | None


@cache
def definition(name: str) -> Definition:
    """The point that a name such as "701.W" stands for. Raises ValueError with advice for the user."""
    model, _, point_name = name.partition(".")
    # Only the data files of pysunspec2 are used, which keeps its code out of the daemon's memory.
    source = files("sunspec2") / "models" / "json" / f"model_{model}.json"
    if not (model.isdecimal() and len(model) <= 5 and source.is_file()):
        raise ValueError(f'"{name}" names no SunSpec model; write MODEL.POINT, such as "701.W"')
    offsets, points = {}, {}
    offset = 0
    for point in json.loads(source.read_bytes())["group"].get("points", []):
        offsets[point["name"]] = offset
        offset += point["size"]
        if point["type"] in _TYPES:
            points[point["name"]] = point
    if point_name not in points:
        raise ValueError(f'model {model} has no point "{point_name}"; {suggest(point_name, points)}')
    point = points[point_name]
    type_name, missing = _TYPES[point["type"]]
    factor = point.get("sf", 0)
    scale = 10.0**factor if isinstance(factor, int) else 1.0
    codec = Codec(type_name, point["size"], scale, not_available=frozenset([] if missing is None else [missing]))
    return Definition(int(model), offsets[point_name], codec, offsets.get(factor))


def locate(name: str, models: Mapping[int, RegisterRange], scale: float) -> Register | None:
    """None where the device lacks the model, or has an edition too short to hold the point."""
    point = definition(name)
    model = models.get(point.model)
    if model is None or max(point.offset + point.codec.size, (point.factor_offset or 0) + 1) > model.count:
        return None
    span = replace(model, address=model.address + point.offset, count=point.codec.size)
    factor = replace(model, address=model.address + point.factor_offset, count=1) if point.factor_offset else None
    return Register(span, replace(point.codec, scale=point.codec.scale * scale), factor)


class Discovery:
    """Walks one unit's chain of models."""

    def __init__(self, unit: int) -> None:
        self._unit = unit
        self._bases = deque(_BASES)

    async def walk(self, read: Read) -> dict[int, RegisterRange]:
        """Each model's registers, header included. Of a repeated model, the first counts."""
        address = await self._find_base(read) + len(_MARKER)
        models: dict[int, RegisterRange] = {}
        for _ in range(_MAX_MODELS):
            if address + 2 > 0x10000:
                break
            try:
                model, length = await read(self._span(address, 2))
            except RefusedError as error:
                if error.is_unmapped:  # a chain without its end marker
                    break
                raise
            if model in _CHAIN_ENDS or address + 2 + length > 0x10000:
                break
            models.setdefault(model, self._span(address, 2 + length))
            address += 2 + length
        return models

    async def _find_base(self, read: Read) -> int:
        for _ in _BASES:
            try:
                if list(await read(self._span(self._bases[0], 2))) == _MARKER:
                    return self._bases[0]
            except RefusedError:
                pass
            except UnreachableError:
                # Some devices meet a wrong address with silence. Leaving the next base to the next
                # attempt finds those too, while a dead unit costs its bus only one timeout.
                self._bases.rotate(-1)
                raise
            self._bases.rotate(-1)
        raise DeviceError("no SunSpec marker at register 40000, 0 or 50000; check the unit id and the profile")

    def _span(self, address: int, count: int) -> RegisterRange:
        return RegisterRange(self._unit, "holding", address, count)
