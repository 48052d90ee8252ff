"""Turns the series that a site file names into Series, in the controller's units."""

from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S
from controller.series.model import NOTHING, Constant, Repeating, Series, Steps, Sum
from controller.series.reader import Recording, read_series
from controller.series.units import Quantity, convert
from controller.site.fields import WEEKDAYS
from controller.site.model import Site
from controller.site.series import SeriesSpec
from drivers.common.errors import InputError

_DAY_MINUTES = 1440


class Source:
    """One series of the site file. `key` is where it stands there, for error messages."""

    def __init__(self, site: Site, key: str, spec: SeriesSpec, quantity: Quantity) -> None:
        self.site, self.key, self.spec, self.quantity = site, key, spec, quantity

    @property
    def fingerprint(self) -> str:
        """A digest of the series' keys in the site file. Data received under another one is out of date."""
        return sha256(repr((self.spec, self.site.site.currency, self.site.site.timezone)).encode()).hexdigest()[:16]

    def whole(self) -> Series:
        """The whole series, with `add` in it. A history counts as a record, and what is yet to arrive is unknown."""
        values = self.pattern() or self.record()
        if self.spec.add is None:
            return values
        added = self.added()
        if isinstance(values, Steps) and isinstance(added, Constant):
            return Steps(values.edges_s, values.values + added.value)
        return Sum(values, added)

    def added(self) -> Series:
        """The series under the `add` key, or zero."""
        if self.spec.add is None:
            return Constant(0.0)
        return Source(self.site, f"{self.key}.add", self.spec.add, self.quantity).whole()

    def pattern(self) -> Series | None:
        """What holds for all time, if the series is a number, a daily shape or a tariff."""
        spec = self.spec
        zone = spec.timezone or self.site.site.timezone
        with self._naming_the_key():
            if spec.daily is not None:
                edges_s = np.linspace(0, DAY_S, len(spec.daily) + 1)
                return Repeating(Steps(edges_s, self._converted(np.array(spec.daily), edges_s, spec.unit)), zone)
            if spec.value is None:
                return None
            if spec.periods:
                week = _week(spec)
                return Repeating(Steps(week.edges_s, self._converted(week.values, None, spec.unit)), zone)
            return Constant(float(self._converted(np.array([spec.value]), None, spec.unit)[0]))

    def record(self) -> Steps:
        """What its file or its history holds now."""
        if (path := self.spec.file or self.spec.history) is None:
            return NOTHING
        with self._naming_the_key():
            steps = self.steps_of(read_series(path, self.spec, self.site.site.timezone))
        return Steps(steps.edges_s + self.spec.shift_days * DAY_S, steps.values)

    def steps_of(self, recording: Recording) -> Steps:
        """A recording in the controller's unit, and scaled. Raises InputError for a unit that does not fit."""
        steps = recording.steps
        return Steps(steps.edges_s, self._converted(steps.values, steps.edges_s, recording.unit or self.spec.unit))

    def _converted(self, values: Array, edges_s: Array | None, unit: str | None) -> Array:
        if unit is not None:
            hours = None if edges_s is None else np.diff(edges_s) / HOUR_S
            # A `scale` may be an exchange rate, so with one any currency is accepted.
            currency = None if "scale" in self.spec.model_fields_set else self.site.site.currency
            try:
                values = convert(values, hours, unit, self.quantity, currency)
            except ValueError as error:
                raise InputError(f"unit: {error}") from None
        values = values * self.spec.scale
        if (np.abs(values) > 1e7).any():  # NaN passes
            raise InputError(f"holds {np.nanmax(np.abs(values)):g}, which cannot be right; check its unit and scale")
        return values

    @contextmanager
    def _naming_the_key(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.site.error(self.key, str(error)) from None


def _week(spec: SeriesSpec) -> Steps:
    minutes = np.full(7 * _DAY_MINUTES, spec.value, dtype=np.float64)
    for period in spec.periods:
        start, end = (60 * clock_time.hour + clock_time.minute for clock_time in (period.start, period.to))
        covered = np.arange(start, end if end > start else end + _DAY_MINUTES)
        for day in period.days:
            minutes[(WEEKDAYS.index(day) * _DAY_MINUTES + covered) % len(minutes)] = period.value
    changes = np.flatnonzero(np.diff(minutes, prepend=np.nan))
    return Steps(60.0 * np.append(changes, len(minutes)), minutes[changes])
