"""Finds the zone that a file names, and turns times on its wall clock into instants."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.series.formats.names import squash, words

_HOURS = {
    "": 0, "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2,
    "EET": 2, "EEST": 3, "EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7,
    "AEST": 10, "AEDT": 11,
}  # fmt: skip
# Over a column, "CET" stands for the clock of those countries, summer time included.
_REGIONS = {
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Helsinki"),
    "wet": "Europe/Lisbon",
    "bst": "Europe/London",
}
_WALL_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class ClockChangeError(Exception):
    """A row's time was skipped by the clocks, or came twice and the file does not show which is meant."""

    def __init__(self, row: int, *, is_skipped: bool) -> None:
        self.row, self.is_skipped = row, is_skipped


def offset_of(text: str) -> float | None:
    """The seconds in Z, +02:00, CEST or UTC+3."""
    match = re.fullmatch(r"([A-Z]*) ?(?:([+−-])(\d\d?)(?::?([0-5]\d))?)?", text.upper())
    if not match or match[1] not in _HOURS:
        return None
    if not match[2]:
        return _HOURS[match[1]] * HOUR_S
    seconds = int(match[3]) * HOUR_S + int(match[4] or 0) * 60
    if seconds > 14 * HOUR_S:
        return None
    return seconds if match[2] == "+" else -seconds


def zone_in(text: str) -> tzinfo | None:
    """The zone that a heading such as "MTU (CET/CEST)", "HourUTC" or "Start UTC+03:00" names."""
    text = text[:200]
    if match := re.search(r"\b(?:Africa|America|Asia|Atlantic|Australia|Europe|Pacific|Etc)(?:/[\w+-]+)+", text):
        try:
            return ZoneInfo(match[0])
        except (KeyError, ValueError, OSError):
            return None
    for word in words(text):
        if word in _REGIONS:
            return ZoneInfo(_REGIONS[word])
    if match := re.search(r"(?:UTC|GMT) ?[+−-]\d\d?(?::?\d\d)?", text.upper()):
        offset_s = offset_of(match[0])
        return None if offset_s is None else timezone(timedelta(seconds=offset_s))
    if {"utc", "gmt"} & set(words(text)) or squash(text).endswith("utc"):
        return UTC
    return ZoneInfo("Europe/Copenhagen") if squash(text) in ("hourdk", "timedk") else None


def both_passes(wall_s: Array, zone: tzinfo) -> tuple[Array, Array]:
    """Each time by the offset before a change of the clocks, and by the one after.

    The first is the earlier where the clocks go back, and the later where they skip the time.
    """

    def offsets_s(walls_s: Array, fold: int) -> Array:
        walls = ((_WALL_EPOCH + timedelta(seconds=s)).replace(tzinfo=zone, fold=fold) for s in walls_s.tolist())
        return np.array([(wall.utcoffset() or timedelta()).total_seconds() for wall in walls])

    # The zone is asked about each day, and about each quarter-hour only on the days of a change.
    days_s, day_of = np.unique(wall_s // DAY_S * DAY_S, return_inverse=True)
    usual_s = offsets_s(days_s - HOUR_S, 0)
    is_near = (usual_s != offsets_s(days_s + DAY_S, 1))[day_of]
    slots_s, slot_of = np.unique(wall_s[is_near] // SLOT_S * SLOT_S, return_inverse=True)
    first_s, second_s = wall_s - usual_s[day_of], wall_s - usual_s[day_of]
    first_s[is_near] = wall_s[is_near] - offsets_s(slots_s, 0)[slot_of]
    second_s[is_near] = wall_s[is_near] - offsets_s(slots_s, 1)[slot_of]
    return first_s, second_s


def localize(wall_s: Array, zone: tzinfo, is_blank: Mask) -> Array:
    """The instants of local times. A blank row that has no instant gets NaN.

    The rows' order tells the two passes of the repeated autumn hour apart.
    """
    first_s, second_s = both_passes(wall_s, zone)
    is_skipped = first_s > second_s
    if (is_skipped & ~is_blank).any():
        raise ClockChangeError(int((is_skipped & ~is_blank).argmax()), is_skipped=True)
    instants_s = np.where(is_skipped, np.nan, first_s)
    rows = np.flatnonzero(first_s < second_s)
    if not len(rows):
        return instants_s
    if np.sign(np.diff(wall_s)).sum() < 0:  # the newest row comes first
        rows = rows[::-1]
    for run in np.split(rows, np.flatnonzero(np.abs(np.diff(rows)) > 1) + 1):
        walls_s = wall_s[run]
        turns = np.flatnonzero(np.diff(walls_s) < 0)
        if len(turns) == 1:
            later = run[turns[0] + 1 :]
        elif not len(turns) and np.all(np.unique(walls_s, return_counts=True)[1] == 2):
            later = run[1::2]  # hourly rows, or a sheet that was sorted by this column
        elif is_blank[run].all():
            instants_s[run] = np.nan
            continue
        else:
            raise ClockChangeError(int(run.min()), is_skipped=False)
        instants_s[later] = second_s[later]
    return instants_s
