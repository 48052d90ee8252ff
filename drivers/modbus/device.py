"""A device whose protocol is Modbus, and the unit ids that it answers to."""

from collections.abc import Mapping

from drivers.modbus.address import Address
from drivers.modbus.codec import RegisterRange
from drivers.modbus.layout import Layout
from drivers.modbus.profile import ModbusProfile
from drivers.transport import Device

ModbusDevice = Device[ModbusProfile, Address]


def unit_of(device: ModbusDevice) -> int:
    """Its main unit id: the one in its address, or else its profile's."""
    return device.profile.file.modbus.unit if device.address.unit is None else device.address.unit


def layout_of(device: ModbusDevice, models: Mapping[int, RegisterRange]) -> Layout:
    """Where its points are, given the SunSpec models that were found on it."""
    return Layout(device.profile.file, device.profile.with_defaults(device.options), unit_of(device), models)


def spans_by_unit(device: ModbusDevice) -> dict[int, set[RegisterRange]]:
    """Every unit id that it answers to, with the fixed registers that it has there."""
    layout = layout_of(device, {})
    spans: dict[int, set[RegisterRange]] = {unit_of(device): set()}
    for _, register in layout.named(layout.registers):
        spans.setdefault(register.span.unit, set()).add(register.span)
    return spans


def unit_option(device: ModbusDevice, unit: int) -> str | None:
    """The option that gives this unit id, in a profile with a second unit."""
    options = device.profile.with_defaults(device.options)
    keys = (point.unit for point in device.profile.file.points.values() if isinstance(point.unit, str))
    return next((key for key in keys if options[key] == unit), None)
