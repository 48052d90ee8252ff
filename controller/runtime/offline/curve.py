"""The request for a curve on one local day, from the site file's states."""

import re
from dataclasses import replace
from datetime import date, time, timedelta
from zoneinfo import ZoneInfo

from controller.engine.capacity_bids import CapacityBidder
from controller.engine.engine import Engine
from controller.markets.local.request import CurveRequest
from controller.site.fields import local_instant
from drivers.common.errors import InputError

_WINDOW = re.compile(r"\s*(\d{1,2})(?::([0-5]\d))?\s*[-–]\s*(\d{1,2})(?::([0-5]\d))?\s*")
_DAY_MINUTES = 1440


def parse_window(text: str, day: date, zone: ZoneInfo) -> tuple[float, float]:
    """An end before the start lies on the next day. Raises InputError."""
    no_times = InputError(f'--window: "{text}" is not two times of day; write it as 11:00-13:00')
    if not (match := _WINDOW.fullmatch(text)):
        raise no_times
    start_hour, start_minute, end_hour, end_minute = (int(part or 0) for part in match.groups())
    start, end = 60 * start_hour + start_minute, 60 * end_hour + end_minute
    if start >= _DAY_MINUTES or end > _DAY_MINUTES:
        raise no_times
    if start % 15 or end % 15:
        raise InputError(f'--window: "{text}" cuts a quarter-hour; use the minutes 00, 15, 30 or 45')
    if start == end:
        raise InputError(f'--window: "{text}" is empty; give a later end, or 00:00-24:00 for the whole day')
    if end < start:
        end += _DAY_MINUTES
    start_s, end_s = (
        local_instant(day + timedelta(minutes // _DAY_MINUTES), time(*divmod(minutes % _DAY_MINUTES, 60)), zone)
        for minutes in (start, end)
    )
    if end_s <= start_s:
        raise InputError(f'--window: the clocks skip "{text}" on {day}; choose other hours')
    return start_s, end_s


def request_for_day(engine: Engine, day: date, window_s: tuple[float, float], tolerance_kwh: float) -> CurveRequest:
    """Over the local day, and the next one too if the window reaches into it."""
    zone = engine.site.site.timezone
    start_s, end_s = (local_instant(d, time(0), zone) for d in (day, day + timedelta(1)))
    if window_s[1] > end_s:
        end_s = local_instant(day + timedelta(2), time(0), zone)
    problem = CapacityBidder(engine).one_day(start_s, end_s, engine.start_from_initial(start_s)).problem
    # A curve brings its own baseline, whichever method the site uses for mFRR.
    obligations = replace(problem.obligations, reference=None)
    return CurveRequest(replace(problem, obligations=obligations), *window_s, tolerance_kwh)
