"""Members' bills from their net energy: a pure function. docs/owners/community.md gives the rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.community.settlement.keys import Flows, allocate, part_of, static_keys
from controller.community.settlement.revenue import apportion, by_contribution, cents, max_min
from controller.domain.arrays import Array, Mask
from controller.planning.billing import Tariffs
from controller.site.community import Keys, Sharing
from controller.site.network import ROOT


@dataclass(frozen=True, slots=True)
class Rules:
    """How a community shares its energy and its reserve revenue."""

    keys: Keys | None = "optimal"
    """None where members do not share energy."""
    shares: Mapping[str, float] = field(default_factory=dict)
    """The static keys. Members without one split the rest equally."""
    sharing: Sharing = "max-min"
    manager_share: float = 0.0
    common: frozenset[str] = frozenset({ROOT})
    """The accounts that are no member's: shared devices and common load."""


@dataclass(frozen=True, slots=True)
class GrossEnergy:
    """The community's totals behind its meters, for self-sufficiency and self-consumption."""

    load_kwh: float
    pv_kwh: float
    up_kwh: float = 0.0
    down_kwh: float = 0.0
    """These two are activated reserve."""


@dataclass(frozen=True, slots=True)
class BillItem:
    """One line of a bill: an energy, and the money owed for it."""

    kwh: float
    amount: float


@dataclass(frozen=True, slots=True)
class Bill:
    """Money is in whole cents, and positive when the member owes it. A positive `reserve_share` is a credit."""

    grid_import: BillItem
    grid_export: BillItem
    grid_fee: BillItem
    community_import: BillItem
    community_export: BillItem
    common_bill: float
    """The member's part of the bill for shared devices and common load."""
    base_bill: float
    reserve_share: float
    unrounded_bill: float
    """The energy bill, to serve as another settlement's base bill."""

    @property
    def grid_bill(self) -> float:
        return total(self.grid_import.amount, self.grid_export.amount, self.grid_fee.amount)

    @property
    def community_bill(self) -> float:
        return total(self.community_import.amount, self.community_export.amount)

    @property
    def energy_bill(self) -> float:
        return total(self.grid_bill, self.community_bill, self.common_bill)

    @property
    def final_bill(self) -> float:
        return total(self.energy_bill, -self.reserve_share)

    @property
    def saving(self) -> float:
        return total(self.base_bill, -self.final_bill)

    @property
    def relative_saving(self) -> float | None:
        return self.saving / abs(self.base_bill) if self.base_bill else None


@dataclass(frozen=True, slots=True)
class Settlement:
    """Every account's bill for a period, and the community's totals."""

    members: Mapping[str, Bill]
    common: Mapping[str, Bill]
    """The accounts that the members' `common_bill` add up to."""
    accounts: tuple[str, ...]
    flows: Flows
    """With the keys. Its rows are `accounts`."""
    revenue: float
    manager_share: float
    """Of the revenue."""
    manager_margin: float
    """What buyers pay for shared energy, less what sellers get."""
    uncovered: float
    """By how much the revenue falls short of keeping everybody at or below their base bill."""
    sharing: Sharing
    """The rule that was applied."""
    self_sufficiency: float | None
    self_consumption: float | None


def total(*amounts: float) -> float:
    """Adds amounts of money in whole cents."""
    return sum(map(cents, amounts)) / 100


def settle(
    net_kwh: Mapping[str, Array],
    tariffs: Tariffs,
    rules: Rules,
    *,
    revenue: float = 0.0,
    base_bills: Mapping[str, float] | None = None,
    contributions: Mapping[str, float] | None = None,
    present: Mapping[str, Mask] | None = None,
    gross: GrossEnergy | None = None,
) -> Settlement:
    """`net_kwh` is each member's reference profile, and each common account's.

    Without `base_bills` the base case is the energy bill. Without `gross` the ratios are those at the meters.
    `present` says when an account belongs to the community; left out, always.
    """
    accounts = tuple(net_kwh)
    names = [name for name in accounts if name not in rules.common]
    is_member = np.array([name not in rules.common for name in accounts])
    nets = np.array(list(net_kwh.values()), dtype=np.float64)
    is_present = np.array([(present or {}).get(name, np.ones(nets.shape[1], dtype=bool)) for name in accounts])
    nets = np.where(is_present, nets, 0.0)
    if not names or not np.isfinite(nets).all():
        raise ValueError("a settlement needs a member, and a reading or an estimate for every interval")
    shares = np.array([0.0 if name in rules.common else rules.shares.get(name, np.nan) for name in accounts])
    flows = allocate(nets, tariffs, rules.keys, static_keys(shares, is_present))
    costs, lines = _charges(flows, tariffs)

    # The common account is split equally among those who are members in each interval, or else among all.
    liable = (is_present[is_member] | ~is_present[is_member].any(axis=0)).astype(np.float64)
    common = part_of(liable, liable.sum(axis=0)) @ costs[~is_member].sum(axis=0)
    common_cents = apportion(common * 100, sum(map(cents, costs[~is_member].sum(axis=1))))
    own = costs[is_member].sum(axis=1)
    exact = own + common
    energy_cents = np.array([cents(amount) for amount in own]) + common_cents
    base = exact if base_bills is None else np.array([base_bills[name] for name in names])
    base_cents = np.where(np.abs(base - exact) < 1e-6, energy_cents, [cents(amount) for amount in base])
    loss_cents = (energy_cents - base_cents).astype(np.float64)

    # Members' losses are made good before the manager gets a share.
    spare_cents = cents(revenue) - int(loss_cents.clip(min=0.0).sum())
    manager_cents = max(min(cents(revenue * rules.manager_share), spare_cents), 0)
    given = np.array([(contributions or {}).get(name, 0.0) for name in names])
    sharing: Sharing = rules.sharing if spare_cents >= 0 and given.sum() > 0 else "max-min"
    if sharing == "max-min":
        share_cents = max_min(cents(revenue) - manager_cents, loss_cents, base)
    else:
        share_cents = by_contribution(cents(revenue) - manager_cents, loss_cents, given)

    rows = dict(zip(accounts, lines, strict=True))
    members = {
        name: _bill(rows[name], common_cents[i], int(base_cents[i]), share_cents[i], float(exact[i]))
        for i, name in enumerate(names)
    }
    sums = dict(zip(accounts, costs.sum(axis=1).tolist(), strict=True))
    others = {name: _bill(rows[name], 0, cents(sums[name]), 0, sums[name]) for name in accounts if name not in members}
    margin = total(*(bill.community_bill for bill in (members | others).values()))
    gross = gross or GrossEnergy(float(nets.clip(min=0.0).sum()), float(-nets.clip(max=0.0).sum()))
    return Settlement(
        members,
        others,
        accounts,
        flows,
        revenue=cents(revenue) / 100,
        manager_share=manager_cents / 100,
        manager_margin=margin,
        uncovered=max(-spare_cents, 0) / 100,
        sharing=sharing,
        self_sufficiency=_local_share(flows.grid_import_kwh.sum() + gross.down_kwh, gross.load_kwh),
        self_consumption=_local_share(flows.grid_export_kwh.sum() + gross.up_kwh, gross.pv_kwh),
    )


def _charges(flows: Flows, tariffs: Tariffs) -> tuple[Array, list[list[BillItem]]]:
    """Eq. 9-11: each account's cost in each interval, and the lines of its bill, which add up to the rounded sum."""
    priced = (
        (flows.grid_import_kwh, tariffs.buy),
        (flows.grid_export_kwh, -tariffs.sell),
        (flows.community_import_kwh, tariffs.grid_fee),
        (flows.community_import_kwh, tariffs.community_buy),
        (flows.community_export_kwh, -tariffs.community_sell),
    )
    amounts = np.array([kwh * price for kwh, price in priced])
    energies = np.array([kwh.sum(axis=1) for kwh, _ in priced]).T.tolist()
    costs, lines = amounts.sum(axis=0), []
    for kwh, exact, cost in zip(energies, amounts.sum(axis=2).T, costs.sum(axis=1), strict=True):
        lines.append([BillItem(k, c / 100) for k, c in zip(kwh, apportion(exact * 100, cents(cost)), strict=True)])
    return costs, lines


def _bill(lines: list[BillItem], common_cents: int, base_cents: int, share_cents: int, unrounded: float) -> Bill:
    bought, sold, fee, taken, given = lines
    return Bill(bought, sold, fee, taken, given, common_cents / 100, base_cents / 100, share_cents / 100, unrounded)


def _local_share(lost_kwh: float, whole_kwh: float) -> float | None:
    """The share that stayed inside the community (Mustika et al. 2023, eq. 36 and 37)."""
    return max(1 - float(lost_kwh) / whole_kwh, 0.0) if whole_kwh > 0 else None
