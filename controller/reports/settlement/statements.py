"""A settlement as files: statements to print, the bills as CSV, and the keys for the grid company."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from controller.community.settlement.accounts import Accounts
from controller.domain.clock import HOUR_S, to_datetime
from controller.reports.delivery.spreadsheet import escape_formula
from controller.reports.html import template, write_text
from controller.reports.settlement import wording
from controller.reports.settlement.documents import LINES, MONEY, SettlementDocument

SUMMARY = "settlement.json"


def statements_html(document: SettlementDocument, members: Iterable[str]) -> str:
    """A page for each of `members`, with nobody else's figures on it."""
    bills = [document.members[name] for name in members]
    return template("statement.html").render(document=document, bills=bills, words=wording)


def bills_csv(document: SettlementDocument) -> str:
    writer = csv.writer(text := io.StringIO())
    energies = [key for key in LINES if key != "grid_fee"]
    head = ["member", "name", "start", "end", "currency", *MONEY, *(f"{key}_kwh" for key in energies)]
    writer.writerow([*head, "reserve_kwh", "estimated_kwh", "missing_hours"])
    for name, bill in document.members.items():
        who = [
            escape_formula(name),
            escape_formula(bill.name),
            bill.start.isoformat(),
            bill.end.isoformat(),
            document.currency,
        ]
        kwh = [*(bill.lines[key].kwh for key in energies), bill.reserve_kwh, bill.estimated_kwh]
        amounts = (f"{getattr(bill, key):.2f}" for key in MONEY)
        writer.writerow([*who, *amounts, *(f"{value:.3f}" for value in kwh), f"{bill.estimated_hours:g}"])
    hours = (document.end.timestamp() - document.start.timestamp()) / HOUR_S
    # A member without any reading has only its name and its missing hours.
    writer.writerows(
        [escape_formula(name), *[""] * (len(head) + 1), f"{hours:g}"] for name in document.unbilled_members
    )
    return text.getvalue()


def keys_csv(accounts: Accounts) -> str:
    """Each account's allocation key in each interval, rounded down so that no row adds up to more than 1."""
    site, settlement = accounts.site, accounts.settlement
    heads = [(name in site.members and site.members[name].meter_id) or name for name in settlement.accounts]
    csv.writer(text := io.StringIO()).writerow(["start", "end", *map(escape_formula, heads)])
    times = [to_datetime(at_s).astimezone(site.site.timezone).isoformat() for at_s in accounts.readings.edges_s]
    row = "%s,%s" + ",%.6f" * len(heads) + "\r\n"
    for index, keys in enumerate((np.floor(settlement.flows.keys.T * 1e6 + 1e-6) / 1e6).tolist()):
        if not accounts.readings.left_out[index]:
            text.write(row % (times[index], times[index + 1], *keys))
    return text.getvalue()


def write_folder(folder: Path, accounts: Accounts, document: SettlementDocument) -> None:
    """The summary comes last and whole, so a folder that has one is complete. Raises InputError."""
    for name in document.members:
        write_text(folder / f"statement-{name}.html", statements_html(document, [name]))
    write_text(folder / "bills.csv", bills_csv(document))
    write_text(folder / "keys.csv", keys_csv(accounts))
    draft = folder / f"{SUMMARY}.part"
    write_text(draft, document.model_dump_json(indent=1))
    draft.replace(folder / SUMMARY)
