"""Learns a room's constants from its temperature, the outdoor temperature and the power that was put in.

Over any stretch of time, ΔT = ∫(outdoor − T) dt / τ + gain / τ × ∫power dt + lift / τ × Δt. That is linear in three
unknowns, so the sums of least squares are all that is kept of the past.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from controller.assets.operation import clamp
from controller.assets.thermal.trial import Constants, Finite, Trial
from controller.domain.clock import DAY_S, HOUR_S

TIME_CONSTANT_H = (1.0, 500.0)
RATED_LIFT_C = (3.0, 150.0)
"""The bounds of the gain times the rated power."""
LIFT_C = (-5.0, 15.0)

_SHORTEST_S, _LONGEST_S = 300.0, HOUR_S  # of a stretch
_MIN_DAY_H = 1.0  # with less than this of known power, a day goes on
_KEPT_PER_DAY = 0.97  # so about the last month counts
_NOISE_C = 0.1  # of one stretch. Beside that, the given constants are taken to be out by as much as their own size.
_LIFT_SPREAD_C = 2.0  # and a lift of zero by this


class RoomConstants(NamedTuple):
    """A room closes its gap to `outdoor + lift_c + gain_c_per_kw × power` with the time constant."""

    time_constant_h: float
    gain_c_per_kw: float
    lift_c: float = 0.0
    """From people, appliances and the sun."""

    def after(self, temperature_c: float, outdoor_c: float, power_kw: float, hours: float) -> float:
        """`power_kw` is negative for cooling."""
        steady_c = outdoor_c + self.lift_c + self.gain_c_per_kw * power_kw
        return steady_c + (temperature_c - steady_c) * math.exp(-hours / self.time_constant_h)


class Step(NamedTuple):
    """The time between two readings, in which the power is known."""

    start_s: float
    end_s: float
    start_c: float
    end_c: float
    outdoor_c: float
    power_kw: float
    """Negative for cooling."""


class Stretch(NamedTuple):
    """Steps that follow each other without a gap, and their integrals."""

    start_s: Finite
    end_s: Finite
    start_c: Finite
    end_c: Finite
    indoor_c_h: Finite = 0.0
    outdoor_c_h: Finite = 0.0
    energy_kwh: Finite = 0.0


class Prediction(NamedTuple):
    """What the given constants and the fit expect at `end_s`, from the temperature at which the power became known."""

    end_s: Finite
    given_c: Finite
    fit_c: Finite


class RoomRecord(NamedTuple):
    """All that the learner keeps. Its size does not grow."""

    trial: Trial
    sums: Annotated[tuple[Finite, ...], Field(min_length=12, max_length=12)] = (0.0,) * 12
    """The normal equations: three rows, each with its right-hand side."""
    day_s: Finite | None = None
    day_h: Finite = 0.0
    """When the present day began, and how many of its hours had a known power."""
    stretch: Stretch | None = None
    prediction: Prediction | None = None


class RoomLearner:
    """Fits once a day, and predicts the next day with that fit and with the given constants."""

    def __init__(self, given: RoomConstants, rated_kw: float) -> None:
        self.given, self._rated_kw = given, rated_kw

    def resume(self, record: RoomRecord | None) -> RoomRecord:
        """The record to go on from. If the site file's constants have changed, they get a new trial."""
        if record is None:
            return RoomRecord(Trial(tuple(self.given)))
        if record.trial.given != self.given:
            return RoomRecord(Trial(tuple(self.given)), record.sums)
        return record

    def in_use(self, record: RoomRecord | None) -> RoomConstants:
        adopted = self.resume(record).trial.adopted
        return self.bounded(adopted) if adopted else self.given

    def bounded(self, fit: Constants) -> RoomConstants:
        gains = RATED_LIFT_C[0] / self._rated_kw, RATED_LIFT_C[1] / self._rated_kw
        bounds = zip(fit, (TIME_CONSTANT_H, gains, LIFT_C), strict=False)
        return RoomConstants(*(clamp(value, low, high) for value, (low, high) in bounds), *self.given[len(fit) :])

    def see(self, record: RoomRecord, step: Step) -> RoomRecord:
        if record.stretch and record.stretch.end_s != step.start_s:
            record = self._close_stretch(record)
        so_far = record.stretch or Stretch(step.start_s, step.start_s, step.start_c, step.start_c)
        hours = (step.end_s - step.start_s) / HOUR_S
        stretch = Stretch(
            so_far.start_s,
            step.end_s,
            so_far.start_c,
            step.end_c,
            so_far.indoor_c_h + (step.start_c + step.end_c) / 2 * hours,
            so_far.outdoor_c_h + step.outdoor_c * hours,
            so_far.energy_kwh + step.power_kw * hours,
        )
        record = record._replace(stretch=stretch)
        return self._close_stretch(record) if stretch.end_s - stretch.start_s >= _LONGEST_S else record

    def _close_stretch(self, record: RoomRecord) -> RoomRecord:
        stretch, record = record.stretch, record._replace(stretch=None)
        if stretch is None or stretch.end_s - stretch.start_s < _SHORTEST_S:
            return record
        hours = (stretch.end_s - stretch.start_s) / HOUR_S
        row = (stretch.outdoor_c_h - stretch.indoor_c_h, stretch.energy_kwh, hours, stretch.end_c - stretch.start_c)
        sums = tuple((np.outer(row[:3], row).ravel() + record.sums).tolist())
        day_s = stretch.start_s if record.day_s is None else min(record.day_s, stretch.start_s)
        record = self._scored(record, stretch, hours)._replace(sums=sums, day_s=day_s, day_h=record.day_h + hours)
        if stretch.end_s - day_s < DAY_S or record.day_h < _MIN_DAY_H:
            return record
        return RoomRecord(record.trial.after_day(self._fit(sums)), tuple(_KEPT_PER_DAY * total for total in sums))

    def _scored(self, record: RoomRecord, stretch: Stretch, hours: float) -> RoomRecord:
        """Both predict for as long as the power stays known, up to the end of the day."""
        if record.trial.fit is None:
            return record
        before = record.prediction
        if before is None or before.end_s != stretch.start_s:
            before = Prediction(stretch.start_s, stretch.start_c, stretch.start_c)
        inputs = stretch.outdoor_c_h / hours, stretch.energy_kwh / hours, hours
        given_c = self.given.after(before.given_c, *inputs)
        fit_c = self.bounded(record.trial.fit).after(before.fit_c, *inputs)
        trial = record.trial.scored(given_c - stretch.end_c, fit_c - stretch.end_c, hours)
        return record._replace(trial=trial, prediction=Prediction(stretch.end_s, given_c, fit_c))

    def _fit(self, sums: tuple[float, ...]) -> Constants:
        """What the record cannot tell stays as it was given, such as the gain of a unit that never ran."""
        time_constant_h, gain_c_per_kw, _ = self.bounded(self.given)
        rate = 1 / time_constant_h
        scale = _NOISE_C / max(rate, 1 / 50)
        priors = scale * np.array([[1, 0, 0, rate], [-1, 1 / gain_c_per_kw, 0, 0], [0, 0, 1 / _LIFT_SPREAD_C, 0]])
        equations = np.reshape(sums, (3, 4)) + priors[:, :3].T @ priors
        rate, heating, lifting = np.linalg.lstsq(equations[:, :3], equations[:, 3], rcond=None)[0].tolist()
        rate = clamp(rate, 1 / TIME_CONSTANT_H[1], 1 / TIME_CONSTANT_H[0])
        return tuple(self.bounded((1 / rate, heating / rate, lifting / rate)))
