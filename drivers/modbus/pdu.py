"""Modbus requests and replies, without their framing."""

import struct
from dataclasses import dataclass
from functools import lru_cache

from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU
from pymodbus.pdu import bit_message as bits
from pymodbus.pdu import register_message as registers
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse

from drivers.failures import DeviceError
from drivers.modbus.codec import RegisterRange, Words

EXCEPTION = 0x80
"""Added to the function code in a refusal."""
BIT_TABLES = ("coil", "discrete")
DECODER = DecodePDU(is_server=False)

_LONGEST_PDU = 253
_READS: dict[str, type[ModbusPDU]] = {
    "holding": registers.ReadHoldingRegistersRequest,
    "input": registers.ReadInputRegistersRequest,
    "coil": bits.ReadCoilsRequest,
    "discrete": bits.ReadDiscreteInputsRequest,
}


@dataclass(frozen=True, slots=True)
class Request:
    """One request to one unit, with what is known beforehand of its reply."""

    unit: int
    pdu: bytes
    reply_prefix: bytes
    """How its reply begins. In RTU this is all that tells two replies of one unit apart."""
    reply_size: int
    span: RegisterRange | None = None

    @property
    def is_read(self) -> bool:
        return self.pdu[0] <= 4

    def may_get(self, reply: bytes) -> bool:
        """Whether this could be its answer, or its refusal."""
        return reply.startswith(self.reply_prefix) or reply[0] == self.pdu[0] | EXCEPTION


@lru_cache(maxsize=4096)  # polls ask the same again and again
def read_request(span: RegisterRange) -> Request:
    pdu = _encode(_READS[span.table](address=span.address, count=span.count))
    size = (span.count + 7) // 8 if span.table in BIT_TABLES else 2 * span.count
    return Request(span.unit, pdu, bytes([pdu[0], size]), 2 + size, span)


def write_request(span: RegisterRange, words: Words, function: int) -> Request:
    """`function` chooses between 6 and 16 for registers. One coil is written with 5, and several with 15."""
    if span.table == "coil":
        coils = bits.WriteSingleCoilRequest if len(words) == 1 else bits.WriteMultipleCoilsRequest
        pdu = _encode(coils(address=span.address, bits=[bool(word) for word in words]))
    elif span.table == "holding":
        is_single = function == 6 and len(words) == 1
        kind = registers.WriteSingleRegisterRequest if is_single else registers.WriteMultipleRegistersRequest
        pdu = _encode(kind(address=span.address, registers=list(words)))
    else:
        raise DeviceError(f"the {span.table} table is read-only; correct the profile's point at {span.address}")
    return Request(span.unit, pdu, pdu[:3], 5, span)


def identity_request(unit: int) -> Request:
    pdu = _encode(ReadDeviceInformationRequest())
    return Request(unit, pdu, pdu[:2], _LONGEST_PDU)


def words_of(reply: bytes, span: RegisterRange) -> list[int]:
    """Not through pymodbus, whose decoder took a tenth of a poll's time."""
    if span.table in BIT_TABLES:
        return [reply[2 + index // 8] >> index % 8 & 1 for index in range(span.count)]
    return list(struct.unpack_from(f">{span.count}H", reply, 2))


def vendor_of(reply: bytes) -> bytes | None:
    try:
        identity = DECODER.decode(reply)
    except (ModbusException, KeyError):
        return None
    return identity.information.get(0) if isinstance(identity, ReadDeviceInformationResponse) else None


def _encode(request: ModbusPDU) -> bytes:
    try:
        return bytes([request.function_code]) + request.x_encode()
    except (ValueError, struct.error):
        raise DeviceError(f"Modbus cannot carry the request at address {request.address}; check the profile") from None
