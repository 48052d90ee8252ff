"""Corrects a forecast that was given, from a file, a pattern or a service, by what has been measured since."""

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.series.learner import Kind
from controller.series.learner.correction import PastErrors, carried_error_kw, fading
from controller.series.learner.traits import TRAITS

KEPT_SLOTS = 288


class GivenErrors:
    """The errors of one given forecast of load or PV over the last three days."""

    def __init__(self, kind: Kind, peak_kw: float | None) -> None:
        self._traits, self._peak_kw = TRAITS[kind], peak_kw
        self._rows: Array = np.empty((0, 3))
        """For each quarter-hour: its start, what was measured, and what was given."""

    def add(self, starts_s: Array, measured_kw: Array, given_kw: Array) -> None:
        rows = np.column_stack([starts_s, measured_kw, given_kw])
        older = self._rows[~np.isin(self._rows[:, 0], starts_s)]
        self._rows = np.concatenate([older, rows[np.isfinite(rows).all(axis=1)]])[-KEPT_SLOTS:]

    def corrected(self, edges_s: Array, given_kw: Array, surprise_kw: float | None) -> Array:
        """`surprise_kw` is the latest measurement less what was given for that time."""
        now_s = float(edges_s[0])
        starts_s, measured_kw, was_given_kw = self._rows[self._rows[:, 0] < slot_of(now_s)].T
        past = PastErrors(slot_of(now_s) - SLOT_S - starts_s, measured_kw, was_given_kw)
        leads_s = (edges_s[:-1] + edges_s[1:]) / 2 - now_s
        correction_kw = carried_error_kw(past, self._traits.given_persistences, given_kw, leads_s, self._peak_kw)
        if surprise_kw is not None:
            trust = fading(leads_s, self._traits.latest_fade_s)
            if self._peak_kw is not None and given_kw[0] > 0:  # the sun's error ends with the day
                trust *= np.minimum(given_kw / given_kw[0], 1.0)
            correction_kw += trust * (surprise_kw - np.nan_to_num(correction_kw[0]))
        # A load that holds unmetered PV may be negative, but a correction does not make it more so.
        lowest_kw = np.minimum(given_kw, 0.0)
        highest_kw = np.inf if self._peak_kw is None else np.maximum(given_kw, self._peak_kw)
        return np.clip(given_kw + correction_kw, lowest_kw, highest_kw)
