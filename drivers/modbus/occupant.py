"""Notices that an occupant has taken a device over, and for how long it is theirs."""

import math
from collections.abc import Iterable, Mapping

import structlog

from drivers.modbus.codec import Value
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.schema import SAVED, Control, ProfileFile
from drivers.modbus.writer import Request, Writer

log = structlog.get_logger()

_OVERRIDE_MINUTES = 120.0
_LINGER_S = 120.0  # from the last poll that showed a boost
_ROUNDING_S = 30.0  # in which a unit may round what we wrote to its own steps


class Occupant:
    def __init__(
        self, device_id: str, file: ProfileFile, options: Mapping[str, float], writer: Writer, memory: DeviceMemory
    ) -> None:
        self._device_id = device_id
        self._file = file
        self._override_s = 60 * options.get("override_minutes", _OVERRIDE_MINUTES)
        self._writer = writer
        self._memory = memory
        self._written_s: dict[str, float] = {}

    def is_in_charge(self, now_s: float) -> bool:
        return self._memory.overridden_until_s is not None and now_s < self._memory.overridden_until_s

    async def notice(self, values: Mapping[str, Value], now_s: float) -> None:
        """Look at a poll. A write may have overtaken it, so a change is read again before it is believed."""
        memory = self._memory
        if any(values.get(override.point) in override.values for override in self._file.overrides):
            if memory.overridden_until_s is None:
                await self._hand_over(now_s, "boost")
            memory.overridden_until_s = max(memory.overridden_until_s or now_s, now_s + _LINGER_S)
        if any(values.get(name) is not None and [values[name]] != ours for name, ours in memory.ours.items()):
            await self.look(now_s)

    async def review(self, now_s: float) -> None:
        """Before anything is written: end an override whose time is up, and look for a new one."""
        if self._memory.overridden_until_s is not None and not self.is_in_charge(now_s):
            self._memory.overridden_until_s = None
            await self._memory.keep()
            log.info("override_ended", device=self._device_id)
        await self.look(now_s)

    async def look(self, now_s: float) -> None:
        """Read the points that an occupant can change. Whatever we did not put there is theirs."""
        memory = self._memory
        if memory.control is None or self._writer.is_dry or not self._file.control[memory.control].occupant:
            return
        control = self._file.control[memory.control]
        shown = {n: v for n, v in (await self._writer.shown(control.occupant)).items() if isinstance(v, float)}
        if changed := [name for name, value in shown.items() if not self._is_ours(name, value, now_s)]:
            for step in control.release:
                if step.input == SAVED and step.point in shown:
                    memory.saved[step.point] = self._writer.words(step, shown[step.point])
            memory.ours.update({name: [value] for name, value in shown.items()})
            await self._hand_over(now_s, ", ".join(changed))
        await memory.keep()

    def announce(self, requests: Iterable[Request], control: Control, now_s: float) -> None:
        """Before a write. Until it is seen to have arrived, the old value and the new are both ours."""
        for write in (write for request in requests for write in request):
            name = write.step.point
            if name in control.occupant and isinstance(write.value, float) and not self._writer.is_dry:
                earlier = [value for value in self._memory.ours.get(name, []) if value != write.value]
                self._memory.ours[name] = [*earlier, write.value]
                self._written_s[name] = now_s

    def _is_ours(self, name: str, shown: float, now_s: float) -> bool:
        ours = self._memory.ours.get(name) or [shown]
        is_fresh = now_s < self._written_s.get(name, -math.inf) + _ROUNDING_S
        if shown in ours[:-1]:
            return True
        if abs(shown - ours[-1]) > (self._file.points[name].tolerance if is_fresh else 0) + 1e-6:
            return False
        self._memory.ours[name] = [shown]
        return True

    async def _hand_over(self, now_s: float, changed: str) -> None:
        log.info("device_overridden", device=self._device_id, changed=changed, for_s=self._override_s)
        self._memory.overridden_until_s = now_s + self._override_s
        await self._memory.keep()
