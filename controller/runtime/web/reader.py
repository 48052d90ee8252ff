"""Reads the journal for the dashboard, in the process that `Archive` starts, and answers with JSON."""

import json
import math
from datetime import date, time, timedelta
from pathlib import Path

import numpy as np

from controller.domain import child_process
from controller.domain.clock import SLOT_S, slot_of
from controller.journal.history import JournalReader, open_history
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.ledger import ledger
from controller.reports.delivery.activations import Activation, ActivationTrace
from controller.reports.delivery.build import build_report, in_force
from controller.reports.delivery.documents import priced
from controller.runtime.web.trace import COLUMNS
from controller.site.fields import local_instant
from controller.site.model import Site
from drivers.common.errors import InputError

_MAX_TRACES = 100


def reserves(site: Site, journal: Path, day: date, now_s: float) -> dict[str, object]:
    """As `gridkeel report`, with a trace of each of the latest activations."""
    from_s, to_s = (slot_of(local_instant(d, time(), site.site.timezone)) for d in (day, day + timedelta(1)))
    with open_history(journal) as history:
        contracts = history.contracts() or {0.0: Contract.of(site)}
        scores = history.scores(from_s, to_s)
        report = build_report(
            site.site.id, history, contracts, (from_s, to_s), now_s, scores=scores, products=site.reserves.products
        )
        traces = [
            {"id": row.id, "energy_income": _income(found, history, contracts, now_s), **_columns(found.trace)}
            for row, found in report.activations[-_MAX_TRACES:]
        ]
    return {"day": str(day), **report.document.model_dump(mode="json", exclude={"quarters"}), "traces": traces}


def _income(
    activation: Activation, history: JournalReader, contracts: dict[float, Contract], now_s: float
) -> float | None:
    """What the ledger pays for this order's energy alone."""
    delivery = activation.delivery
    from_s, to_s = delivery.quarters[0].start_s, delivery.quarters[-1].start_s + SLOT_S
    edges_s = np.arange(from_s, to_s + 1, SLOT_S, dtype=np.float64)
    order = ("order", delivery.order.request.id)
    own = [c for c in history.commitments(from_s, to_s) if (c.request.kind, c.request.id) == order]
    books = ledger(edges_s, own, [delivery], history.offers(from_s, to_s), in_force(contracts, from_s), now_s)
    is_unpriced = any(side.energy.is_unpriced.any() for side in books.sides.values())
    return priced(round(float(books.energy_income.sum()), 6), is_unpriced)


def _columns(trace: ActivationTrace) -> dict[str, object]:
    middles_s = (trace.edges_s[:-1] + trace.edges_s[1:]) / 2
    rows = zip(middles_s, trace.baseline_kw, trace.target_kw, trace.metered_kw, strict=True)
    return {
        "columns": COLUMNS,
        "rows": [[None if math.isnan(x) else round(float(x), 3) for x in (*row, trace.band_kw)] for row in rows],
    }


def community(site: Site, journal: Path, month: date, now_s: float) -> dict[str, object]:
    """The month as it was settled, or else as it stands, without solving its base case."""
    from controller.reports.settlement import wording  # a home never needs these
    from controller.reports.settlement.documents import SettlementDocument, document_of
    from controller.reports.settlement.month import NothingRecorded, RecordedMonth

    settled = journal.parent / "settlements" / site.site.id / f"{month:%Y-%m}" / "settlement.json"
    if is_settled := settled.exists():
        document = SettlementDocument.model_validate_json(settled.read_bytes())
    else:
        try:
            with open_history(journal) as history:
                document = document_of(RecordedMonth(site, history, month, now_s).settle(replans=False))
        except NothingRecorded:
            return {"unavailable": f"No member's readings are recorded for {month:%B %Y}."}
    return {
        "month": f"{month:%Y-%m}",
        "settled": is_settled,
        **document.model_dump(mode="json"),
        "words": {
            "period": wording.period(document.start, document.end),
            "lines": wording.LINES,
            "notes": [*wording.gaps(document), *wording.methods(document), *document.notes],
        },
    }


def _answer(kind: str, site: Site, journal: Path, day: date, now_s: float) -> bytes:
    try:
        answer = {"reserves": reserves, "community": community}[kind](site, journal, day, now_s)
    except InputError as error:
        answer = {"unavailable": str(error)}
    return json.dumps(answer, separators=(",", ":")).encode()


if __name__ == "__main__":
    child_process.serve(_answer)
