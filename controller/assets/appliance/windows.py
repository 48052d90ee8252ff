"""When an appliance's daily windows open and close."""

from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.site.appliance import WindowSpec
from controller.site.fields import WEEKDAYS, local_instant


class Window(NamedTuple):
    """One day's window, and how long the appliance must still run for it."""

    start_s: float
    end_s: float
    left_s: float


class Windows:
    """The windows of one appliance, on the site's local clock."""

    def __init__(self, spec: WindowSpec, run_s: float, zone: ZoneInfo) -> None:
        self._spec, self._run_s, self._zone = spec, run_s, zone

    def between(self, start_s: float, end_s: float) -> list[Window]:
        """Those that are open at any instant from `start_s` to `end_s`, in order, with nothing run yet."""
        first, last = (datetime.fromtimestamp(at_s, self._zone).date() for at_s in (start_s, end_s))
        days = (first + timedelta(number) for number in range(-1, (last - first).days + 1))
        windows = (self._opening_on(day) for day in days if WEEKDAYS[day.weekday()] in self._spec.days)
        return [window for window in windows if window.start_s <= end_s and window.end_s > start_s]

    def at(self, at_s: float) -> Window | None:
        return next(iter(self.between(at_s, at_s)), None)

    def clock_time(self, at_s: float) -> str:
        return f"{datetime.fromtimestamp(at_s, self._zone):%H:%M}"

    def _opening_on(self, day: date) -> Window:
        spec = self._spec
        closing_day = day if spec.to > spec.start else day + timedelta(1)
        start_s, end_s = local_instant(day, spec.start, self._zone), local_instant(closing_day, spec.to, self._zone)
        # In spring, a skipped time falls an hour later. That may be after the window's end, or in the next window.
        if end_s <= start_s:
            end_s = start_s + 60 * spec.minutes
        next_start_s = local_instant(day + timedelta(1), spec.start, self._zone)
        return Window(start_s, min(end_s, next_start_s), self._run_s)
