"""Reads the points of one poll, and makes a reading of them."""

from collections.abc import Mapping
from typing import Any

from drivers.failures import DeviceError
from drivers.modbus.codec import Read, Value
from drivers.modbus.crosscheck import FLAG_FIELDS
from drivers.modbus.layout import Layout
from drivers.modbus.logic import Logic
from drivers.modbus.refusal import RefusedError
from drivers.modbus.schema import Phases, ProfileFile
from drivers.signals import Reading


class Sampler:
    """Polls one device. It lasts as long as the layout does, which is until the device is lost."""

    def __init__(self, file: ProfileFile, layout: Layout, logic: Logic) -> None:
        self._file = file
        self._layout = layout
        self._logic = logic
        phases = file.phase_points
        self._polled = [
            *file.read.values(),
            *phases,
            *([file.mode_point] if file.mode_point else []),
            *logic.needs_points,
            *([file.power_state] if file.power_state else []),
            *(each.point for each in file.faults),
            *(each.point for each in file.overrides),
            *(name for control in file.control for name in control.occupant if not file.points[name].shown_by),
        ]
        self._optional = [name for name in dict.fromkeys(self._polled) if file.points[name].optional or name in phases]

    async def prepare(self, read: Read) -> None:
        for field, name in self._file.read.items():
            if not self._layout.registers[name] and name not in self._optional:
                wanted = ", ".join(self._file.points[name].sunspec)
                raise DeviceError(f"has no SunSpec point for {field} ({wanted}); check the unit id and profile")
        await self._layout.narrow(self._polled, read)
        self._reader = self._layout.reader(self._layout.named(self._polled))

    async def read(self, read: Read) -> Mapping[str, Value]:
        """Raises DeviceError where the device reports a fault."""
        try:
            values = await self._reader.read(read)
        except RefusedError as error:
            if not error.is_unmapped or not await self._drop_missing(read):
                raise
            values = await self._reader.read(read)
        for fault in self._file.faults:
            if values.get(fault.point) in fault.values:
                raise DeviceError(fault.says)
        return values

    def reading(self, at_s: float, values: Mapping[str, Value]) -> Reading:
        file = self._file
        measured: dict[str, Any] = {
            field: self._flag(name, values.get(name)) if field in FLAG_FIELDS else values.get(name)
            for field, name in file.read.items()
        }
        if mode_point := file.mode_point:
            measured["mode"] = _mode(file.points[mode_point].codes, values.get(mode_point))
        if file.power_state:
            is_on = self._flag(file.power_state, values.get(file.power_state))
            if is_on is not None:
                measured["power_kw"] = self._logic.rated_kw if is_on else 0.0
        if file.phases:
            measured["currents_a"] = self._currents_a(file.phases, values, measured.get("power_kw"))
        measured.update(self._logic.measured(values))
        return self._logic.reading(Reading(at_s, **measured))

    async def _drop_missing(self, read: Read) -> bool:
        """Stop asking for the optional points that this firmware lacks, and say whether there were any."""
        missing = set()
        for name, register in self._layout.named(self._optional):
            try:
                await read(register.span)
            except RefusedError as error:
                if not error.is_unmapped:
                    raise
                missing.add(name)
        self._polled = [name for name in self._polled if name not in missing]
        self._reader = self._layout.reader(self._layout.named(self._polled))
        return bool(missing)

    def _currents_a(
        self, phases: Phases, values: Mapping[str, Value], total_kw: float | None
    ) -> tuple[float, ...] | None:
        powers_kw = [value if isinstance(value := values.get(name), float) else None for name in phases.powers or []]
        currents_a = []
        for phase, name in enumerate(phases.currents):
            current_a = values.get(name)
            power_kw = powers_kw[phase] if powers_kw else None
            if isinstance(current_a, float):
                # Without powers in the profile, the current has its own sign. Where neither tells, it is import.
                flow = (power_kw or 0.0) if powers_kw else current_a
                is_export = flow > 0 if self._logic.is_inverted else flow < 0
                currents_a.append(0.0 - abs(current_a) if is_export else abs(current_a))
            elif phase > 0 and power_kw is None and _add_up(powers_kw, total_kw):
                currents_a.append(0.0)  # a phase that this meter does not have
            else:
                return None
        return tuple(currents_a)

    def _flag(self, name: str, state: Value) -> bool | None:
        point = self._file.points[name]
        if state in point.yes:
            return True
        return False if state in point.no else None


def _mode(codes: Mapping[str, int], code: Value) -> str | None:
    """In its own automatic mode, a unit does not say whether it heats or cools."""
    if code is None or code == codes.get("auto"):
        return None
    return next((mode for mode in ("heat", "cool") if codes.get(mode) == code), "other")


def _add_up(powers_kw: list[float | None], total_kw: float | None) -> bool:
    """Whether the known phases account for the total, within 50 W and 2 %."""
    known_kw = [power_kw for power_kw in powers_kw if power_kw is not None]
    return bool(known_kw) and total_kw is not None and abs(sum(known_kw) - total_kw) <= 0.05 + 0.02 * abs(total_kw)
