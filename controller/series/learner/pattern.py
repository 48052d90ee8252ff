"""The usual day, on which the default forecaster builds."""

from functools import cached_property

import numpy as np

from controller.domain.arrays import Array, Index, Mask
from controller.series.learner.record import DAY_SLOTS, PastDays
from controller.series.learner.traits import TRAITS, Kind

_BLOCK_SLOTS = 8  # weekends are compared with working days in blocks of two hours
_WIDENING = 1.5  # the spread is widened by this share, divided by the days seen
_DOUBT = 0.3  # the spread added for each unit of log odds, as a share of the mean, divided by the days seen squared
_TAIL = 0.15  # the same beyond _TAIL_LOG_ODDS, however many days were seen
_TAIL_LOG_ODDS = 2.2  # the 10 % and 90 % levels


def cells_of(local_slots: Index) -> Index:
    """Where each slot is found in a pattern, which holds a working day and then a day of the weekend."""
    days, times = np.divmod(local_slots, DAY_SLOTS)
    return np.where(_is_weekend(days), times + DAY_SLOTS, times)


class Pattern:
    """The weighted mean and weighted quantiles of past days, for each quarter-hour of a working day and a weekend."""

    def __init__(self, past: PastDays, kind: Kind) -> None:
        """`past` must not be empty."""
        traits = TRAITS[kind]
        days, columns = np.divmod(past.local_slots, DAY_SLOTS)
        is_first = np.append(True, days[1:] != days[:-1])
        rows = is_first.cumsum() - 1
        self._values_kw, self._weights = np.zeros((2, rows[-1] + 1, DAY_SLOTS))
        self._values_kw[rows, columns] = past.values_kw
        self._weights[rows, columns] = np.exp((past.ages_days.min() - past.ages_days) / traits.memory_days)
        self._shares = np.ones((1, rows[-1] + 1)) if kind == "pv" else self._day_shares(_is_weekend(days[is_first]))
        self._days_seen = np.count_nonzero(self._weights, axis=0)

        # Load goes on at hours not yet seen. Sunshine and showers are not assumed.
        unseen = self._days_seen == 0
        if kind == "load":
            self._values_kw[0, unseen] = (self._weights * self._values_kw).sum() / self._weights.sum()
        self._weights[0, unseen] = 1

        steps = np.arange(-traits.blur_slots, traits.blur_slots + 1)
        self._near = (np.arange(DAY_SLOTS)[:, None] + steps) % DAY_SLOTS
        self._nearness = (traits.blur_slots + 1 - np.abs(steps)) / (traits.blur_slots + 1) ** 2
        mean_kw = self._shares @ (self._weights * self._values_kw) / (self._shares @ self._weights)
        mean_kw = mean_kw[:, self._near] @ self._nearness
        self.mean_kw: Array = np.resize(_without_negatives(mean_kw) if kind == "draw" else mean_kw, 2 * DAY_SLOTS)
        # Inverters report a trickle at night, so dark is not quite zero.
        is_faint = self.mean_kw <= 0.002 * self.mean_kw.max()
        self.is_dark: Mask = is_faint & np.resize(~unseen, 2 * DAY_SLOTS) & (kind == "pv")
        # A tap may be opened at any hour, even one in which none has been yet.
        self._scale_kw = np.abs(self.mean_kw).clip(self.mean_kw.mean() if kind == "draw" else 0)
        # Load can be negative, where a generator has no meter of its own.
        self.floor_kw = min(float(past.values_kw.min()), 0.0) if kind == "load" else 0.0

    def quantiles_kw(self, levels: Array, cells: Index) -> Array:
        """The quantiles in these cells, with a row for each level."""
        ranks, samples_kw = self._ranked
        wanted = 2 * (cells % (DAY_SLOTS * len(self._shares))) + np.append(levels, 0.5)[:, None]
        found_kw = np.interp(wanted, ranks, samples_kw)
        # A few days understate the spread, one day shows none, and no record holds the rare extremes.
        days = self._days_seen[cells % DAY_SLOTS].clip(1)
        bounded = levels.clip(1e-4, 1 - 1e-4)[:, None]
        log_odds = np.log(bounded / (1 - bounded))
        tails = log_odds - log_odds.clip(-_TAIL_LOG_ODDS, _TAIL_LOG_ODDS)
        doubt_kw = self._scale_kw[cells] * (_DOUBT * log_odds / days**2 + _TAIL * tails)
        wide_kw: Array = found_kw[-1] + (found_kw[:-1] - found_kw[-1]) * (1 + _WIDENING / days) + doubt_kw
        return wide_kw

    @cached_property
    def _ranked(self) -> tuple[Array, Array]:
        """The distributions of all cells on one axis, for one interpolation: cell c has ranks 2c to 2c + 1."""
        samples_kw = self._values_kw.T[self._near].reshape(DAY_SLOTS, -1)
        order = samples_kw.argsort(axis=1, kind="stable") + samples_kw.shape[1] * np.arange(DAY_SLOTS)[:, None]
        nearby = self._weights.T[self._near] * self._nearness[:, None]
        weights = np.concatenate([(nearby * shares).take(order) for shares in self._shares])
        sums = weights.cumsum(axis=1)
        ranks = (sums - weights / 2) / sums[:, -1:]
        counted = weights > 0
        first, last = counted.argmax(axis=1), -1 - counted[:, ::-1].argmax(axis=1)
        cells = np.arange(len(ranks))
        # Each cell's least and greatest sample hold out to its ends.
        samples_kw = np.resize(samples_kw.take(order), ranks.shape)
        samples_kw = np.column_stack((samples_kw[cells, first], samples_kw, samples_kw[cells, last]))
        ranks = np.pad(ranks, ((0, 0), (1, 1)), constant_values=(0, 1)) + 2 * cells[:, None]
        counted = np.pad(counted, ((0, 0), (1, 1)), constant_values=True)
        return ranks[counted], samples_kw[counted]

    def _day_shares(self, weekend: Mask) -> Array:
        """Each day's weight for a working day and for a weekend, kept apart as far as they differ beyond chance."""
        kinds = np.array([~weekend, weekend])
        is_whole = np.count_nonzero(self._weights, axis=1) >= 0.9 * DAY_SLOTS
        counts = (kinds & is_whole).sum(axis=1)
        if counts.min() < 2:
            return np.ones((1, len(weekend)))
        blocks_kw = self._values_kw[is_whole].reshape(-1, DAY_SLOTS // _BLOCK_SLOTS, _BLOCK_SLOTS).mean(axis=2)
        means_kw = kinds[:, is_whole] @ blocks_kw / counts[:, None]
        scatter = np.square(blocks_kw - means_kw[weekend[is_whole].astype(np.intp)]).sum() / (counts.sum() - 2)
        chance, seen = scatter * (1 / counts).sum(), np.square(means_kw[0] - means_kw[1]).sum()
        apart = min(1 - chance / seen, 0.999) if seen > chance else 0.0
        day_weights = self._weights.sum(axis=1)
        shares: Array = 1 - apart + apart * kinds * (day_weights.sum() / (kinds @ day_weights))[:, None]
        return shares


def _without_negatives(days_kw: Array) -> Array:
    """Each day keeps its energy, which cutting off only the negative half of the noise would raise."""
    positive_kw: Array = days_kw.clip(0)
    positive_kw *= (days_kw.sum(axis=1).clip(0) / positive_kw.sum(axis=1).clip(1e-12))[:, None]
    return positive_kw


def _is_weekend(days: Index) -> Mask:
    """1970 began on a Thursday."""
    return (days + 3) % 7 >= 5
