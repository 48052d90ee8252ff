"""Which devices share a wire, and the connection that suits them all."""

import os
from collections.abc import Sequence

from drivers.common.endpoint import Endpoint
from drivers.modbus.address import SerialPort
from drivers.modbus.connection import Connection, Pace
from drivers.modbus.driver import Device


def bus_of(device: Device) -> Endpoint | str:
    """Equal for devices that share a connection, however their addresses spell it."""
    place = device.address.endpoint
    if isinstance(place, SerialPort):
        return os.path.realpath(place.path)
    return Endpoint("127.0.0.1", place.port) if place.host == "localhost" else place


def by_bus(devices: Sequence[Device]) -> list[list[Device]]:
    """The devices, in one list for each connection."""
    buses: dict[Endpoint | str, list[Device]] = {}
    for device in devices:
        buses.setdefault(bus_of(device), []).append(device)
    return list(buses.values())


def unit_of(device: Device) -> int:
    return device.profile.unit if device.address.unit is None else device.address.unit


def connection_for(devices: Sequence[Device]) -> Connection:
    """For the devices of one bus. It is not open yet: `await open()` and `close()`, or use `async with`."""
    paces: dict[int, Pace] = {}
    for device in devices:
        pace, unit = pace_of(device), unit_of(device)
        paces[unit] = Pace.slowest([pace, paces.get(unit, pace)])
    address = devices[0].address
    return Connection(address.endpoint, address.framing, paces)


def bus_problem(devices: Sequence[Device]) -> tuple[str, str] | None:
    """A device whose address cannot work beside the others', and the message that says why."""
    for first, *others in by_bus(devices):
        for device in others:
            if problem := _clash(device, first):
                return device.id, problem
    for device in devices:
        if device.address.framing == "rtu" and unit_of(device) == 0:
            return device.id, "its profile's unit id 0 is the broadcast address in RTU; give the unit id in the address"
    return None


def _clash(device: Device, first: Device) -> str | None:
    place, other = device.address.endpoint, first.address.endpoint
    if isinstance(place, SerialPort) and isinstance(other, SerialPort) and place.settings != other.settings:
        alias = "" if place.path == other.path else f" (as {other})"
        return (
            f'uses {place} at {place.settings}, but "{first.id}" uses it{alias} at {other.settings}; '
            "set every device on one bus to the same baud, parity and stopbits"
        )
    if device.address.framing != first.address.framing:
        mine, theirs = ("rtu+tcp", "tcp") if device.address.framing == "rtu" else ("tcp", "rtu+tcp")
        return (
            f'reaches {place} by {mine}://, but "{first.id}" does by {theirs}://; '
            "a gateway's port speaks one of them, so use the same for both"
        )
    return None


def pace_of(device: Device) -> Pace:
    address, usual = device.address, device.profile.file.modbus
    return Pace(
        usual.timeout_s if address.timeout_s is None else address.timeout_s,
        usual.pause_s if address.pause_s is None else address.pause_s,
        usual.connect_delay_s if address.connect_delay_s is None else address.connect_delay_s,
    )
