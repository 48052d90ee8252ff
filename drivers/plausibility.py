"""Turns what cannot be true into unknown, before it can become power or energy."""

import math
from dataclasses import replace
from typing import Any

import structlog

from drivers.kinds import KINDS
from drivers.signals import Reading

log = structlog.get_logger()

# A site file may give a device less than its nameplate. A wrong scale or a stray code is off by far more.
_RATING_FACTOR = 3
_MARGIN_KW = 0.5
_UNRATED_KW = 50_000.0
_UNRATED_COUNTER_KW = 100.0
_MAX_A = 50_000.0
_COUNTER_STEP_KWH = 1.0  # the coarsest that counters move in
_POLLS_TO_BELIEVE = 3
_LOG_EVERY_S = 3600


class EnergyCounter:
    """A lifetime counter that never steps back or jumps ahead. After a reset it carries on from where it was."""

    def __init__(self) -> None:
        self._kwh: float | None = None
        self._changed_s = -math.inf
        self._offset_kwh = 0.0
        self._doubted: list[tuple[float, float]] = []
        """The raw counts since a jump, each with its time."""

    def follow(self, raw_kwh: float, at_s: float, max_kw: float) -> float | None:
        """The corrected count. None while a jump may still be a glitch."""

        def follows(kwh: float, earlier_kwh: float, earlier_s: float) -> bool:
            return -1e-6 <= kwh - earlier_kwh <= _COUNTER_STEP_KWH + max_kw * (at_s - earlier_s) / 3600

        # Also try without the offset: a counter may have read wrong only while its device was starting.
        for offset_kwh in (self._offset_kwh, 0.0):
            if self._kwh is None or follows(raw_kwh + offset_kwh, self._kwh, self._changed_s):
                if raw_kwh + offset_kwh != self._kwh:
                    self._kwh, self._changed_s = raw_kwh + offset_kwh, at_s
                self._offset_kwh = offset_kwh
                self._doubted = []
                return self._kwh
        if self._doubted and not follows(raw_kwh, *self._doubted[-1]):
            self._doubted = []
        self._doubted.append((raw_kwh, at_s))
        if self._kwh is not None and len(self._doubted) >= _POLLS_TO_BELIEVE:
            self._offset_kwh = self._kwh - self._doubted[0][0]
            self._doubted = []
            self._kwh, self._changed_s = raw_kwh + self._offset_kwh, at_s
            return self._kwh
        return None


class Plausibility:
    """Checks the successive readings of one device against what its kind and rating allow."""

    def __init__(self, device_id: str, kind: str, rated_kw: float | None) -> None:
        max_kw = _RATING_FACTOR * rated_kw + _MARGIN_KW if rated_kw else _UNRATED_KW
        max_kw = max(max_kw, KINDS[kind].uncontrolled_kw)
        self._bounds = {
            "power_kw": (-_MARGIN_KW if KINDS[kind].only_consumes else -max_kw, max_kw),
            "soc": (0.0, 1.0),
            "temperature_c": (-40.0, 120.0),
            "setpoint_c": (0.0, 100.0),
            "frequency_hz": (40.0, 70.0),
            "import_kwh": (0.0, 1e10),
            "export_kwh": (0.0, 1e10),
            "most_charge_kw": (0.0, _UNRATED_KW),
            "most_discharge_kw": (0.0, _UNRATED_KW),
        }
        self._device_id = device_id
        self._counter_max_kw = max_kw if rated_kw else _UNRATED_COUNTER_KW
        """The fastest that a counter can run. A meter has no rating, so its own readings raise this."""
        self._counters = {"import_kwh": EnergyCounter(), "export_kwh": EnergyCounter()}
        self._logged_s: dict[str, float] = {}

    def sift(self, reading: Reading) -> Reading:
        """The reading with its impossible fields set to None, and its energy counters corrected."""
        changes: dict[str, Any] = {
            field: None
            for field, (minimum, maximum) in self._bounds.items()
            if (value := getattr(reading, field)) is not None and not minimum <= value <= maximum
        }
        if reading.currents_a and max(map(abs, reading.currents_a)) > _MAX_A:
            changes["currents_a"] = None
        if reading.power_kw and "power_kw" not in changes:
            self._counter_max_kw = max(self._counter_max_kw, _RATING_FACTOR * abs(reading.power_kw))
        for field, counter in self._counters.items():
            if (raw_kwh := getattr(reading, field)) is None or field in changes:
                continue
            if (kwh := counter.follow(raw_kwh, reading.at_s, self._counter_max_kw)) != raw_kwh:
                changes[field] = kwh
        for field, value in changes.items():
            if value is None and reading.at_s >= self._logged_s.get(field, -math.inf) + _LOG_EVERY_S:
                self._logged_s[field] = reading.at_s
                log.warning("reading_implausible", device=self._device_id, field=field, value=getattr(reading, field))
        return replace(reading, **changes) if changes else reading
