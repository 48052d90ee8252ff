"""A settlement as JSON. docs/owners/community.md is its reference."""

from dataclasses import asdict
from datetime import datetime
from typing import Literal

import numpy as np

from controller.community.settlement.accounts import Accounts
from controller.community.settlement.bills import Bill, total
from controller.domain.arrays import Mask
from controller.domain.clock import HOUR_S, to_datetime
from controller.site.community import Keys, Sharing
from controller.wire.outbound import Document, Number

MONEY = ("grid_bill", "community_bill", "common_bill", "energy_bill", "base_bill", "reserve_share", "final_bill")
LINES = ("grid_import", "grid_export", "grid_fee", "community_import", "community_export")


class PeriodEntry(Document):
    """A period in the site's local time."""

    start: datetime
    end: datetime


class BillLine(Document):
    """One line of a bill: an energy, and the money owed for it."""

    kwh: Number
    amount: Number


class Amounts(Document):
    """A bill's sums, in the site's currency. A positive bill is owed, and a positive `reserve_share` is a credit."""

    grid_bill: Number
    community_bill: Number
    common_bill: Number
    energy_bill: Number
    base_bill: Number
    reserve_share: Number
    final_bill: Number


class MemberBill(Amounts):
    """The bill of one member or common account, with its lines and its missing readings."""

    name: str
    start: datetime
    end: datetime
    saving: Number
    relative_saving: Number | None
    lines: dict[str, BillLine]
    reserve_kwh: Number
    """Metered less reference. It is paid for by the revenue, and is in no line."""
    missing: list[PeriodEntry]
    estimated_hours: Number
    estimated_kwh: Number


class SettlementDocument(Document):
    """A community's bills for a period, and how its reserve revenue was shared."""

    site: str
    start: datetime
    end: datetime
    currency: str
    keys: Keys | None
    sharing: Sharing
    base_case: Literal["energy-bill", "replanned"]
    members: dict[str, MemberBill]
    common: dict[str, MemberBill]
    total: Amounts
    revenue: Number
    manager_share: Number
    manager_margin: Number
    uncovered: Number
    shared_kwh: Number
    self_sufficiency: Number | None
    self_consumption: Number | None
    ratios_of: Literal["load and PV", "meters"]
    is_provisional: bool
    """A reading is missing, so the bills may still change."""
    unbilled_members: tuple[str, ...]
    unbilled_times: list[PeriodEntry]
    notes: list[str]


def document_of(accounts: Accounts) -> SettlementDocument:
    site, readings, settlement = accounts.site, accounts.readings, accounts.settlement
    hours = np.diff(readings.edges_s) / HOUR_S

    def local(index: int) -> datetime:
        return to_datetime(readings.edges_s[index]).astimezone(site.site.timezone)

    def periods_of(mask: Mask) -> list[PeriodEntry]:
        runs = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
        return [PeriodEntry(start=local(first), end=local(last)) for first, last in runs]

    def member(name: str, bill: Bill) -> MemberBill:
        billed = np.flatnonzero(readings.present[name])
        is_estimate = readings.estimated[name]
        return MemberBill(
            **{key: getattr(bill, key) for key in (*MONEY, "saving", "relative_saving")},
            name=(name in site.members and site.members[name].name) or name,
            start=local(billed[0]),
            end=local(billed[-1] + 1),
            lines={key: BillLine(**asdict(getattr(bill, key))) for key in LINES},
            reserve_kwh=accounts.reserves.moved_kwh.get(name, 0.0),
            missing=periods_of(is_estimate),
            estimated_hours=hours[is_estimate].sum(),
            estimated_kwh=readings.net_kwh[name][is_estimate].sum(),
        )

    members = {name: member(name, bill) for name, bill in settlement.members.items()}
    has_gaps = readings.left_out.any() or any(mask.any() for mask in readings.estimated.values())
    return SettlementDocument(
        **{key: getattr(settlement, key) for key in ("revenue", "manager_share", "manager_margin", "uncovered")},
        site=site.site.id,
        start=local(0),
        end=local(-1),
        currency=site.site.currency,
        keys=accounts.rules.keys,
        sharing=settlement.sharing,
        base_case="energy-bill" if accounts.reserves.base_kwh is None else "replanned",
        members=members,
        common={name: member(name, bill) for name, bill in settlement.common.items()},
        total=Amounts(**{key: total(*(getattr(bill, key) for bill in members.values())) for key in MONEY}),
        shared_kwh=settlement.flows.community_import_kwh.sum(),
        self_sufficiency=settlement.self_sufficiency,
        self_consumption=settlement.self_consumption,
        ratios_of="load and PV" if accounts.is_gross else "meters",
        is_provisional=bool(has_gaps or readings.unread),
        unbilled_members=readings.unread,
        unbilled_times=periods_of(readings.left_out),
        notes=readings.notes,
    )
