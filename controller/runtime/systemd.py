"""Tells systemd how the daemon is doing, by the datagrams of sd_notify(3). Does nothing outside a unit."""

import os
import socket
from contextlib import suppress

from controller.domain.clock import Clock

_FEEDS_PER_TIMEOUT = 4


class SystemdNotifier:
    """Reports readiness and stopping, and feeds systemd's watchdog from the control loop."""

    def __init__(self, clock: Clock) -> None:
        """Takes systemd's variables out of the environment, so that no child process speaks for the daemon."""
        address = os.environ.pop("NOTIFY_SOCKET", "")
        timeout_us = os.environ.pop("WATCHDOG_USEC", "")
        is_watched = os.environ.pop("WATCHDOG_PID", str(os.getpid())) == str(os.getpid()) and timeout_us.isdecimal()
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._feed_s = int(timeout_us) / 1e6 / _FEEDS_PER_TIMEOUT if is_watched else None
        self._clock = clock
        self._is_ready = False
        self._due_s = 0.0

    def after_tick(self) -> None:
        """Ready means that the control loop turns. A missing broker or device is no reason for a restart."""
        if not self._is_ready:
            self._is_ready = self._send("READY=1")
        now_s = self._clock.monotonic()
        if self._feed_s is not None and now_s >= self._due_s and self._send("WATCHDOG=1"):
            self._due_s = now_s + self._feed_s

    def stopping(self) -> None:
        self._send("STOPPING=1")

    def _send(self, state: str) -> bool:
        """Never waits. What could not be sent is tried again at the next tick."""
        if self._address:
            with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
                return link.sendto(state.encode(), socket.MSG_DONTWAIT, self._address) > 0
        return False
