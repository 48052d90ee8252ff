"""One Modbus connection, as the drivers see it: words in and out."""

from collections.abc import Sequence
from typing import Self

from drivers.failures import DeviceError
from drivers.modbus import pdu
from drivers.modbus.address import SerialPort
from drivers.modbus.codec import RegisterRange, Words
from drivers.modbus.exchange import Exchange
from drivers.modbus.refusal import RefusedError

_NAMES = {"holding": "holding register", "input": "input register", "coil": "coil", "discrete": "discrete input"}


class Connection(Exchange):
    """Reads and writes registers, with coils and discrete inputs as words of 0 or 1. `connection_for` makes one."""

    async def __aenter__(self) -> Self:
        await self.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    async def read(self, span: RegisterRange) -> Sequence[int]:
        request = pdu.read_request(span)
        reply = await self._reply_to(request)
        if reply[0] & pdu.EXCEPTION:
            raise RefusedError(f"a read of {_NAMES[span.table]} {span.address}", reply[1])
        if len(reply) != request.reply_size or not reply.startswith(request.reply_prefix):
            sizes = f"{len(reply) - 2} bytes from {_NAMES[span.table]} {span.address}, not {request.reply_size - 2}"
            raise DeviceError(f"sent {sizes}; check the profile and unit id")
        return pdu.words_of(reply, span)

    async def write(self, span: RegisterRange, words: Words, function: int) -> None:
        reply = await self._reply_to(pdu.write_request(span, words, function))
        if reply[0] & pdu.EXCEPTION:
            raise RefusedError(f"a write to {'coil' if span.table == 'coil' else 'register'} {span.address}", reply[1])

    async def vendor_name(self, unit: int) -> bytes | None:
        """From Read Device Identification, which most devices do not offer. A real serial bus is never asked."""
        if isinstance(self.endpoint, SerialPort) and not self.is_local:
            return None
        try:
            return pdu.vendor_of(await self._reply_to(pdu.identity_request(unit)))
        except DeviceError:
            return None

    async def _reply_to(self, request: pdu.Request) -> bytes:
        reply = await self.ask(request)
        if reply[0] & ~pdu.EXCEPTION != request.pdu[0]:
            raise DeviceError(f"answered function {request.pdu[0]} with {reply[0]}; check the address and gateway")
        return reply
