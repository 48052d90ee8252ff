"""The search for a device's unit id, where the site file has it wrong."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from drivers.failures import DeviceError, UnreachableError
from drivers.modbus.bus import connection_for
from drivers.modbus.device import ModbusDevice, spans_by_unit, unit_of, unit_option
from drivers.modbus.driver import Driver
from drivers.signals import Timer

_USUAL_UNITS = (1, 2, 3, 100, 126, 247, 255)
_USUAL_INVERTER_UNITS = (228, 242, 246)  # behind a Victron GX
_HIGHEST_RTU_UNIT = 247
_GUESS_TIMEOUT_S = 0.4


class UnitSearch:
    """Reads at a few usual unit ids of one bus, over a connection of its own. It leaves the site's units alone."""

    def __init__(self, bus: Sequence[ModbusDevice], timer: Timer) -> None:
        self._timer = timer
        self._ruled_out = {unit for device in bus for unit in spans_by_unit(device)}
        """The unit ids that the site uses, or that were found silent."""

    async def hint(self, device: ModbusDevice, silent_unit: int) -> str:
        """What to tell the user of a device that does not answer at `silent_unit`."""
        option = None
        if silent_unit != unit_of(device):
            option = unit_option(device, silent_unit)
            if option is None:
                return f"its profile also reads unit {silent_unit}, which does not answer"
        usual = int(device.profile.file.options[option].default) if option else device.profile.file.modbus.unit
        highest = 255 if device.address.framing == "tcp" else _HIGHEST_RTU_UNIT
        others = _USUAL_INVERTER_UNITS if option == "inverter_unit" else _USUAL_UNITS
        units = [unit for unit in dict.fromkeys((usual, *others)) if unit <= highest and unit not in self._ruled_out]
        if (found := await self._find(device, option, units)) is None:
            return _advice(device, units)
        where = f"set options = {{ {option} = {found} }}" if option else f'set modbus = "{_at(device, found).address}"'
        return f"wrong unit id? Unit {found} answers as {device.profile.name} would. If it is this device, {where}"

    async def _find(self, device: ModbusDevice, option: str | None, units: Sequence[int]) -> int | None:
        hasty = replace(device, address=replace(device.address, timeout_s=device.address.timeout_s or _GUESS_TIMEOUT_S))
        guesses = [replace(hasty, options={**device.options, option: u}) if option else _at(hasty, u) for u in units]
        if not guesses:
            return None
        connection = connection_for(guesses)
        try:
            for unit, guess in zip(units, guesses, strict=True):
                try:
                    if not connection.is_open:
                        await connection.open()
                    await Driver(guess, connection, self._timer, lifetime_s=0.0, dry_run=True).poll(connection.read)
                    return unit
                except UnreachableError:
                    self._ruled_out.add(unit)
                except DeviceError:
                    pass  # some other kind of device
        finally:
            connection.close()
        return None


def _at(device: ModbusDevice, unit: int) -> ModbusDevice:
    return replace(device, address=replace(device.address, unit=unit))


def _advice(device: ModbusDevice, tried: Collection[int]) -> str:
    others = f"unit {', '.join(map(str, tried))}" if tried else "the other usual unit ids"
    wiring = "that Modbus is switched on, and whether a gateway wants rtu+tcp://"
    if device.address.framing == "rtu":
        wiring = "the baud rate and parity, and that wires A and B are not swapped"
    return f"no such device at {others} either; check the unit id on the device, {wiring}"
