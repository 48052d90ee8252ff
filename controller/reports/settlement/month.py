"""A month's settlement, from the daemon's journal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta

import numpy as np

from controller.community.settlement import base_case
from controller.community.settlement.accounts import Accounts, Reserves, settle_accounts
from controller.community.settlement.base_case import BatteryPowers, Period
from controller.community.settlement.bills import GrossEnergy
from controller.community.settlement.prices import prices_over
from controller.community.settlement.readings import complete
from controller.community.settlement.records import AccountMean
from controller.domain.arrays import Array, Mask
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.plan import PlanError
from controller.journal.history import JournalReader
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.performance import HALF_HOUR_S
from controller.reports.delivery.build import build_report
from controller.reports.delivery.documents import ReportDocument
from controller.site.fields import local_instant
from controller.site.model import Site
from drivers.common.errors import InputError

_HOURS = SLOT_S / HOUR_S
_METERED = 0.9
"""A mean over less than this share of a quarter-hour is an estimate."""
_MIN_METERED = 0.2
"""A mean over less than this share is not used, if the account has better readings."""


class NothingRecorded(InputError):
    """The journal holds no member's readings for the month."""


def next_month(month: date) -> date:
    return (month.replace(day=1) + timedelta(32)).replace(day=1)


def month_span_s(site: Site, month: date) -> tuple[int, int]:
    start_s, end_s = (int(local_instant(day, time(), site.site.timezone)) for day in (month, next_month(month)))
    return start_s, end_s


@dataclass(frozen=True)
class _Ordered:
    """What orders moved, by account and quarter-hour. Positive is more consumption."""

    kwh: Mapping[str, Array]
    pv_kwh: Mapping[str, Array]
    has_reserves: Mask
    """Where anything was awarded, ordered, or offered with binding force."""


class RecordedMonth:
    """Reads one month from the journal, so that it can be settled once the journal is closed."""

    def __init__(self, site: Site, history: JournalReader, month: date, now_s: float) -> None:
        """Raises InputError."""
        self._site, self._network = site, site.network()
        span_s = month_span_s(site, month)
        first_s, last_s = history.recorded_s()
        from_s, to_s = max(span_s[0], first_s), min(span_s[1], last_s)
        to_s = max(to_s, from_s)
        accounts, self._batteries = history.records(from_s - SLOT_S, to_s)  # a row early, for the SOC at the start
        edges_s = np.arange(from_s, to_s + 1, SLOT_S, dtype=np.float64)
        self._means = {name: _means(accounts[name][1:]) for name in accounts.keys() & self._network.nodes.keys()}
        power_kw = {name: _usable_kw(means["net_kw"], means["metered"]) for name, means in self._means.items()}
        is_estimate = {name: means["metered"] < _METERED for name, means in self._means.items()}
        self._metered = complete(site, edges_s, power_kw, is_estimate)
        if not self._metered.net_kwh.keys() & site.members.keys():
            advice = "choose a month in which the daemon ran with members' meters, or give --meters FILE"
            raise NothingRecorded(f"--month: the journal holds no member's readings for {month:%Y-%m}; {advice}")
        if (from_s, to_s) != span_s:
            note = "The journal does not cover the whole month, so only the period above is billed."
            self._metered.notes.append(note)
        self._prices = prices_over(site, self._metered, history.prices(from_s, to_s), may_estimate=True)
        contracts = history.contracts() or {0.0: Contract.of(site)}
        scores = history.scores(*span_s)
        self._report = build_report(
            site.site.id, history, contracts, span_s, now_s, scores=scores, products=site.reserves.products
        ).document
        self._ordered = _ordered(site, self._report, edges_s)
        self._solved = history.base_cases(from_s, to_s)
        self.newly_solved: dict[Period, BatteryPowers] = {}
        self.before_solving: Callable[[date], None] = lambda day: None

    def settle(self, revenue: float | None = None, *, replans: bool = True) -> Accounts:
        """A `revenue` that is given replaces the ledger's."""
        metered, report, net_kwh = self._metered, self._report, self._metered.net_kwh
        readings = replace(metered, notes=list(metered.notes))
        responded = {name: self._means[name]["response_kw"] * _HOURS for name in net_kwh}
        moved = {name: (self._ordered.kwh[name] + responded[name]) * metered.present[name] for name in net_kwh}
        efforts = {
            name: float((np.abs(self._ordered.kwh[name]) + self._means[name]["effort_kw"] * _HOURS) @ is_billed)
            for name, is_billed in metered.present.items()
        }
        if revenue is None:
            revenue = report.net_income or 0.0
            if report.total.unpriced or report.frequency.total.is_unpriced:
                readings.notes.append("Some reserves have no price yet, so the revenue is incomplete.")
            if report.total.estimated or report.frequency.total.is_estimate:
                readings.notes.append("Some of the revenue rests on expected prices.")
        else:
            readings.notes.append("The reserve revenue was entered by the manager.")
        base_kwh = self.base_kwh(readings.notes) if replans and self._ordered.has_reserves.any() else None
        reference = {name: net_kwh[name] - moved[name] for name in net_kwh}
        reserves = Reserves(revenue, base_kwh, {name: float(kwh.sum()) for name, kwh in moved.items()}, efforts)
        return settle_accounts(
            self._site, replace(readings, net_kwh=reference), self._prices, reserves, self._gross(moved)
        )

    def base_kwh(self, notes: list[str], until_s: float = np.inf) -> dict[str, Array]:
        """Each account's energy had there been no reserves: with batteries planned again, and PV not curtailed.

        Cars and heaters need their energy anyway, so they stay as metered.
        """
        edges_s, batteries = self._metered.edges_s, self._batteries
        net_kw = {name: (kwh - self._ordered.pv_kwh[name]) / _HOURS for name, kwh in self._metered.net_kwh.items()}
        base_kw = {name: kw.copy() for name, kw in net_kw.items()}
        for at in base_case.periods_to_replan(self._site, edges_s, batteries, self._ordered.has_reserves):
            period = int(edges_s[at.start]), int(edges_s[at.stop])
            if edges_s[at.stop] > until_s:
                break
            try:
                tracks = self._solved.get(period) or self._solve(period, at, net_kw)
            except PlanError as error:
                day = datetime.fromtimestamp(period[0], self._site.site.timezone)
                notes.append(f"The base case of {day:%Y-%m-%d} could not be planned ({error}), and is as metered.")
                continue
            for name, power_kw in tracks.items():
                if (node := self._network.node_of.get(name)) and node.name in base_kw:
                    base_kw[node.name][at] += np.subtract(power_kw, batteries[name][1:, 0][at])
        return {name: kw * _HOURS for name, kw in base_kw.items()}

    def _solve(self, period: Period, at: slice, net_kw: Mapping[str, Array]) -> BatteryPowers:
        if (problem := base_case.problem_of(self._site, self._prices, at, self._batteries, net_kw)) is None:
            return {}
        self.before_solving(datetime.fromtimestamp(period[0], self._site.site.timezone).date())
        self._solved[period] = self.newly_solved[period] = base_case.solve(problem)
        return self._solved[period]

    def _gross(self, moved: Mapping[str, Array]) -> GrossEnergy | None:
        """Over the quarter-hours that were recorded, scaled to those that are billed. None without a PV device."""
        pv_kwh = stored_kwh = 0.0
        for name, is_billed in self._metered.present.items():
            is_seen = is_billed & ~np.isnan(self._means[name]["net_kw"])
            pv_kwh += self._means[name]["pv_kw"][is_seen].mean() * is_billed.sum() * _HOURS
        for name, rows in self._batteries.items():
            if (node := self._network.node_of.get(name)) and node.name in self._metered.present:
                stored_kwh += float(np.nansum(rows[1:, 0][self._metered.present[node.name]])) * _HOURS
        load_kwh = sum(kwh.sum() for kwh in self._metered.net_kwh.values()) + pv_kwh - stored_kwh
        every = np.array(list(moved.values()))
        up_kwh, down_kwh = float(-every.clip(max=0.0).sum()), float(every.clip(min=0.0).sum())
        return GrossEnergy(float(load_kwh), float(pv_kwh), up_kwh, down_kwh) if pv_kwh > 0 else None


def _means(rows: Array) -> dict[str, Array]:
    """By the fields of `AccountMean`. What was not recorded is zero, except that the net power stays NaN."""
    return dict(zip(AccountMean._fields, np.nan_to_num(rows).T, strict=True)) | {"net_kw": rows[:, 0]}


def _usable_kw(net_kw: Array, metered: Array) -> Array:
    """A few seconds say less about a quarter-hour than the other days do."""
    is_brief = (metered > 0) & (metered < _MIN_METERED)
    return np.where(is_brief & (metered >= _MIN_METERED).any(), np.nan, net_kw)


def _ordered(site: Site, report: ReportDocument, edges_s: Array) -> _Ordered:
    network, count = site.network(), len(edges_s) - 1
    kwh, pv_kwh = ({name: np.zeros(count) for name in network.nodes} for _ in range(2))
    has_reserves = np.zeros(count, dtype=bool)
    for row in report.quarters:
        index = int(row.start.timestamp() - edges_s[0]) // SLOT_S
        if 0 <= index < count:
            has_reserves[index] |= bool(row.awarded_kw or row.ordered_kwh or (row.offered_kw and site.mfrr.is_binding))
            for device, delivered_kwh in row.devices_kwh.items():
                if node := network.node_of.get(device):
                    moved_kwh = row.direction.sign * delivered_kwh
                    kwh[node.name][index] += moved_kwh
                    if site.devices[device].kind == "pv":
                        pv_kwh[node.name][index] += moved_kwh
    for half_hour in report.frequency.half_hours:
        has_reserves |= (edges_s[:-1] - half_hour.start.timestamp()) // HALF_HOUR_S == 0
    return _Ordered(kwh, pv_kwh, has_reserves)
