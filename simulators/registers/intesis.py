"""An Intesis gateway on a Daikin indoor unit. It has no watchdog and reports no power."""

from collections.abc import Sequence
from typing import Literal

from pymodbus.constants import ExcCodes

from drivers.signals import Command
from simulators.physics.device import clip
from simulators.physics.room import Room
from simulators.registers.face import READ_INPUT, S16, U16, Face, Point, RefusalError
from simulators.world import World

_ON, _MODE, _FAN_SPEED, _DISABLED, _LOCKED, _ONLY_CHANGES = (Point(at, U16) for at in (0, 1, 2, 7, 8, 97))
_AUTO, _HEAT, _DRY, _FAN, _COOL = range(5)
_MODES: dict[float, Literal["heat", "cool"]] = {_HEAT: "heat", _DRY: "cool", _COOL: "cool"}
_SETPOINT_RANGES_C = {"heat": (16.0, 30.0), "cool": (18.0, 32.0)}
_DAIKIN_DOMESTIC = 0x0701


class Intesis(Face):
    kind = "air_conditioner"
    functions = Face.functions | {READ_INPUT}

    def __init__(self, world: World, device_id: str) -> None:
        super().__init__(world, device_id)
        self._room = room = world.device(device_id, Room)
        step_c = 1.0 if room.spec.options.get("temperature_scale") == 1 else 0.1
        for first, last in ((0, 11), (23, 23), (49, 49), (97, 97)):
            self._define(first, last)
        self._setting(_ON, 1, 0, 1)
        self._setting(_MODE, _HEAT if room.mode == "heat" else _COOL, _AUTO, _COOL)
        self._setting(_FAN_SPEED, 0)
        for flag in (_DISABLED, _LOCKED, _ONLY_CHANGES):
            self._setting(flag, 0, 0, 1)
        self._setpoint_c = Point(4, S16, step_c)
        self._setting(self._setpoint_c, room.setpoint_c)
        self._live(Point(5, S16, step_c), lambda: room.air_c)
        self._live(Point(23, S16, step_c), lambda: room.setpoint_c)
        self._put(Point(49, U16), _DAIKIN_DOMESTIC)

    def write(self, address: int, words: Sequence[int]) -> None:
        if len(words) > 1:
            raise RefusalError(ExcCodes.ILLEGAL_VALUE)
        super().write(address, words)

    def _written(self, points: list[Point]) -> None:
        if self._get(_DISABLED):
            return
        room, selected = self._room, self._get(_MODE)
        mode = _MODES.get(selected, room.spec.mode)
        setpoint_c = self._get(self._setpoint_c) if self._setpoint_c in points else room.setpoint_c
        room.command(Command(setpoint_c=clip(setpoint_c, *_SETPOINT_RANGES_C[mode]), mode=mode))
        room.switch(bool(self._get(_ON)) and selected != _FAN)
