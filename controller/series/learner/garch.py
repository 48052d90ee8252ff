"""The forecaster of Mashlakov et al. (2021). Wherever it has no model, the usual day stands in."""

import asyncio
import pickle
import subprocess
import threading
from datetime import datetime, timedelta
from statistics import NormalDist
from zoneinfo import ZoneInfo

import numpy as np
import structlog

from controller.domain import child_process
from controller.domain.arrays import Array, Index
from controller.domain.clock import SLOT_S
from controller.series.learner import dcc_fit
from controller.series.learner.correction import fading
from controller.series.learner.dcc import Dcc
from controller.series.learner.forecast import Learner
from controller.series.learner.record import DAY_SLOTS, to_local
from controller.series.learner.traits import TRAITS, Kind

WINDOW_DAYS, REFIT_DAYS, MIN_DAYS = 100, 14, 28
_HALF_HOURS = DAY_SLOTS // 2
_FIT_LIMIT_S = 600
_one_at_a_time = threading.Lock()


class GarchLearner(Learner):
    """Forecasts a series by ARMA-GARCH-DCC, fitted anew every two weeks.

    It waits for its fits, unless it has ever been used on an event loop. Then they run in another process.
    """

    def __init__(self, kind: Kind, zone: ZoneInfo, peak_kw: float | None = None) -> None:
        super().__init__(kind, zone, peak_kw)
        winter = datetime(2025, 1, 1, tzinfo=zone)
        standard_offset = (winter.utcoffset() or timedelta()) - (winter.dst() or timedelta())
        self._standard_offset_slots = int(standard_offset.total_seconds() // SLOT_S)
        self.model: Dcc | None = None
        """The latest fit. None while the history is too short, and after a fit that failed."""
        self._window = b""
        self._is_live = _is_on_event_loop()
        self._is_fitting = False

    def _forecast(self, now_s: float, edges_s: Array, levels: Array | None, latest_kw: float | None) -> Array:
        usual_kw = super()._forecast(now_s, edges_s, levels, latest_kw)
        # The present goes first, for the latest measurement to be compared with.
        local = self._local((np.concatenate(([now_s], edges_s[:-1])) // SLOT_S).astype(np.intp))
        today = int(local[0]) // DAY_SLOTS
        days_kw = self._days_kw(int(now_s // SLOT_S), today)
        # It is fitted at fixed dates, so that a forecast does not depend on when earlier ones were asked for.
        if (model := self._refitted(days_kw[: -1 - today % REFIT_DAYS][-WINDOW_DAYS:])) is None:
            return usual_kw
        cells = local // 2 - today * _HALF_HOURS
        rows_kw = model.forecast(days_kw[-1 - WINDOW_DAYS :], int(cells.max()) // _HALF_HOURS + 1)
        mean_kw, sigma_kw = (np.where(cells < 0, np.nan, kw.ravel()[cells.clip(0)]) for kw in rows_kw)
        if latest_kw is not None and np.isfinite(latest_kw - mean_kw[0]):
            leads_s = np.maximum(np.concatenate(([0.0], (edges_s[:-1] + edges_s[1:]) / 2 - now_s)), 0)
            trust = fading(leads_s, TRAITS[self._kind].latest_fade_s)
            mean_kw = mean_kw + trust * (latest_kw - mean_kw[0])
            sigma_kw = sigma_kw * np.sqrt(1 - trust**2)
        if levels is not None:
            probits = [NormalDist().inv_cdf(level) for level in levels.clip(1e-4, 1 - 1e-4).tolist()]
            mean_kw = mean_kw + np.outer(probits, sigma_kw)
        floor_kw = float(np.nanmin(days_kw, initial=0.0)) if self._kind == "load" else 0.0
        forecast_kw = mean_kw[..., 1:].clip(floor_kw, self._peak_kw)
        return np.where(np.isnan(forecast_kw), usual_kw, forecast_kw)

    def _local(self, slots: Index) -> Index:
        """Slots by the local clock. PV keeps to standard time all year, since the sun does not move with the clocks."""
        return slots + self._standard_offset_slots if self._kind == "pv" else to_local(slots, self._zone)

    def _days_kw(self, now_slot: int, today: int) -> Array:
        """The mean of each half-hour, with NaN where unknown. The last row is today's."""
        days = WINDOW_DAYS + REFIT_DAYS
        past = self._record.lately(now_slot, self._zone, days + 1)
        local = self._local(past.slots) if self._kind == "pv" else past.local_slots
        cells = local // 2 - (today - days + 1) * _HALF_HOURS
        # Half of a half-hour is not what was modelled, and would make the rest of it look certain.
        kept = (
            (cells >= 0)
            & (cells < days * _HALF_HOURS)
            & (past.slots < now_slot - self._local(np.array([now_slot])) % 2)
        )
        sums_kw, counts = (np.bincount(cells[kept], by, days * _HALF_HOURS) for by in (past.values_kw[kept], None))
        return (sums_kw / np.where(counts, counts, np.nan)).reshape(days, _HALF_HOURS)

    def _refitted(self, window_kw: Array) -> Dcc | None:
        self._is_live |= _is_on_event_loop()
        if not self._is_fitting and window_kw.tobytes() != self._window:
            self._window = window_kw.tobytes()
            is_known = ~np.isnan(window_kw)
            first_day = is_known.any(axis=1).argmax()
            window_kw = np.where(is_known.sum(axis=0) >= MIN_DAYS, window_kw, np.nan)[first_day:]
            if np.isnan(window_kw).all():
                self.model = None
            elif self._is_live:
                self._is_fitting = True
                threading.Thread(target=self._fit, args=(window_kw,), name="garch", daemon=True).start()
            else:
                self._fit(window_kw)
        return self.model

    def _fit(self, window_kw: Array) -> None:
        try:
            self.model = _fit_elsewhere(window_kw) if self._is_live else dcc_fit.fit(window_kw)
        except (ValueError, ArithmeticError, ImportError, OSError, pickle.PickleError, subprocess.TimeoutExpired) as e:
            self.model = None
            if self._is_live:
                structlog.get_logger().warning("garch_fit_failed", kind=self._kind, error=str(e))
        finally:
            self._is_fitting = False


def _fit_elsewhere(window_kw: Array) -> Dcc:
    """A thread would share the interpreter with the control loop, and leave SciPy in the daemon for good."""
    with _one_at_a_time:
        command = list(child_process.command_for(dcc_fit.__name__))
        question = pickle.dumps((window_kw,))
        done = subprocess.run(command, input=question, capture_output=True, timeout=_FIT_LIMIT_S, check=False)
    if done.returncode:
        raise ValueError(done.stderr.decode(errors="replace").strip().rpartition("\n")[2] or "the process was killed")
    model: Dcc = pickle.loads(done.stdout)
    return model


def _is_on_event_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
