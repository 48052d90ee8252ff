"""Learns a tank's heat loss from the spells in which it cools most slowly. A draw can only make it cool faster."""

from statistics import median
from typing import NamedTuple

from controller.assets.operation import clamp
from controller.assets.thermal.trial import Finite, Trial
from controller.domain.clock import DAY_S, HOUR_S

ROOM_C = 20.0
"""Around the tank."""
LOSS_W_PER_K = (0.3, 8.0)
"""The bounds for 200 litres. They grow with the tank's surface."""

_SPELL_H = 2.0
_STEADY_H = 4.0  # for a temperature that an element holds flat
_TRICKLE_KW = 0.01
_TRICKLE_SHARE = 0.1  # of the rating. More power than this stirs the layers.
_QUIET_KW = 0.09  # for 200 litres. Where more hot water is expected, a steady draw would pass for a loss.
_MIN_ABOVE_ROOM_C = 10.0
_DAYS = 9
_SENSOR_NOISE_C = 0.2  # with a noisy sensor, the slowest of many spells seems too slow by up to this much


class TankStep(NamedTuple):
    """The time between two readings."""

    start_s: float
    end_s: float
    start_c: float
    end_c: float
    power_kw: float
    expected_draw_kw: float


class Balance(NamedTuple):
    """The heat that a tank lost in some time, and the integral of its temperature above the room's."""

    hours: Finite = 0.0
    lost_kwh: Finite = 0.0
    above_room_c_h: Finite = 0.0

    def plus(self, hours: float, lost_kwh: float, above_room_c_h: float) -> "Balance":
        return Balance(self.hours + hours, self.lost_kwh + lost_kwh, self.above_room_c_h + above_room_c_h)


class Piece(NamedTuple):
    """The time since the reading last fell. From one fall to the next, the sensor's rounding cancels."""

    end_s: Finite
    balance: Balance = Balance()


class TankRecord(NamedTuple):
    """All that the learner keeps."""

    trial: Trial
    losses_w_per_k: tuple[Finite, ...] = ()
    """The lowest of each of the last days."""
    day_s: Finite | None = None
    slowest: tuple[Finite, Finite] | None = None
    """Of today's slowest spell: its loss in W/K, and by how many °C each W/K cooled the tank."""
    spell: Balance = Balance()
    """The finished pieces since hot water was last expected. Heating only interrupts a spell."""
    piece: Piece | None = None


class TankLearner:
    """Takes the median of each day's lowest loss, and tries it on the next day's slowest spell."""

    def __init__(self, given_w_per_k: float, litres: float, kwh_per_c: float, rated_kw: float) -> None:
        self.given_w_per_k, self._kwh_per_c, self._rated_kw = given_w_per_k, kwh_per_c, rated_kw
        self._surface: float = (litres / 200) ** (2 / 3)

    def resume(self, record: TankRecord | None) -> TankRecord:
        """The record to go on from. If the site file's loss has changed, it gets a new trial."""
        if record is not None and record.trial.given == (self.given_w_per_k,):
            return record
        return TankRecord(Trial((self.given_w_per_k,)), record.losses_w_per_k if record else ())

    def in_use_w_per_k(self, record: TankRecord | None) -> float:
        adopted = self.resume(record).trial.adopted
        return self._bounded(adopted[0]) if adopted else self.given_w_per_k

    def _bounded(self, loss_w_per_k: float) -> float:
        return clamp(loss_w_per_k, LOSS_W_PER_K[0] * self._surface, LOSS_W_PER_K[1] * self._surface)

    def see(self, record: TankRecord, step: TankStep) -> TankRecord:
        if record.day_s is None or record.day_s > step.end_s:
            record = record._replace(day_s=step.start_s)
        elif step.end_s - record.day_s >= DAY_S:
            record = self._close_day(record)._replace(day_s=step.start_s)
        if step.expected_draw_kw > _QUIET_KW * self._surface or step.end_c < ROOM_C + _MIN_ABOVE_ROOM_C:
            return record._replace(spell=Balance(), piece=None)
        if step.power_kw > _TRICKLE_SHARE * self._rated_kw:
            return record._replace(piece=None)
        has_fallen, is_held = step.end_c < step.start_c, step.power_kw > _TRICKLE_KW
        if record.piece is None or record.piece.end_s != step.start_s:
            return record._replace(piece=Piece(step.end_s) if has_fallen or is_held else None)
        hours = (step.end_s - step.start_s) / HOUR_S
        lost_kwh = step.power_kw * hours + self._kwh_per_c * (step.start_c - step.end_c)
        balance = record.piece.balance.plus(hours, lost_kwh, (step.start_c - ROOM_C) * hours)
        if not has_fallen and not (is_held and balance.hours >= _STEADY_H):
            return record._replace(piece=Piece(step.end_s, balance))
        spell = record.spell.plus(*balance)
        if spell.hours < _SPELL_H or spell.above_room_c_h <= 0:
            return record._replace(spell=spell, piece=Piece(step.end_s))
        loss_w_per_k, slowest = 1000 * spell.lost_kwh / spell.above_room_c_h, record.slowest
        # A tank that gains heat has another source, such as a solar coil.
        if loss_w_per_k > 0 and (slowest is None or loss_w_per_k < slowest[0]):
            slowest = loss_w_per_k, spell.above_room_c_h / 1000 / self._kwh_per_c
        return record._replace(slowest=slowest, spell=Balance(), piece=Piece(step.end_s))

    def _close_day(self, record: TankRecord) -> TankRecord:
        if record.slowest is None or record.slowest[0] > LOSS_W_PER_K[1] * self._surface:  # water was drawn in each
            return record._replace(slowest=None)
        (loss_w_per_k, c_per_w_per_k), trial = record.slowest, record.trial
        if trial.fit:
            trial = trial.scored(*((tried - loss_w_per_k) * c_per_w_per_k for tried in (trial.given[0], trial.fit[0])))
        losses_w_per_k = (*record.losses_w_per_k, round(loss_w_per_k, 3))[-_DAYS:]
        return TankRecord(
            trial.after_day((self._bounded(median(losses_w_per_k)),), _SENSOR_NOISE_C),
            losses_w_per_k,
            None,
            None,
            record.spell,
            record.piece,
        )
