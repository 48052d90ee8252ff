"""The daemon's daily bookkeeping, in a process of its own: a pickled question in, a pickled answer out."""

import os
import pickle
import sys
from datetime import datetime, time
from pathlib import Path

from controller.journal.history import open_history
from controller.reports.settlement.documents import MONEY, SettlementDocument, document_of
from controller.reports.settlement.month import Month, NothingRecorded, month_span_s, next_month
from controller.reports.settlement.statements import SUMMARY, write_folder
from controller.runtime.settlement.service import Closed
from controller.site.fields import local_instant
from controller.site.model import Site
from drivers.common.errors import InputError


def close_books(site: Site, journal: Path, now_s: float) -> Closed:
    """Settles each month that is over and has no files yet, and solves the present month's base case up to today."""
    zone, closed = site.site.timezone, Closed()
    with open_history(journal) as history:
        first_s, last_s = history.recorded_s()
    month = datetime.fromtimestamp(first_s, zone).date().replace(day=1)
    while (span_s := month_span_s(site, month))[0] < min(now_s, last_s):
        folder, is_over = (
            journal.parent / "settlements" / site.site.id / f"{month:%Y-%m}",
            span_s[1] < min(now_s, last_s),
        )
        try:
            if not (folder / SUMMARY).exists():
                with open_history(journal) as history:
                    recorded = Month(site, history, month, now_s)
                if is_over:
                    write_folder(folder, accounts := recorded.settle(), document_of(accounts))
                else:
                    recorded.base_kwh([], local_instant(datetime.fromtimestamp(now_s, zone).date(), time(), zone))
                closed.base_cases |= recorded.newly_solved
            if is_over:
                closed.summary = _summary(folder)
        except NothingRecorded:
            pass
        except (InputError, OSError, ValueError) as error:  # one bad month must not hold up the others
            closed.faults.append(f"{month:%Y-%m}: {error}")
        month = next_month(month)
    return closed


def _summary(folder: Path) -> bytes:
    document = SettlementDocument.model_validate_json((folder / SUMMARY).read_bytes())
    fields: dict[str, object] = dict.fromkeys(SettlementDocument.model_fields.keys() - {"common"}, True)
    return document.model_dump_json(include=fields | {"members": {"__all__": set(MONEY)}}).encode()  # type: ignore[arg-type]


def main() -> None:
    os.nice(19)  # the control loop and the plans come first
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS prints now and then
    with answers:
        pickle.dump(close_books(*pickle.load(sys.stdin.buffer)), answers)


if __name__ == "__main__":
    main()
