"""Where a profile's points are on one particular device."""

from collections.abc import Iterable, Mapping

from drivers.modbus import sunspec
from drivers.modbus.blocks import BlockReader
from drivers.modbus.codec import Codec, Read, Register, RegisterRange
from drivers.modbus.schema import Point, ProfileFile


class Layout:
    """Turns a profile's points into registers, given one device's options, unit id and SunSpec models."""

    def __init__(
        self, file: ProfileFile, options: Mapping[str, float], unit: int, models: Mapping[int, RegisterRange]
    ) -> None:
        self._file = file
        self._options = options
        self._unit = unit
        self._models = models
        self.registers = {name: self._locate(point) for name, point in file.points.items()}
        """Each point's candidates, best first. Empty where the device has none of its SunSpec models."""

    def named(self, names: Iterable[str]) -> list[tuple[str, Register]]:
        return [(name, register) for name in dict.fromkeys(names) for register in self.registers[name]]

    def reader(self, registers: Iterable[tuple[str, Register]]) -> BlockReader:
        return BlockReader(registers, self._file.modbus.max_read, self._file.modbus.max_gap)

    async def narrow(self, names: Iterable[str], read: Read) -> None:
        """Keep only the first candidate that has a value. A sleeping inverter has none, so all stay."""
        for name in names:
            if len(self.registers[name]) > 1:
                for register in self.registers[name]:
                    if (await self.reader([(name, register)]).read(read))[name] is not None:
                        self.registers[name] = [register]
                        break

    def _locate(self, point: Point) -> list[Register]:
        scale = self._options[point.scale] if isinstance(point.scale, str) else point.scale
        if point.address is None:
            found = (sunspec.locate(name, self._models, scale) for name in point.sunspec)
            return [register for register in found if register]
        unit = int(self._options[point.unit]) if isinstance(point.unit, str) else point.unit
        codec = Codec(
            point.type,
            point.size,
            scale,
            self._file.is_low_word_first(point),
            self._file.modbus.swap_bytes,
            frozenset(point.not_available),
        )
        channel = int(self._options[point.channel]) if point.channel else 1
        address = point.address + point.size * (channel - 1)
        return [Register(RegisterRange(self._unit if unit is None else unit, point.table, address, point.size), codec)]
