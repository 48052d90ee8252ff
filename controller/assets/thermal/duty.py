"""When an air conditioner is needed, and whether to heat or to cool. It follows from the room, left to a thermostat."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from controller.assets.thermal.comfort import Comfort
from controller.assets.thermal.room_learner import RoomConstants
from controller.assets.thermal.trial import Finite
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S

Mode = Literal["heat", "cool"]
SIGNS: Mapping[Mode, float] = {"heat": 1.0, "cool": -1.0}

IDLE_S = 12 * HOUR_S
"""A unit that has not worked for this long is handed back, whatever the forecast says."""
_LOOK_AHEAD_S = DAY_S
_CHANGEOVER_S = HOUR_S  # the rest between heating and cooling
_CHANGEOVER_AGAINST_WEATHER_S = 12 * HOUR_S  # so that preheating on a cold day is never cooled away
_PATIENCE_H = 2.0  # what the weather mends in this time is no need
_FAR_OUT_C = 1.0  # so far outside the band, a room does not wait for the weather even if the mode must change
_NEED_C = 0.05


class Duty(NamedTuple):
    """What an air conditioner is used for at present."""

    mode: Mode | None = None
    """What it does when it is needed. None until that has been decided."""
    is_needed: bool = True
    """If not, it is left alone and counts as load."""
    worked_s: Finite | None = None
    """When it last ran in `mode`, or was asked to."""
    shown: Literal["heat", "cool", "other"] | None = None
    """The mode in which the unit is switched on."""
    chosen: Literal["heat", "cool", "other"] | None = None
    """The same, if an occupant chose it. No other mode is commanded meanwhile."""
    turns: tuple[tuple[Finite, Mode | None], ...] = ()
    """When the last plan expects the duty to change, and to what. None is left alone."""
    pinned_kw: Finite = 0.0
    """In a look ahead beyond the first turn: what a plain thermostat takes, and no order may count on moving."""

    def has_worked(self, at_s: float) -> bool:
        return self.worked_s is not None and abs(at_s - self.worked_s) < IDLE_S


class Room(NamedTuple):
    """A room at the start of a horizon, and the modes that its unit may take."""

    temperature_c: float
    constants: RoomConstants
    rated_kw: float
    comforts: Mapping[Mode, Comfort]


def mode_of(sign: float) -> Mode | None:
    return "heat" if sign > 0 else "cool" if sign < 0 else None


def duty_signs(room: Room, duty: Duty, edges_s: Array, outdoor_c: Array) -> Array:
    """For each slot: 1 if the unit may heat, −1 if it may cool, and 0 if it is left alone."""
    slots = len(outdoor_c)
    missing = max(math.ceil((edges_s[0] + _LOOK_AHEAD_S - edges_s[-1]) / SLOT_S) - 1, 0)
    if missing:  # a short horizon must decide as a whole day does
        edges_s = np.append(edges_s, edges_s[-1] + SLOT_S * np.arange(1, missing + 1))
        outdoor_c = np.append(outdoor_c, np.full(missing, outdoor_c[-1]))
    bands = {SIGNS[mode]: comfort.at_ends(edges_s)[:2] for mode, comfort in room.comforts.items()}
    steady_c = outdoor_c + room.constants.lift_c
    sign = SIGNS[duty.mode] if duty.mode else 0.0
    worked_s = -math.inf if duty.worked_s is None else min(duty.worked_s, float(edges_s[0]))
    needs = _needs(room, bands, sign, worked_s, edges_s, steady_c)

    signs = np.zeros(len(outdoor_c))
    is_working, first = duty.is_needed and duty.has_worked(edges_s[0]), 0
    for slot, needed_sign in needs:
        from_s = edges_s[slot] - _LOOK_AHEAD_S
        if needed_sign != sign:
            from_s = max(from_s, min(worked_s + _CHANGEOVER_S, edges_s[slot]))
        if from_s > edges_s[first]:
            first = int(edges_s.searchsorted(from_s))
        signs[first : slot + 1] = needed_sign
        sign, worked_s, first, is_working = needed_sign, edges_s[slot + 1], slot + 1, True
    # While the weather calls for it on average, heat that was stored ahead does not end the duty.
    if is_working and sign in bands and (bands[sign][1] - sign * steady_c).mean() > 0:
        signs[first:] = sign
    return signs[:slots]


def _needs(
    room: Room,
    bands: Mapping[float, tuple[Array, Array]],
    sign: float,
    worked_s: float,
    edges_s: Array,
    steady_c: Array,
) -> list[tuple[int, float]]:
    """The slots in which a thermostat would run, each with its sign. It changes over only at the edge of the band."""
    time_constant_h, gain_c_per_kw, _ = room.constants
    shares = (-np.expm1(-np.diff(edges_s) / HOUR_S / time_constant_h)).tolist()
    mended_share = -math.expm1(-_PATIENCE_H / time_constant_h)
    sides = [(side, low_c.tolist(), wanted_c.tolist()) for side, (low_c, wanted_c) in bands.items()]
    needs, level_c, starts_s = [], room.temperature_c, edges_s.tolist()
    for slot, (share, towards_c) in enumerate(zip(shares, steady_c.tolist(), strict=True)):
        level_c += (towards_c - level_c) * share
        for side, low_c, wanted_c in sides:
            warmth_c, weather_c = side * level_c, side * towards_c
            if warmth_c >= wanted_c[slot] - _NEED_C:
                continue
            is_changeover = side == -sign
            rest_s = _CHANGEOVER_S if weather_c < low_c[slot] else _CHANGEOVER_AGAINST_WEATHER_S
            if is_changeover and starts_s[slot] < worked_s + rest_s:
                continue
            soon_c = warmth_c + max(weather_c - warmth_c, 0.0) * mended_share
            is_out = warmth_c < low_c[slot] - (_NEED_C if side == sign or len(sides) == 1 else _FAR_OUT_C)
            if is_out or soon_c < (low_c if is_changeover else wanted_c)[slot] - _NEED_C:
                level_c = side * min(wanted_c[slot], warmth_c + gain_c_per_kw * room.rated_kw * share)
                sign, worked_s = side, starts_s[slot + 1]
                needs.append((slot, side))
                break
    return needs
