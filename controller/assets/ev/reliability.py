"""How far a charger's cars can be counted on, going by how their charging has ended lately."""

from dataclasses import replace

from controller.assets.ev.state import Car, Ending
from controller.domain.clock import DAY_S, HOUR_S

EARLY_S = 900.0
"""Any car may leave this long before its time."""
_REMEMBERED_S = 28 * DAY_S
_MAX_KEPT = 60
_NEAR_S = 1.5 * HOUR_S  # how far "about this time of day" reaches
_UNPROVEN_KWH = 6.0  # what is expected of a charger's first cars, whatever their visits say
_SLOW_SHARE, _SLOW_KWH = 0.15, 3.0  # a car slows down over the last of its charge


def with_ending(car: Car, ending: Ending) -> Car:
    return replace(car, endings=(*_recent(car, ending.at_s), ending)[-_MAX_KEPT:])


def has_left_near(car: Car, start_s: float, end_s: float) -> bool:
    """Whether a car has left early at about this time of day."""
    departures_s = (ending.at_s for ending in _recent(car, start_s) if ending.kind == "left")
    return any((at_s - start_s + _NEAR_S) % DAY_S < end_s - start_s + 2 * _NEAR_S for at_s in departures_s)


def sure_kwh(car: Car, owed_kwh: float, now_s: float) -> float:
    """What it will take at full current: no more than any car has taken, or than the one that was soonest full."""
    endings = _recent(car, now_s)
    proven_kwh = max([_UNPROVEN_KWH, *(ending.charged_kwh for ending in endings)])
    full_kwh = min([owed_kwh, *(ending.charged_kwh for ending in endings if ending.kind == "full")])
    return min(proven_kwh, full_kwh - max(_SLOW_SHARE * full_kwh, _SLOW_KWH))


def _recent(car: Car, now_s: float) -> list[Ending]:
    return [ending for ending in car.endings if 0 <= now_s - ending.at_s < _REMEMBERED_S]
