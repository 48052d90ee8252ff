"""Applies a site's rules to its readings, and says what was assumed."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from controller.community.settlement.bills import GrossEnergy, Rules, Settlement, settle
from controller.community.settlement.readings import Readings
from controller.domain.arrays import Array
from controller.domain.clock import to_datetime
from controller.planning.billing import tariffs_of
from controller.series.outlook import Outlook
from controller.site.model import Site


@dataclass(frozen=True, slots=True)
class Reserves:
    """What selling reserves earned, and what it did to each account's energy."""

    revenue: float = 0.0
    base_kwh: Mapping[str, Array] | None = None
    """Each account's energy had there been no reserves. Without it, the base case is the energy bill."""
    moved_kwh: Mapping[str, float] = field(default_factory=dict)
    """Metered less reference."""
    efforts_kwh: Mapping[str, float] = field(default_factory=dict)
    """The same, with both directions counted as positive."""


@dataclass(frozen=True, slots=True)
class Accounts:
    """A finished settlement, with the readings and rules that it came from."""

    site: Site
    readings: Readings
    reserves: Reserves
    rules: Rules
    settlement: Settlement
    is_gross: bool
    """Self-sufficiency and self-consumption count what happens behind the meters too."""


def settle_accounts(
    site: Site, readings: Readings, prices: Outlook, reserves: Reserves, gross: GrossEnergy | None = None
) -> Accounts:
    """Settles the readings by the site's rules, and adds what was assumed to their notes. Raises InputError."""
    rules = _rules(site, readings)
    names, present = list(readings.net_kwh), readings.present
    tariffs = tariffs_of(site.network(), prices, names)
    base_bills = None
    if reserves.base_kwh is not None:
        base = settle({name: reserves.base_kwh[name] for name in names}, tariffs, rules, present=present)
        base_bills = {name: bill.unrounded_bill for name, bill in base.members.items()}
    agreed = {name: m.contribution for name, m in site.members.items() if m.contribution is not None and name in names}
    weights = {name: weight * float(present[name].mean()) for name, weight in agreed.items()} or reserves.efforts_kwh
    settlement = settle(
        readings.net_kwh,
        tariffs,
        rules,
        revenue=reserves.revenue,
        base_bills=base_bills,
        contributions=weights,
        present=present,
        gross=gross,
    )
    if settlement.uncovered:
        short = f"{settlement.uncovered:.2f} {site.site.currency}"
        readings.notes.append(
            f"The reserve revenue is {short} too little to keep everybody at or below their base bill. "
            "The loss is shared so that the largest loss, relative to the base bill, is as small as it can be."
        )
    elif settlement.sharing != rules.sharing and settlement.revenue:
        readings.notes.append("No member's contribution is known, so the revenue is shared by max-min.")
    if site.prices.peak:
        readings.notes.append("The peak charge is not in these bills.")
    return Accounts(site, readings, reserves, rules, settlement, gross is not None)


def _rules(site: Site, readings: Readings) -> Rules:
    common = frozenset(site.network().nodes.keys() - site.members.keys())
    if (community := site.community) is None:
        return Rules(keys=None, common=common)
    shares = {name: m.share for name, m in site.members.items() if m.share is not None and name in readings.present}
    if shares and community.keys == "static":
        totals = np.sum([share * readings.present[name] for name, share in shares.items()], axis=0)
        if totals.max() > 1 + 1e-3:  # thirds and sevenths are rounded
            day = to_datetime(readings.edges_s[totals.argmax()]).astimezone(site.site.timezone)
            problem = f"the members' shares add up to {totals.max():g} on {day:%Y-%m-%d}; lower them to 1 at most"
            raise site.error(f"members.{next(reversed(shares))}.share", problem)
    return Rules(community.keys, shares, community.sharing, community.manager_share, common)
