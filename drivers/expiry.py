"""Commands end unless they are renewed, so that a stalled control loop leaves no device under its last one."""

import math

import structlog

from drivers.signals import Command, Timer

log = structlog.get_logger()

_LIFETIME_S = 30.0
_LIFETIME_PERIODS = 5


def command_lifetime_s(period_s: float) -> float:
    """How long a command lasts, where the control loop renews it every `period_s`."""
    return max(_LIFETIME_S, _LIFETIME_PERIODS * period_s)


class ExpiringCommand:
    """The command that one device should be following. Its transport calls `expire` by `expires_s`."""

    def __init__(self, device_id: str, timer: Timer, lifetime_s: float) -> None:
        self.command: Command | None = None
        self.expires_s = math.inf
        self.is_inherited = False
        """Whether the device is still under an unknown command of an earlier run."""
        self._device_id = device_id
        self._timer = timer
        self._lifetime_s = lifetime_s

    def set(self, command: Command | None) -> bool:
        """Set or renew the command, and say whether the device must be told."""
        self.expires_s = math.inf if command is None else self._timer.monotonic() + self._lifetime_s
        if command == self.command and not self.is_inherited:
            return False
        self.command = command
        self.is_inherited = False
        return True

    def inherit(self) -> None:
        """An earlier run left the device held, perhaps during an order. Leave it so for a lifetime, or until `set`."""
        self.expires_s = self._timer.monotonic() + self._lifetime_s
        self.is_inherited = True

    def expire(self, now_s: float) -> None:
        """Drop the command if its time is up. The device must then be released."""
        if now_s >= self.expires_s:
            log.warning("command_expired", device=self._device_id, after_s=self._lifetime_s)
            self.set(None)
