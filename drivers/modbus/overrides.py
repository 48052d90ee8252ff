"""Notices that an occupant has taken a device over, and for how long it is theirs."""

import math
from collections.abc import Iterable, Mapping
from itertools import chain

import structlog

from drivers.modbus.codec import Value
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.schema import SAVED, Control, ProfileFile
from drivers.modbus.writer import WriteGroup, Writer

log = structlog.get_logger()

_OVERRIDE_MINUTES = 120.0
_AFTER_BOOST_S = 120.0  # an override lasts at least this long after the last poll that showed a boost
_ROUNDING_S = 30.0  # in which a unit may round what we wrote to its own steps


class OverrideDetector:
    """Tells an occupant's changes from our own writes, and keeps the time for which the device is left to them."""

    def __init__(
        self, device_id: str, file: ProfileFile, options: Mapping[str, float], writer: Writer, memory: DeviceMemory
    ) -> None:
        self._device_id = device_id
        self._file = file
        self._override_s = 60 * options.get("override_minutes", _OVERRIDE_MINUTES)
        self._writer = writer
        self._memory = memory
        self._written_s: dict[str, float] = {}
        self._occupant_points = {name for control in file.control for name in control.occupant}
        self._unsteered: dict[str, Value] = {}
        """What those points showed last, while the device is left to its own settings."""
        self._steered_s = -math.inf

    def is_overridden(self, now_s: float) -> bool:
        return self._memory.overridden_until_s is not None and now_s < self._memory.overridden_until_s

    async def check_poll(self, values: Mapping[str, Value], now_s: float) -> None:
        """Look at a poll. A write may have overtaken it, so a change is read again before it is believed."""
        memory = self._memory
        if any(values.get(override.point) in override.values for override in self._file.overrides):
            if memory.overridden_until_s is None:
                await self._start_override(now_s, "boost")
            memory.overridden_until_s = max(memory.overridden_until_s or now_s, now_s + _AFTER_BOOST_S)
        if any(values.get(name) is not None and [values[name]] != ours for name, ours in memory.ours.items()):
            await self.check_device(now_s)
        await self._check_unsteered(values, now_s)

    async def _check_unsteered(self, values: Mapping[str, Value], now_s: float) -> None:
        """A device that is not steered now may be in a minute, and must not be taken from somebody who just set it."""
        if self._memory.is_held or self._writer.is_dry:
            self._unsteered, self._steered_s = {}, now_s
        elif now_s >= self._steered_s + _ROUNDING_S:  # by then it shows what the release put back
            shown = {name: values[name] for name in self._occupant_points if values.get(name) is not None}
            changed = sorted(name for name, value in shown.items() if self._unsteered.get(name, value) != value)
            self._unsteered |= shown
            if changed:
                await self._start_override(now_s, ", ".join(changed))

    async def check_before_write(self, now_s: float) -> None:
        """Before anything is written: end an override whose time is up, and look for a new one."""
        if self._memory.overridden_until_s is not None and not self.is_overridden(now_s):
            self._memory.overridden_until_s = None
            await self._memory.persist()
            log.info("override_ended", device=self._device_id)
        await self.check_device(now_s)

    async def check_device(self, now_s: float) -> None:
        """Read the points that an occupant can change. Whatever we did not put there is theirs."""
        memory = self._memory
        control = None if memory.control is None else self._file.control[memory.control]
        if control is None or not control.occupant or self._writer.is_dry:
            return
        values = await self._writer.shown(control.occupant)
        shown = {name: value for name, value in values.items() if isinstance(value, float)}
        if changed := [name for name, value in shown.items() if not self._is_ours(name, value, now_s)]:
            for step in control.release:
                if step.input == SAVED and step.point in shown:
                    memory.saved[step.point] = self._writer.words(step, shown[step.point])
            memory.ours.update({name: [value] for name, value in shown.items()})
            await self._start_override(now_s, ", ".join(changed))
        await memory.persist()

    def expect(self, requests: Iterable[WriteGroup], control: Control, now_s: float) -> None:
        """Call this before a write. Until the new value has been read back, both it and the old one count as ours."""
        for write in chain.from_iterable(requests):
            name = write.step.point
            if name in control.occupant and isinstance(write.value, float) and not self._writer.is_dry:
                earlier = [value for value in self._memory.ours.get(name, []) if value != write.value]
                self._memory.ours[name] = [*earlier, write.value]
                self._written_s[name] = now_s

    def _is_ours(self, name: str, shown: float, now_s: float) -> bool:
        ours = self._memory.ours.get(name) or [shown]
        if shown in ours[:-1]:
            return True
        is_fresh = now_s < self._written_s.get(name, -math.inf) + _ROUNDING_S
        tolerance = self._file.points[name].tolerance if is_fresh else 0
        if abs(shown - ours[-1]) > tolerance + 1e-6:
            return False
        self._memory.ours[name] = [shown]
        return True

    async def _start_override(self, now_s: float, changed: str) -> None:
        log.info("device_overridden", device=self._device_id, changed=changed, for_s=self._override_s)
        self._memory.overridden_until_s = now_s + self._override_s
        await self._memory.persist()
