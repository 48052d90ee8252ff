"""Whether a device still holds what was written to it, and how often that may be written again."""

import math
from collections.abc import Mapping

import structlog

from drivers.modbus.codec import Value
from drivers.modbus.schema import ProfileFile
from drivers.modbus.writer import Write

log = structlog.get_logger()

CHECK_S = 5.0
_SETTLE_S = 2.0  # a device may show the old value for this long
_REASSERTIONS_PER_WINDOW = 3
_WINDOW_S = 900.0
# How long it must keep its values to count as obeying again. Other controllers tend to overwrite them each minute.
_PROOF_S = 120.0


class ReadBack:
    """Compares what a device shows with what was written, and decides when to write again and when to give up."""

    def __init__(self, device_id: str, file: ProfileFile) -> None:
        self._device_id = device_id
        self._file = file
        self._expected: dict[str, list[tuple[float, float | None]]] = {}
        """Each point's latest values, with when they were written. None is whatever it held before."""
        self._watchdogs: set[str] = set()
        """The points that hold the watchdog's timeout."""
        self._running_watchdogs: set[str] = set()
        self._reasserted_s: list[float] = []
        self._right_since_s = math.inf
        self._wrong_s: float | None = None
        """When it was last found wrong. None unless it counts as not obeying."""

    def is_obeying(self, now_s: float) -> bool:
        # A device that is no longer steered cannot prove itself, so in time it gets another chance.
        return self._wrong_s is None or (not self._expected and now_s >= self._wrong_s + _WINDOW_S)

    def forget(self) -> None:
        self._expected.clear()

    def expect(self, write: Write, now_s: float) -> None:
        if not isinstance(write.value, float):
            return
        if write.step.input == "watchdog_s":
            self._watchdogs.add(write.step.point)
        values = self._expected.setdefault(write.step.point, [(-math.inf, None)])
        if values[-1][1] != write.value:
            values.append((now_s, write.value))
        _drop_settled(values, now_s)

    def must_reassert(self, shown: Mapping[str, Value], now_s: float) -> bool:
        """Whether the device must be taken again, given what it shows for the written points."""
        wrong = {name: value for name, value in shown.items() if self._is_wrong(name, value, now_s)}
        if not wrong:
            self._right_since_s = min(self._right_since_s, now_s)
            if self._wrong_s is not None and now_s >= self._right_since_s + _PROOF_S:
                self._wrong_s = None
                log.info("device_obeying", device=self._device_id)
            return False
        self._right_since_s = math.inf
        recent_s = [at_s for at_s in self._reasserted_s if at_s > now_s - _WINDOW_S]
        if self._wrong_s is None and len(recent_s) >= _REASSERTIONS_PER_WINDOW:
            cause = "another controller may be writing to it, or external control is not enabled"
            log.warning("device_not_obeying", device=self._device_id, shows=wrong, cause=cause)
        elif self._wrong_s is None:
            log.warning("setpoint_reasserted", device=self._device_id, shows=wrong)
            self._reasserted_s = [*recent_s, now_s]
            return True
        self._wrong_s = now_s
        if not recent_s:
            self._reasserted_s = [now_s]
        # Keep-alives go on, and must not keep a setpoint in force that has no watchdog behind it.
        return not recent_s or not self._watchdogs.isdisjoint(wrong)

    def _is_wrong(self, name: str, shown: Value, now_s: float) -> bool:
        if name not in self._expected or not isinstance(shown, float):
            return False
        if name in self._watchdogs:
            # Devices clamp a timeout or count it down. Only one that ran and has stopped tells of a reboot.
            if shown > 0:
                self._running_watchdogs.add(name)
            return shown <= 0 and name in self._running_watchdogs
        values = self._expected[name]
        _drop_settled(values, now_s)
        tolerance = self._file.points[name].tolerance + 1e-6
        return not any(value is None or abs(shown - value) <= tolerance for _, value in values)


def _drop_settled(values: list[tuple[float, float | None]], now_s: float) -> None:
    while len(values) > 1 and values[1][0] <= now_s - _SETTLE_S:
        del values[0]
