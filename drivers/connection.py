"""One Modbus TCP connection. Nothing else in the package touches pymodbus."""

from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass
from typing import Self

from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import (
    ReadCoilsRequest,
    ReadDiscreteInputsRequest,
    WriteMultipleCoilsRequest,
    WriteSingleCoilRequest,
)
from pymodbus.pdu.mei_message import ReadDeviceInformationRequest, ReadDeviceInformationResponse
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from drivers.address import Endpoint, Framing, SerialPort
from drivers.codec import Span, Words
from drivers.failures import DeviceError, RefusedError, UnreachableError

TIMEOUT_S = 1.0
_GATEWAY_EXCEPTIONS = (10, 11)
_READS = {
    "holding": ReadHoldingRegistersRequest,
    "input": ReadInputRegistersRequest,
    "coil": ReadCoilsRequest,
    "discrete": ReadDiscreteInputsRequest,
}

Read = Callable[[Span], Awaitable[Sequence[int]]]


@dataclass(frozen=True, slots=True)
class Pace:
    timeout_s: float = 1.0
    pause_s: float = 0.0
    connect_delay_s: float = 0.0

    @classmethod
    def slowest(cls, paces: Iterable["Pace"]) -> "Pace":
        return cls(*map(max, zip(*map(astuple, paces), strict=True)))


class Connection:
    """Never retries or reconnects by itself: the link must know when a device may have restarted."""

    def __init__(
        self, endpoint: Endpoint | SerialPort, framing: Framing = "tcp", paces: Mapping[int, Pace] | None = None
    ) -> None:
        self.endpoint = endpoint
        self.unanswered = 0
        """Requests in a row that met silence."""
        self._client: AsyncModbusTcpClient | None = None

    @property
    def is_open(self) -> bool:
        return self._client is not None and self._client.connected

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def open(self) -> None:
        assert isinstance(self.endpoint, Endpoint)
        self.close()
        self._client = AsyncModbusTcpClient(
            self.endpoint.host, port=self.endpoint.port, timeout=TIMEOUT_S, retries=0, reconnect_delay=0
        )
        # pymodbus would hang up on a few dead units in a row, and so on their live neighbours too.
        self._client.set_max_no_responses(1 << 30)
        self.unanswered = 0
        try:
            connected = await self._client.connect()
        except UnicodeError:  # what the resolver makes of a malformed host name
            connected = False
        if not connected:
            raise UnreachableError(
                f"cannot connect to {self.endpoint}; check the address, and that Modbus TCP is switched on"
            )

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def read(self, span: Span) -> Sequence[int]:
        request = _READS[span.table](address=span.address, count=span.count, dev_id=span.unit)
        reply = await self._ask(request)
        if reply.isError():
            raise RefusedError(f"a read of {span.table} register {span.address}", reply.exception_code)
        if span.table in ("coil", "discrete"):
            return [int(bit) for bit in reply.bits[: span.count]]
        if len(reply.registers) != span.count:
            raise DeviceError(f"sent {len(reply.registers)} registers from {span.address}, not {span.count}")
        return reply.registers

    async def write(self, span: Span, words: Words, function: int) -> None:
        request = WriteSingleRegisterRequest if function == 6 else WriteMultipleRegistersRequest
        if span.table == "coil":
            coils = WriteSingleCoilRequest if len(words) == 1 else WriteMultipleCoilsRequest
            reply = await self._ask(coils(address=span.address, bits=[bool(w) for w in words], dev_id=span.unit))
        else:
            reply = await self._ask(request(address=span.address, registers=list(words), dev_id=span.unit))
        if reply.isError():
            raise RefusedError(f"a write to register {span.address}", reply.exception_code)

    async def vendor_name(self, unit: int) -> bytes | None:
        """From Read Device Identification, which most devices do not offer."""
        try:
            reply = await self._ask(ReadDeviceInformationRequest(dev_id=unit))
        except UnreachableError:
            return None
        return reply.information.get(0) if isinstance(reply, ReadDeviceInformationResponse) else None

    async def _ask(self, request: ModbusPDU) -> ModbusPDU:
        try:
            if self._client is None:
                raise UnreachableError(f"not connected to {self.endpoint}")
            reply: ModbusPDU = await self._client.execute(False, request)
        except ModbusException:
            if not self.is_open:
                raise UnreachableError(f"{self.endpoint} closed the connection") from None
            self.unanswered += 1
            raise self._silence(request.dev_id) from None
        self.unanswered = 0
        if reply.isError() and reply.exception_code in _GATEWAY_EXCEPTIONS:
            raise self._silence(request.dev_id)
        return reply

    def _silence(self, unit: int) -> UnreachableError:
        return UnreachableError(f"no answer from unit {unit} at {self.endpoint}; check the unit id and wiring")
