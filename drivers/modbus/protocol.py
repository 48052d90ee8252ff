"""Modbus as the registry sees it. What needs pymodbus is imported only when it is called for."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from drivers.common.errors import InputError
from drivers.common.tomlfile import validate_toml
from drivers.findings import Clash, Finding
from drivers.modbus.address import Address
from drivers.modbus.crosscheck import problems
from drivers.modbus.device import ModbusDevice, unit_of
from drivers.modbus.profile import ModbusProfile
from drivers.modbus.schema import ProfileFile
from drivers.protocol import DeviceProtocol
from drivers.signals import Timer
from drivers.transport import Transport, TransportContext


class ModbusProtocol(DeviceProtocol[ModbusProfile, Address]):
    """Modbus TCP, RTU on a serial port, and RTU over TCP, with one link for each connection."""

    def parse_address(self, url: str) -> Address:
        return Address.parse(url)

    def build_profile(self, path: Path, data: Mapping[str, Any], is_shipped: bool) -> ModbusProfile:
        file = validate_toml(path, data, ProfileFile)
        if problem := next(problems(file), None):
            raise InputError(f"{path}: {problem}")
        return ModbusProfile(path.stem, file, is_shipped)

    def transports(self, devices: Sequence[ModbusDevice], context: TransportContext) -> Iterable[Transport]:
        from drivers.modbus.bus import by_bus
        from drivers.modbus.link import Link

        return [Link(bus, context) for bus in by_bus(devices)]

    async def probe(
        self, devices: Sequence[ModbusDevice], wanted: Collection[str], timer: Timer, meter_kw: Mapping[str, float]
    ) -> dict[str, Finding]:
        from drivers.modbus.probe import probe

        return await probe(devices, wanted, timer, meter_kw)

    def clashes(self, devices: Sequence[ModbusDevice]) -> Iterable[Clash]:
        from drivers.modbus.clashes import clashes

        return clashes(devices)

    def enclosure_of(self, device: ModbusDevice) -> Hashable:
        return device.address.endpoint, unit_of(device)


PROTOCOL = ModbusProtocol()
