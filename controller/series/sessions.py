"""Reads a charger's record of visits: when each car came, when it left, and the energy that it took."""

import re
from collections.abc import Mapping
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import DAY_S
from controller.series.formats import names
from controller.series.formats.numbers import is_number, read_numbers
from controller.series.formats.sheet import MAX_BYTES, NULLS, Sheet, listed, quoted
from controller.series.formats.stamps import read_stamps
from controller.series.formats.time_columns import TimeColumn, find_time_columns
from controller.series.formats.times import zone_of
from controller.series.formats.unit_names import find_unit, lift_units, unit_in
from controller.series.formats.unpack import read_sheet
from controller.series.formats.zones import both_passes
from controller.series.units import Quantity, convert
from controller.site.charger import ChargingSession, Sessions
from controller.site.model import Site
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from drivers.common.tomlfile import read_bytes

_ARRIVES = re.compile("plug(ged)?in|arriv|(?<!dis)connect|ankunft")
_LEAVES = re.compile("plug(ged)?out|unplug|depart|leave|disconnect|abfahrt")
_MOST_KWH = 300.0


def recorded_sessions(site: Site, key: str, record: Sessions) -> list[ChargingSession]:
    """The sessions of the file that the site file names under `key`. Raises InputError."""
    try:
        sessions = read_sessions(
            record.file,
            site.site.timezone,
            arrive=record.arrive,
            leave=record.leave,
            energy=record.energy,
            where=record.where,
            options=record,
        )
    except InputError as error:
        raise site.error(key, str(error)) from None
    shift_s = record.shift_days * DAY_S
    return [ChargingSession(s.arrive_s + shift_s, s.leave_s + shift_s, s.energy_kwh) for s in sessions]


def read_sessions(
    path: Path,
    zone: ZoneInfo,
    *,
    arrive: str | None,
    leave: str | None,
    energy: str | None,
    where: Mapping[str, str],
    options: ReadOptions,
) -> list[ChargingSession]:
    """The finished sessions in order, each cut at the next arrival. Columns that are not named are recognised."""
    sheet = read_sheet(read_bytes(path, MAX_BYTES), str(path), options).where({**options.where, **where})
    sheet = lift_units(sheet)
    leaving = _time_column(sheet, leave, "leave", _LEAVES)
    energy_column = _energy_column(sheet, energy or options.column)
    is_whole = [
        all(sheet.columns[index][row].lower() not in NULLS for index in (leaving.indices[-1], energy_column))
        for row in range(len(sheet.lines))
    ]
    if not any(is_whole):
        raise sheet.error(0, "no visit has both a plug-out time and an energy", "check `leave` and `energy`")
    sheet = sheet.take(np.flatnonzero(is_whole).tolist())
    arriving, leaving = _time_column(sheet, arrive, "arrive", _ARRIVES), _time_column(sheet, leave, "leave", _LEAVES)
    arrive_s, leave_s = _instants(sheet, arriving, leaving, options, zone)
    energy_kwh = _energy_kwh(sheet, energy_column, options)
    for is_wrong, problem in ((leave_s < arrive_s, "leaves before it arrives"), (energy_kwh < 0, "takes less than 0")):
        if is_wrong.any():
            raise sheet.error(int(is_wrong.argmax()), f"the car {problem}", "mend it, or check the columns' names")
    order = np.lexsort((leave_s, arrive_s))
    arrive_s, energy_kwh = arrive_s[order], energy_kwh[order]
    leave_s = np.minimum(leave_s[order], np.append(arrive_s[1:], np.inf))
    sessions = map(ChargingSession, arrive_s.tolist(), leave_s.tolist(), energy_kwh.tolist())
    return [session for session in sessions if session.leave_s > session.arrive_s]


def _time_column(sheet: Sheet, wanted: str | None, key: str, pattern: re.Pattern[str]) -> TimeColumn:
    if wanted is not None:
        index = sheet.index(wanted, f"`{key}`")
        return next(column for column in find_time_columns(sheet, wanted) if index in column.indices)
    columns = find_time_columns(sheet)
    is_side = names.is_start if key == "arrive" else names.is_end
    found = [column for column in columns if pattern.search(names.squash(column.name))]
    found = found or [column for column in columns if is_side(column.name)]
    if len(found) != 1:
        advice = f"set `{key}` to one of: {listed(sheet.names)}"
        raise sheet.error(None, f"does not show which column says when cars {key}", advice)
    return found[0]


def _energy_column(sheet: Sheet, wanted: str | None) -> int:
    if wanted is not None:
        return sheet.index(wanted, "`energy`")
    found = [
        index
        for index, name in enumerate(sheet.names)
        if (unit_in(name) in ("Wh", "kWh", "MWh") or re.search("energ|kwh", names.squash(name)))
        and "/" not in (unit_in(name) or "")
        and any(map(is_number, sheet.sample(index)))
    ]
    if len(found) != 1:
        advice = f"set `energy` to one of: {listed(sheet.names)}"
        raise sheet.error(None, "does not show which column holds the energy", advice)
    return found[0]


def _instants(
    sheet: Sheet, arriving: TimeColumn, leaving: TimeColumn, options: ReadOptions, site_zone: ZoneInfo
) -> tuple[Array, Array]:
    """Arrivals and departures. Sessions are too sparse to show which pass of the repeated autumn hour is meant.

    So the first pass is taken, unless the car would then leave before it arrives.
    """
    stamps = read_stamps(sheet, [*arriving.texts, *leaving.texts], options.date_order)
    passes_s = both_passes(stamps.wall_s, zone_of(sheet, arriving, 0, options, site_zone))
    written_s = stamps.wall_s - stamps.offset_s
    first_s, second_s = (np.where(np.isnan(written_s), pass_s, written_s) for pass_s in passes_s)
    arrive_s, leave_s = np.split(first_s, 2)
    return arrive_s, np.where(leave_s < arrive_s, second_s[len(arrive_s) :], leave_s)


def _energy_kwh(sheet: Sheet, column: int, options: ReadOptions) -> Array:
    unit = options.unit or find_unit(sheet, column) or "kWh"
    if not re.fullmatch("[kmg]?wh", unit.strip().lower()):
        raise sheet.error(None, f"{quoted(unit)} is not a unit of energy", "set `unit` to Wh, kWh or MWh")
    values = read_numbers(sheet, column, options.decimal)
    kwh = convert(values, np.ones(len(values)), unit, Quantity.POWER, None)  # the kW over one hour are its kWh
    if (usual_kwh := float(np.median(kwh))) > _MOST_KWH:
        raise sheet.error(None, f"no car usually takes {usual_kwh:g} kWh", "if the energy is in Wh, set `unit` to Wh")
    return kwh
