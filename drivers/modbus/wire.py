"""Bytes to and from a socket. drivers/modbus/serial_wire.py does the same for a serial port."""

import asyncio
import socket
from collections.abc import Callable
from typing import Protocol, cast

from drivers.common.endpoint import Endpoint
from drivers.failures import UnreachableError


class Wire(Protocol):
    """An open byte stream. It reports what arrives, and its loss, to the callbacks that it was made with."""

    is_local: bool
    """Whether the other end is a program on this machine."""

    def send(self, data: bytes) -> None: ...

    def close(self) -> None:
        """Nothing is reported after this."""


class SocketWire(asyncio.Protocol):
    """A wire over a TCP connection."""

    def __init__(self, endpoint: Endpoint, on_data: Callable[[bytes], None], on_loss: Callable[[str], None]) -> None:
        self.is_local = endpoint.is_loopback
        self._endpoint = endpoint
        self._on_data = on_data
        self._on_loss = on_loss
        self._transport: asyncio.Transport | None = None

    async def connect(self, timeout_s: float) -> None:
        host, port = self._endpoint.host, self._endpoint.port
        try:
            async with asyncio.timeout(timeout_s):
                await asyncio.get_running_loop().create_connection(lambda: self, host, port)
        except (socket.gaierror, ValueError):  # the latter is what the resolver makes of a malformed name
            raise UnreachableError(f'cannot connect to {self._endpoint}; check the host name "{host}"') from None
        except OSError:
            advice = "check the address, that Modbus TCP is switched on, and that no other client holds the connection"
            raise UnreachableError(f"cannot connect to {self._endpoint}; {advice}") from None

    def send(self, data: bytes) -> None:
        if self._transport is not None:
            self._transport.write(data)

    def close(self) -> None:
        transport, self._transport = self._transport, None
        if transport is not None:
            transport.abort()  # close() would wait for a peer that may never read again

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self._on_data(data)

    def connection_lost(self, exc: Exception | None) -> None:
        if self._transport is not None:
            self._on_loss(f"{self._endpoint} closed the connection")
