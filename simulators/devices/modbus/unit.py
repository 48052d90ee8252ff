"""Answers Modbus requests from a register map, whatever line they came by.

pymodbus's server is not used: it cannot keep silent, answer late or hang up for one unit alone. And
so the drivers' pymodbus client meets an implementation other than its own.
"""

import struct
from dataclasses import dataclass

from pymodbus.constants import ExcCodes

from simulators.devices.modbus.registers.points import COIL, DISCRETE, INPUT
from simulators.devices.modbus.registers.register_map import (
    VENDOR,
    Function,
    ModbusRefusalError,
    RegisterMap,
    require,
    require_address,
)

_DEVICE_IDENTIFICATION = 14
_IDENTITY = (VENDOR.encode(), b"gridkeel", b"1")
_BASIC_CONFORMITY = 0x81
_ONE_OBJECT = 4  # the read code that asks for a single object
_MAX_BITS, _MAX_WRITTEN = 2000, 123
_COIL_STATES = {0xFF00: 1, 0x0000: 0}


@dataclass(slots=True)
class LinkFaults:
    """What is wrong with a device's link at present. All of its units share it."""

    is_silent: bool = False
    hangs_up: bool = False
    delay_s: float = 0.0
    exception: int | None = None


@dataclass(frozen=True, slots=True)
class Unit:
    """A register map at its unit id."""

    device_id: str
    number: int
    registers: RegisterMap
    faults: LinkFaults

    def answer(self, request: bytes) -> bytes:
        """The reply to a request. Both start at the function code."""
        function = request[0]
        if self.faults.exception:
            return refusal(function, self.faults.exception)
        try:
            if function == Function.IDENTIFY:
                return _identity(request)
            require(function in self.registers.functions, ExcCodes.ILLEGAL_FUNCTION)
            handle = _read if function <= Function.READ_INPUT else _write
            return handle(self.registers, request)
        except ModbusRefusalError as error:
            return refusal(function, error.code)
        except struct.error:  # too short or too long for its function
            return refusal(function, ExcCodes.ILLEGAL_VALUE)


def refusal(function: int, code: int) -> bytes:
    """A Modbus exception reply."""
    return bytes((function | 0x80, code))


def _read(registers: RegisterMap, request: bytes) -> bytes:
    function, address, count = struct.unpack(">BHH", request)
    is_bits = function in (Function.READ_COILS, Function.READ_DISCRETE)
    require(0 < count <= (_MAX_BITS if is_bits else registers.max_registers))
    require_address(address + count <= 0x1_0000)
    if is_bits:
        bits = registers.read(address + (COIL if function == Function.READ_COILS else DISCRETE), count)
        content = sum(bit << place for place, bit in enumerate(bits)).to_bytes((count + 7) // 8, "little")
    else:
        table = INPUT if function == Function.READ_INPUT and registers.has_input_table else 0
        content = struct.pack(f">{count}H", *registers.read(address + table, count))
    return bytes((function, len(content))) + content


def _write(registers: RegisterMap, request: bytes) -> bytes:
    if request[0] in (Function.WRITE_ONE, Function.WRITE_COIL):
        function, address, value = struct.unpack(">BHH", request)
        if function == Function.WRITE_ONE:
            registers.write(address, [value])
        else:
            require(value in _COIL_STATES)
            registers.write(COIL + address, [_COIL_STATES[value]])
        return request
    function, address, count, size = struct.unpack(">BHHB", request[:6])
    content = request[6:]
    require(count > 0 and size == len(content))
    if function == Function.WRITE_COILS:
        require(size == (count + 7) // 8)
        registers.write(COIL + address, [content[place // 8] >> place % 8 & 1 for place in range(count)])
    else:
        require(count <= min(registers.max_registers, _MAX_WRITTEN))
        registers.write(address, struct.unpack(f">{count}H", content))
    return request[:5]


def _identity(request: bytes) -> bytes:
    _, interface, level, first = struct.unpack("4B", request)
    require(interface == _DEVICE_IDENTIFICATION, ExcCodes.ILLEGAL_FUNCTION)
    require(1 <= level <= _ONE_OBJECT)
    if first >= len(_IDENTITY):
        require_address(level != _ONE_OBJECT)
        first = 0
    numbers = [first] if level == _ONE_OBJECT else range(first, len(_IDENTITY))
    objects = b"".join(bytes((number, len(_IDENTITY[number]))) + _IDENTITY[number] for number in numbers)
    return request[:3] + bytes((_BASIC_CONFORMITY, 0, 0, len(numbers))) + objects
