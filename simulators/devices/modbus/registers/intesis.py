"""An Intesis gateway on a Daikin indoor unit. It has no watchdog and reports no power."""

from collections.abc import Sequence
from typing import Literal

from drivers.signals import Command
from simulators.devices.modbus.registers.points import S16, U16, Point
from simulators.devices.modbus.registers.register_map import (
    Function,
    RegisterMap,
    require,
)
from simulators.physics.device import clip
from simulators.physics.room import Room

_ON, _MODE, _FAN_SPEED, _DISABLED, _LOCKED, _ONLY_CHANGES = (Point(at, U16) for at in (0, 1, 2, 7, 8, 97))
_AUTO, _HEAT, _DRY, _FAN, _COOL = range(5)
_MODES: dict[float, Literal["heat", "cool"]] = {_HEAT: "heat", _DRY: "cool", _COOL: "cool"}
_MODE_CODES = {"heat": _HEAT, "cool": _COOL}
_SETPOINT_RANGES_C = {"heat": (16.0, 30.0), "cool": (18.0, 32.0)}
_DAIKIN_DOMESTIC = 0x0701


class Intesis(RegisterMap):
    """An air conditioner's gateway. It takes one register a write, and shares its settings with the remote control."""

    kind = "air_conditioner"
    functions = RegisterMap.functions | {Function.READ_INPUT}

    def _lay_out(self) -> None:
        self._room = room = self._world.device(self._device_id, Room)
        step_c = 1.0 if room.spec.options.get("temperature_scale") == 1 else 0.1
        for first, last in ((0, 11), (23, 23), (49, 49), (97, 97)):
            self._define(first, last)
        self._setting(_ON, int(room.running), 0, 1)
        self._setting(_MODE, _MODE_CODES[room.mode], _AUTO, _COOL)
        self._setting(_FAN_SPEED, 0)
        for flag in (_DISABLED, _LOCKED, _ONLY_CHANGES):
            self._setting(flag, 0, 0, 1, flash=True)
        self._setpoint_c = Point(4, S16, step_c)
        self._setting(self._setpoint_c, room.setpoint_c)
        self._setpoints = [self._setpoint_c]
        self._live(Point(5, S16, step_c), lambda: room.air_c)
        self._live(Point(23, S16, step_c), lambda: room.setpoint_c)
        self._put(Point(49, U16), _DAIKIN_DOMESTIC)

    def write(self, address: int, words: Sequence[int]) -> None:
        require(len(words) <= 1)
        super().write(address, words)

    def use_remote(self, setpoint_c: float | None, running: bool | None, mode: Literal["heat", "cool"] | None) -> None:
        """An occupant changes the same registers, unless the remote is locked."""
        if self._get(_LOCKED):
            return
        requested = {self._setpoint_c: setpoint_c, _ON: running, _MODE: _MODE_CODES[mode] if mode else None}
        changes = {point: value for point, value in requested.items() if value is not None}
        for point, value in changes.items():
            self._put(point, value)
        self._pass_on(list(changes))

    def reboot(self, *, resets_counters: bool) -> None:
        """The settings live in the indoor unit, and the gateway fetches them again."""

    def _written(self, points: list[Point]) -> None:
        if not self._get(_DISABLED):
            self._pass_on(points)

    def _pass_on(self, points: list[Point]) -> None:
        room, selected = self._room, self._get(_MODE)
        mode = _MODES.get(selected, room.spec.modes[0])
        setpoint_c = self._get(self._setpoint_c) if self._setpoint_c in points else room.setpoint_c
        room.command(Command(setpoint_c=clip(setpoint_c, *_SETPOINT_RANGES_C[mode]), mode=mode))
        room.switch(bool(self._get(_ON)) and selected != _FAN)
