"""Answers Modbus requests from a register map, whatever line they came by.

pymodbus's server is not used: it cannot keep silent, answer late or hang up for one unit alone. And
so the drivers' pymodbus client meets an implementation other than its own.
"""

import struct
from dataclasses import dataclass

from pymodbus.constants import ExcCodes

from simulators.devices.modbus.registers.points import COIL, DISCRETE, INPUT
from simulators.devices.modbus.registers.register_map import (
    READ_COILS,
    READ_DISCRETE,
    READ_INPUT,
    VENDOR,
    WRITE_COIL,
    WRITE_COILS,
    WRITE_ONE,
    ModbusRefusalError,
    RegisterMap,
)

IDENTIFY = 43
_DEVICE_IDENTIFICATION = 14
_IDENTITY = (VENDOR.encode(), b"gridkeel", b"1")
_BASIC_LEVEL, _ONE_OBJECT = 0x81, 4
_MAX_BITS, _MAX_WRITTEN = 2000, 123
_COIL_STATES = {0xFF00: 1, 0x0000: 0}


@dataclass(slots=True)
class Trouble:
    """What is wrong with a device's link at present. All of its units share it."""

    is_silent: bool = False
    hangs_up: bool = False
    delay_s: float = 0.0
    exception: int | None = None


@dataclass(frozen=True, slots=True)
class Unit:
    device_id: str
    number: int
    registers: RegisterMap
    trouble: Trouble

    def answer(self, request: bytes) -> bytes:
        """From the function code on, both ways."""
        function = request[0]
        if self.trouble.exception:
            return refusal(function, self.trouble.exception)
        try:
            if function == IDENTIFY:
                return _identity(request)
            if function not in self.registers.functions:
                raise ModbusRefusalError(ExcCodes.ILLEGAL_FUNCTION)
            return _read(self.registers, request) if function <= READ_INPUT else _write(self.registers, request)
        except ModbusRefusalError as error:
            return refusal(function, error.code)
        except struct.error:  # too short or too long for its function
            return refusal(function, ExcCodes.ILLEGAL_VALUE)


def refusal(function: int, code: int) -> bytes:
    return bytes((function | 0x80, code))


def _require(is_valid: bool, code: ExcCodes = ExcCodes.ILLEGAL_VALUE) -> None:
    if not is_valid:
        raise ModbusRefusalError(code)


def _read(registers: RegisterMap, request: bytes) -> bytes:
    function, address, count = struct.unpack(">BHH", request)
    is_bits = function in (READ_COILS, READ_DISCRETE)
    _require(0 < count <= (_MAX_BITS if is_bits else registers.max_registers))
    _require(address + count <= 0x1_0000, ExcCodes.ILLEGAL_ADDRESS)
    if is_bits:
        bits = registers.read(address + (COIL if function == READ_COILS else DISCRETE), count)
        content = sum(bit << place for place, bit in enumerate(bits)).to_bytes((count + 7) // 8, "little")
    else:
        table = INPUT if function == READ_INPUT and registers.has_input_table else 0
        content = struct.pack(f">{count}H", *registers.read(address + table, count))
    return bytes((function, len(content))) + content


def _write(registers: RegisterMap, request: bytes) -> bytes:
    if request[0] in (WRITE_ONE, WRITE_COIL):
        function, address, value = struct.unpack(">BHH", request)
        if function == WRITE_ONE:
            registers.write(address, [value])
        else:
            _require(value in _COIL_STATES)
            registers.write(COIL + address, [_COIL_STATES[value]])
        return request
    (function, address, count, size), content = struct.unpack(">BHHB", request[:6]), request[6:]
    _require(count > 0 and size == len(content))
    if function == WRITE_COILS:
        _require(size == (count + 7) // 8)
        registers.write(COIL + address, [content[place // 8] >> place % 8 & 1 for place in range(count)])
    else:
        _require(count <= min(registers.max_registers, _MAX_WRITTEN))
        registers.write(address, struct.unpack(f">{count}H", content))
    return request[:5]


def _identity(request: bytes) -> bytes:
    _, interface, level, first = struct.unpack("4B", request)
    _require(interface == _DEVICE_IDENTIFICATION, ExcCodes.ILLEGAL_FUNCTION)
    _require(1 <= level <= _ONE_OBJECT)
    if first >= len(_IDENTITY):
        _require(level != _ONE_OBJECT, ExcCodes.ILLEGAL_ADDRESS)
        first = 0
    numbers = [first] if level == _ONE_OBJECT else range(first, len(_IDENTITY))
    objects = b"".join(bytes((number, len(_IDENTITY[number]))) + _IDENTITY[number] for number in numbers)
    return request[:3] + bytes((_BASIC_LEVEL, 0, 0, len(numbers))) + objects
