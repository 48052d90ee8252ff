"""Bytes to and from a serial port, on the event loop."""

import asyncio
import errno
import grp
import os
import termios
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import serial  # type: ignore[import-untyped]

from drivers.failures import UnreachableError
from drivers.modbus.address import SerialPort


class SerialWire:
    """A wire over a serial port, which it opens at once and locks. Raises UnreachableError with advice for the user."""

    def __init__(self, port: SerialPort, on_data: Callable[[bytes], None], on_loss: Callable[[str], None]) -> None:
        # Resolved at each opening, because an adapter that returns may get another number behind its symlink.
        path = os.path.realpath(port.path)
        self.is_local = is_pseudo_terminal(path)
        self._port = port
        self._on_data = on_data
        self._on_loss = on_loss
        parity = "N" if self.is_local else port.parity  # a pseudo-terminal has none, and refuses to be given one
        try:
            self._serial = serial.Serial(path, port.baud, 8, parity, port.stopbits, timeout=0, exclusive=True)
        except (OSError, termios.error, ValueError) as error:
            raise UnreachableError(f"cannot open {port}: {_why_not(port, error)}") from None
        self._descriptor: int = self._serial.fileno()
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._descriptor, self._read)

    def send(self, data: bytes) -> None:
        # A frame is far shorter than the port's buffer, so one that does not fit means that the port is stuck.
        with suppress(OSError):
            if os.write(self._descriptor, data) == len(data):
                return
        self._report_loss()

    def close(self) -> None:
        self._loop.remove_reader(self._descriptor)
        with suppress(OSError, termios.error):
            if not self.is_local:  # or the kernel would block for up to 30 s to drain a stuck adapter
                self._serial.reset_output_buffer()
        with suppress(OSError):
            self._serial.close()

    def _read(self) -> None:
        try:
            data = os.read(self._descriptor, 4096)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._on_data(data)
        else:
            self._report_loss()

    def _report_loss(self) -> None:
        self._on_loss(f"lost {self._port}; check that the adapter is plugged in, and that no other program reads it")


def is_pseudo_terminal(path: str) -> bool:
    return path.startswith("/dev/pts/")


def _why_not(port: SerialPort, error: Exception) -> str:
    code = getattr(error, "errno", None)
    if code in (errno.ENOENT, errno.ENODEV, errno.ENXIO, errno.EIO):
        return "there is no such port; plug the adapter in, or look up its name in /dev/serial/by-id/"
    if code in (errno.EACCES, errno.EPERM):
        return (
            f"permission denied; add the user to the port's group with `sudo usermod -aG {_group(port)} USER` "
            "and log in again, or allow the device in the service or container"
        )
    if code in (errno.EBUSY, errno.EAGAIN):
        return f"it is in use; stop the other program, which may be `gridkeel run` (`sudo fuser -v {port}` names it)"
    with suppress(OSError):
        if Path(port.path).is_char_device():
            return f"it does not take {port.settings}; check that it is a serial port, and its baud and parity"
    return "it is not a serial port; look up the adapter's name in /dev/serial/by-id/"


def _group(port: SerialPort) -> str:
    with suppress(OSError, KeyError):
        if group_id := Path(port.path).stat().st_gid:  # joining root's group is never the remedy
            return grp.getgrgid(group_id).gr_name
    return "dialout"
