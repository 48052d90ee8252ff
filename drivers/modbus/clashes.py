"""Finds devices that cannot share their bus: their line settings differ, or they have the same unit id."""

from collections.abc import Iterator, Sequence
from itertools import combinations

from drivers.findings import Clash
from drivers.modbus.address import SerialPort
from drivers.modbus.bus import by_bus
from drivers.modbus.codec import RegisterRange
from drivers.modbus.device import ModbusDevice, layout_of, spans_by_unit, unit_of, unit_option


def clashes(devices: Sequence[ModbusDevice]) -> Iterator[Clash]:
    """Those that prevent any reading come first."""
    if found := bus_problem(devices):
        yield Clash(*found, prevents_reading=True)
    for bus in by_bus(devices):
        spans = {device.id: spans_by_unit(device) for device in bus}
        for device in bus:
            if option := unit_option(device, unit_of(device)):
                problem = f"{unit_of(device)} is the unit id in its address too; give each of the two its own"
                yield Clash(device.id, problem, option)
        for first, second in combinations(bus, 2):
            for unit in sorted(spans[first.id].keys() & spans[second.id].keys()):
                # One module may serve several devices, such as a relay for each of two tanks.
                is_other_channel = first.profile == second.profile and spans[first.id][unit] != spans[second.id][unit]
                is_other_channel |= _use_other_channels(first, second, unit)
                if not is_other_channel and not _is_hybrid(first, second):
                    yield _unit_clash(first, second, unit)


def bus_problem(devices: Sequence[ModbusDevice]) -> tuple[str, str] | None:
    """The first device whose address cannot work on its bus, and the message that says why."""
    for first, *others in by_bus(devices):
        for device in others:
            if problem := _settings_problem(device, first):
                return device.id, problem
    for device in devices:
        if device.address.framing == "rtu" and unit_of(device) == 0:
            return device.id, "its profile's unit id 0 is the broadcast address in RTU; give the unit id in the address"
    return None


def _settings_problem(device: ModbusDevice, first: ModbusDevice) -> str | None:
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


def _unit_clash(first: ModbusDevice, second: ModbusDevice, unit: int) -> Clash:
    if unit == unit_of(first) == unit_of(second):
        return Clash(second.id, f"{first.id} has this address; change the port or the unit id")
    if unit == unit_of(second):
        first, second = second, first
    problem = f"{second.id} also uses unit {unit} at {second.address.endpoint}, as {first.id} does"
    return Clash(second.id, f"{problem}; give one of them another unit id", unit_option(second, unit))


def _use_other_channels(first: ModbusDevice, second: ModbusDevice, unit: int) -> bool:
    """Whether two profiles address channels of one module, and none of the same."""
    one, other = (_channel_spans(device, unit) for device in (first, second))
    return bool(one and other) and one.isdisjoint(other)


def _channel_spans(device: ModbusDevice, unit: int) -> set[RegisterRange]:
    layout, points = layout_of(device, {}), device.profile.file.points
    spans = (register.span for name, register in layout.named(layout.registers) if points[name].channel)
    return {span for span in spans if span.unit == unit}


def _is_hybrid(*pair: ModbusDevice) -> bool:
    """One inverter may hold PV, a battery and a meter."""
    kinds = {device.profile.kind for device in pair}
    if all(map(_is_sunspec, pair)) or kinds == {"pv", "battery"}:
        return len(kinds) == 2
    meters = [device for device in pair if device.profile.kind == "meter"]
    is_built_in = all(_is_sunspec(meter) or not meter.profile.is_shipped for meter in meters)
    return kinds in ({"meter", "pv"}, {"meter", "battery"}) and is_built_in


def _is_sunspec(device: ModbusDevice) -> bool:
    return device.profile.name.startswith("sunspec")
