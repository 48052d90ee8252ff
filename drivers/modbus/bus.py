"""Which devices share a wire, and the connection that suits them all."""

import os
from collections.abc import Sequence

from drivers.common.endpoint import Endpoint
from drivers.modbus.address import SerialPort
from drivers.modbus.connection import Connection
from drivers.modbus.device import ModbusDevice, unit_of
from drivers.modbus.exchange import Pace


def _bus_of(device: ModbusDevice) -> Endpoint | str:
    """Equal for devices that share a connection, however their addresses spell it."""
    place = device.address.endpoint
    if isinstance(place, SerialPort):
        return os.path.realpath(place.path)
    return Endpoint("127.0.0.1", place.port) if place.host == "localhost" else place


def by_bus(devices: Sequence[ModbusDevice]) -> list[list[ModbusDevice]]:
    """The devices, in one list for each connection."""
    buses: dict[Endpoint | str, list[ModbusDevice]] = {}
    for device in devices:
        buses.setdefault(_bus_of(device), []).append(device)
    return list(buses.values())


def connection_for(devices: Sequence[ModbusDevice]) -> Connection:
    """For the devices of one bus. It is not open yet: `await open()` and `close()`, or use `async with`."""
    paces: dict[int, Pace] = {}
    for device in devices:
        unit = unit_of(device)
        pace = pace_of(device)
        paces[unit] = Pace.slowest([pace, paces.get(unit, pace)])
    address = devices[0].address
    return Connection(address.endpoint, address.framing, paces)


def pace_of(device: ModbusDevice) -> Pace:
    """The times in its address, and its profile's where the address gives none."""
    address, usual = device.address, device.profile.file.modbus
    return Pace(
        usual.timeout_s if address.timeout_s is None else address.timeout_s,
        usual.pause_s if address.pause_s is None else address.pause_s,
        usual.connect_delay_s if address.connect_delay_s is None else address.connect_delay_s,
    )
