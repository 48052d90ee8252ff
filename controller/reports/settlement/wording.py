"""A settlement in words that a neighbour can follow."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta

from controller.reports.settlement.documents import MemberBill, PeriodEntry, SettlementDocument

LINES = {
    "grid_import": "Bought from the grid",
    "grid_export": "Sold to the grid",
    "grid_fee": "Grid fee on energy from neighbours",
    "community_import": "Bought from neighbours",
    "community_export": "Sold to neighbours",
}
_KEYS = {
    None: "Members do not share energy with each other.",
    "static": "Each member may use a fixed part of the neighbours' spare energy. What is not used goes to the grid.",
    "consumption": "The neighbours' spare energy is shared in proportion to what each member is using at the time.",
    "optimal": "The neighbours' spare energy goes where it lowers the members' bills most.",
}
_SHARING = {
    "max-min": "It is shared so that the smallest saving, as a percentage of the bill, is as large as possible.",
    "contribution": "It first makes good what the service cost each member. The rest follows each one's contribution.",
}
_BASE_CASES = {
    "energy-bill": "The bill without reserves is taken to be the energy bill.",
    "replanned": "The bill without reserves is calculated: on each day with reserves, the batteries are planned again "
    "without them, knowing that day's use and sunshine. Cars and heaters stay as they were metered.",
}
_LISTED = 8  # periods in one sentence


def money(amount: float) -> str:
    return f"{amount + 0.0:.2f}".replace("-", "−")


def percent(ratio: float | None) -> str:
    return "–" if ratio is None else f"{100 * ratio:.1f} %".replace("-", "−")


def period(start: datetime, end: datetime) -> str:
    if start.time() == end.time() == time():
        last = end - timedelta(1)
        until = "" if last.date() == start.date() else f" to {last:%-d %B %Y}"
        return f"{start:%-d %B %Y}{until}"
    until = f"{end:%H:%M}" if end.date() == start.date() else f"{end:%-d %B %Y, %H:%M}"
    return f"{start:%-d %B %Y, %H:%M} to {until}"


def _times(spans: Sequence[PeriodEntry]) -> str:
    more = f"; and {len(spans) - _LISTED} more" if len(spans) > _LISTED else ""
    return "; ".join(period(span.start, span.end) for span in spans[:_LISTED]) + more


def missing(bill: MemberBill) -> str:
    estimate = f"{bill.estimated_hours:g} h are billed on an estimate of {bill.estimated_kwh:.2f} kWh"
    return f"Meter readings are missing for {_times(bill.missing)}. These {estimate}."


def gaps(document: SettlementDocument) -> list[str]:
    """Warnings about the missing readings that concern every member."""
    lines = [f"Common account {name}: {missing(bill)}" for name, bill in document.common.items() if bill.missing]
    if document.unbilled_times:
        lines.append(f"All meter readings are missing for {_times(document.unbilled_times)}. That is not yet billed.")
    if document.unbilled_members:
        lines.append(f"Not yet billed, since all their readings are missing: {', '.join(document.unbilled_members)}.")
    return lines


def methods(document: SettlementDocument) -> list[str]:
    """How the energy and the revenue were shared."""
    lines = [_KEYS[document.keys]]
    if document.revenue or document.base_case == "replanned":
        earned = "Reserve revenue is what the community earns by helping to balance the grid, less any penalties."
        lines += [f"{earned} {_SHARING[document.sharing]}", _BASE_CASES[document.base_case]]
    return lines


def community_rows(document: SettlementDocument) -> list[tuple[str, str]]:
    is_gross, currency = document.ratios_of != "meters", document.currency
    used, made = ("all consumption", "all solar energy") if is_gross else ("metered consumption", "metered feed-in")
    amounts = {
        "Reserve revenue": document.revenue,
        "of which to the members": document.total.reserve_share,
        "of which to the manager": document.manager_share,
        "Manager's margin on shared energy": document.manager_margin,
    }
    return [
        ("Energy shared between neighbours", f"{document.shared_kwh:.1f} kWh"),
        (f"Self-sufficiency: the part of {used} that was supplied locally", percent(document.self_sufficiency)),
        (f"Self-consumption: the part of {made} that was used locally", percent(document.self_consumption)),
        *((label, f"{money(amount)} {currency}") for label, amount in amounts.items()),
    ]
