"""Each account's energy over a period: who was a member when, and what stands in for a missing reading."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array, Mask
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.series.columns import read_columns
from controller.series.formats.sheet import listed
from controller.series.units import Quantity, convert
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.site.read_options import ReadOptions
from drivers.common.errors import InputError
from drivers.common.tomlfile import suggest

_MAX_UNREAD = 1 / 3
"""If nobody has a reading for more than this share of a period, that time is left out and not estimated."""
_MAX_INTERVALS = 200_000


@dataclass(frozen=True)
class Readings:
    """The energy that each account is billed for, and where readings were missing."""

    edges_s: Array
    net_kwh: Mapping[str, Array]
    """Of the accounts that can be billed, with estimates in the gaps."""
    present: Mapping[str, Mask]
    """When each is billed."""
    estimated: Mapping[str, Mask]
    left_out: Mask
    """Nobody has a reading here, and nobody is billed."""
    unread: tuple[str, ...]
    """Members without any reading."""
    notes: list[str] = field(default_factory=list)


def membership(site: Site, name: str, edges_s: Array) -> Mask:
    """The intervals in which an account belongs to the community."""
    member, zone = site.members.get(name), site.site.timezone
    is_member = np.ones(len(edges_s) - 1, dtype=bool)
    if member and member.joined:
        is_member &= edges_s[1:] > local_instant(member.joined, time(), zone)
    if member and member.left:
        is_member &= edges_s[:-1] < local_instant(member.left + timedelta(1), time(), zone)
    return is_member


def complete(site: Site, edges_s: Array, power_kw: Mapping[str, Array], is_estimate: Mapping[str, Mask]) -> Readings:
    """Fills the gaps with estimates. `power_kw` is NaN in a gap, and an estimate already where `is_estimate`."""
    hours = np.diff(edges_s) / HOUR_S
    nothing = np.full(len(hours), np.nan)
    is_blank = np.isnan([nothing, *power_kw.values()]).all(axis=0)
    left_out = is_blank & (hours[is_blank].sum() > _MAX_UNREAD * hours.sum())
    clock = clock_quarters(edges_s, site.site.timezone)
    net_kwh, present, estimated, unread = {}, {}, {}, []
    for name in site.network().nodes:
        is_billed = membership(site, name, edges_s) & ~left_out
        own_kw = np.where(is_billed, power_kw.get(name, nothing), np.nan)
        if np.isnan(own_kw).all():
            if is_billed.any() and name in site.members:
                unread.append(name)
        elif name in site.members or np.nan_to_num(own_kw).any():
            net_kwh[name] = filled(own_kw, edges_s, clock) * hours * is_billed
            present[name] = is_billed
            estimated[name] = is_billed & (np.isnan(own_kw) | is_estimate.get(name, False))
    return Readings(edges_s, net_kwh, present, estimated, left_out, tuple(unread))


def clock_quarters(edges_s: Array, zone: ZoneInfo) -> Array:
    """The quarter-hour of the local day in which each interval starts."""
    starts = (datetime.fromtimestamp(start_s, zone) for start_s in edges_s[:-1].tolist())
    return np.array([start.hour * 4 + start.minute // 15 for start in starts])


def filled(values: Array, edges_s: Array, clock: Array) -> Array:
    """A gap takes the mean of that time on the other days, or else a line between its neighbours."""
    if (is_known := ~np.isnan(values)).all():
        return values
    quarters = clock.astype(np.intp)
    sums, counts = (np.bincount(quarters, own, DAY_S // SLOT_S)[quarters] for own in (np.nan_to_num(values), is_known))
    between = np.interp(edges_s[:-1], edges_s[:-1][is_known], values[is_known])
    return np.where(is_known, values, np.where(counts > 0, sums / counts.clip(min=1), between))


def read_meters(site: Site, path: Path, options: ReadOptions) -> Readings:
    """A column for each member, and optionally for the site's own account. Raises InputError."""
    wanted = {name: [name] for name in site.network().nodes}
    wanted |= {name: [name, member.meter_id] for name, member in site.members.items() if member.meter_id}
    columns = read_columns(path, wanted, options, site.site.timezone)
    hours, power_kw = np.diff(columns.edges_s) / HOUR_S, {}
    for name, values in columns.values.items():
        try:
            power_kw[name] = convert(values, hours, columns.units[name] or "kWh", Quantity.POWER, None)
        except ValueError:
            raise InputError(f'{path}: {name}: "{columns.units[name]}" is no energy; give --unit kWh') from None
        if (np.abs(power_kw[name]) > 1e7).any():
            raise InputError(f"{path}: {name}: holds {np.nanmax(np.abs(values)):g}, which cannot be right; mend it")
    edges_s = _with_gaps_divided(columns.edges_s, np.logical_and.reduce(np.isnan(list(power_kw.values()))))
    rows = columns.edges_s.searchsorted(edges_s[:-1], side="right") - 1
    readings = complete(site, edges_s, {name: kw[rows] for name, kw in power_kw.items()}, {})
    for name in readings.unread:
        if name in power_kw:
            raise InputError(f"{path}: member {name} has no reading at all; add them, or set `joined` or `left`")
        hint = suggest(name, columns.others) if columns.others else ""
        advice = f"add one, or set members.{name}.meter_id to its heading" + (
            f" ({hint})" if hint.endswith("?") else ""
        )
        raise InputError(f'{path}: has no column for member "{name}"; {advice}')
    if not readings.net_kwh.keys() & site.members.keys():
        raise InputError(f"{path}: holds no reading from a time when anybody was a member; check `joined` and `left`")
    readings.notes.extend(f"The meter file: {note}." for note in columns.notes)
    if columns.others:
        readings.notes.append(f"These columns belong to no member, and are left out: {listed(columns.others)}.")
    network = site.network()
    for point in network.points:
        if point.name not in power_kw and (point.devices or point.name in network.loaded):
            readings.notes.append(f'There is no column "{point.name}", so its devices and common load are not billed.')
    return readings


def _with_gaps_divided(edges_s: Array, is_gap: Mask) -> Array:
    """Rows that are missing come as one long interval. It gets the file's own step, so that days keep their shape."""
    lengths_s = np.diff(edges_s)
    if is_gap.all():
        return edges_s
    step_s = max(float(np.median(lengths_s[~is_gap])), SLOT_S, lengths_s[is_gap].sum() / _MAX_INTERVALS)
    pieces = [
        np.linspace(edges_s[i], edges_s[i + 1], round(lengths_s[i] / step_s) + 1)[1:-1] for i in np.flatnonzero(is_gap)
    ]
    return np.unique(np.concatenate([edges_s, *pieces]))
