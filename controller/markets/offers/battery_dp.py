"""The battery schedule with the most reserve, for each of many scenarios: a dynamic programme over stored energy.

All charging counts as down, and what is discharged beyond the site's own demand counts as up. A kWh more in store
displaces at most its own charging and yields at most its own discharge, so a move that counts is best made in full.
That leaves four moves: rest, charge flat out, discharge flat out, and make room by a discharge that need not count.
"""

from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Index

_LEVELS = 129
_BATCH = 250  # scenarios at a time, which bounds the memory
_TIE = 1e-9  # of the window


@dataclass(frozen=True, eq=False)
class BatteryModel:
    """A battery within its SOC window. Energy is counted inside the battery, from the window's floor."""

    window_kwh: float
    start_kwh: float
    rise_kwh: Array
    fall_kwh: Array
    """These two are the most in each step."""
    charge_efficiency: float
    discharge_efficiency: float


def best_schedules(store: BatteryModel, demand_kwh: Array) -> Array:
    """The energy at the terminals, positive when charged. Both arrays are by step and then by scenario."""
    if store.window_kwh <= 0:
        return np.zeros_like(demand_kwh)
    batches = np.split(demand_kwh.clip(0.0), range(_BATCH, demand_kwh.shape[1], _BATCH), axis=1)
    return np.hstack([_schedules(store, batch, _values(store, batch)) for batch in batches])


def _reserve_kwh(store: BatteryModel, change_kwh: Array, demand_kwh: Array) -> Array:
    up_kwh = -change_kwh * store.discharge_efficiency - demand_kwh
    reserve_kwh: Array = np.maximum(change_kwh.clip(0.0) / store.charge_efficiency, up_kwh)
    return reserve_kwh


def _grid_position(store: BatteryModel, stored_kwh: Array) -> tuple[Index, Array]:
    """The level below, and the share of the way to the next."""
    position = stored_kwh / store.window_kwh * (_LEVELS - 1)
    below = position.astype(np.intp).clip(0, _LEVELS - 2)
    return below, position - below


def _values(store: BatteryModel, demand_kwh: Array) -> list[Array]:
    """After each step: the reserve that is still to be had, by level and scenario."""
    levels_kwh = np.linspace(0.0, store.window_kwh, _LEVELS)
    values = [np.zeros((_LEVELS, demand_kwh.shape[1]))]
    for step in range(len(demand_kwh) - 1, 0, -1):
        later = values[-1]
        best = _trailing_max(later, int(min(store.fall_kwh[step] / levels_kwh[1], _LEVELS - 1)))
        for move_kwh in (store.rise_kwh[step], -store.fall_kwh[step]):
            reached_kwh = (levels_kwh + move_kwh).clip(0.0, store.window_kwh)
            below, share = _grid_position(store, reached_kwh)
            value = later[below] * (1 - share[:, None]) + later[below + 1] * share[:, None]
            value += _reserve_kwh(store, (reached_kwh - levels_kwh)[:, None], demand_kwh[step])
            np.maximum(best, value, out=best)
        values.append(best)
    return values[::-1]


def _trailing_max(values: Array, reach: int) -> Array:
    """The greatest of each row and the `reach` rows before it."""
    best = values.copy()
    covered = 0
    while covered < reach:
        shift = min(covered + 1, reach - covered)
        best[shift:] = np.maximum(best[shift:], best[:-shift])
        covered += shift
    return best


def _schedules(store: BatteryModel, demand_kwh: Array, values: list[Array]) -> Array:
    """Takes the best move in each step. The energy is not rounded to a level, so every schedule can be run."""
    falling_kwh = np.linspace(store.window_kwh, 0.0, _LEVELS)
    scenarios = np.arange(demand_kwh.shape[1])
    stored_kwh = np.full(len(scenarios), store.start_kwh)
    changes_kwh = np.zeros_like(demand_kwh)
    for step, later in enumerate(values):
        emptiest_kwh = (stored_kwh - store.fall_kwh[step]).clip(0.0)
        fullest_kwh = (stored_kwh + store.rise_kwh[step]).clip(None, store.window_kwh)
        is_in_reach = (falling_kwh[:, None] >= emptiest_kwh) & (falling_kwh[:, None] <= stored_kwh)
        best_level = np.where(is_in_reach, later[::-1], -1.0).argmax(axis=0)
        room_made_kwh = falling_kwh[best_level].clip(emptiest_kwh, stored_kwh)
        reached_kwh = np.array([fullest_kwh, emptiest_kwh, stored_kwh, room_made_kwh])
        below, share = _grid_position(store, reached_kwh)
        value = later[below, scenarios] * (1 - share) + later[below + 1, scenarios] * share
        value += _reserve_kwh(store, reached_kwh - stored_kwh, demand_kwh[step])
        # Of equal moves the first is taken, so that rounding does not decide the hour of an offer.
        chosen = (value >= value.max(axis=0) - _TIE * store.window_kwh).argmax(axis=0)
        changes_kwh[step] = reached_kwh[chosen, scenarios] - stored_kwh
        stored_kwh = reached_kwh[chosen, scenarios]
    return np.where(changes_kwh > 0, changes_kwh / store.charge_efficiency, changes_kwh * store.discharge_efficiency)
