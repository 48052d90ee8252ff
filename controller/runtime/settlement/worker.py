"""The settlement process, which the daemon runs once a day."""

import pickle
from datetime import datetime, time
from pathlib import Path

from controller.domain import child_process
from controller.journal.history import open_history
from controller.reports.settlement.documents import MONEY, SettlementDocument, document_of
from controller.reports.settlement.month import NothingRecorded, RecordedMonth, month_span_s, next_month
from controller.reports.settlement.statements import SUMMARY, write_folder
from controller.runtime.settlement.service import SettlementOutcome
from controller.site.fields import local_instant
from controller.site.model import Site
from drivers.common.errors import InputError


def settle_months(site: Site, journal: Path, now_s: float) -> SettlementOutcome:
    """Settles each month that is over and has no files yet, and solves the present month's base case up to today."""
    zone = site.site.timezone
    outcome = SettlementOutcome()
    with open_history(journal) as history:
        first_s, last_s = history.recorded_s()
    recorded_until_s = min(now_s, last_s)
    month = datetime.fromtimestamp(first_s, zone).date().replace(day=1)
    while month_span_s(site, month)[0] < recorded_until_s:
        folder = journal.parent / "settlements" / site.site.id / f"{month:%Y-%m}"
        is_over = month_span_s(site, month)[1] < recorded_until_s
        try:
            if not (folder / SUMMARY).exists():
                with open_history(journal) as history:
                    recorded = RecordedMonth(site, history, month, now_s)
                if is_over:
                    accounts = recorded.settle()
                    write_folder(folder, accounts, document_of(accounts))
                else:
                    recorded.base_kwh([], local_instant(datetime.fromtimestamp(now_s, zone).date(), time(), zone))
                outcome.base_cases |= recorded.newly_solved
            if is_over:
                outcome.summary = _summary(folder)
        except NothingRecorded:
            pass
        except (InputError, OSError, ValueError) as error:  # one bad month must not hold up the others
            outcome.faults.append(f"{month:%Y-%m}: {error}")
        month = next_month(month)
    return outcome


def _summary(folder: Path) -> bytes:
    """The settled month without the bills under `common`, and with only the amounts of each member's bill."""
    document = SettlementDocument.model_validate_json((folder / SUMMARY).read_bytes())
    fields: dict[str, object] = dict.fromkeys(SettlementDocument.model_fields.keys() - {"common"}, True)
    return document.model_dump_json(include=fields | {"members": {"__all__": set(MONEY)}}).encode()  # type: ignore[arg-type]


if __name__ == "__main__":
    # The control loop and the plans come first.
    child_process.serve(lambda *question: pickle.dumps(settle_months(*question)), nice=19)
