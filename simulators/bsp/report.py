"""The delivery report on a drill's own orders."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from controller.domain.clock import SLOT_S, slot_of
from controller.journal.history import open_history, site_journal
from controller.markets.reserves.contract import Contract
from controller.reports.delivery.build import Report, build_report
from controller.site.model import Site
from drivers.common.errors import InputError
from simulators.bsp.record import DrillRecord


def drill_report(site: Site, state_dir: Path | None, record: DrillRecord, now_s: float, notes: Sequence[str]) -> Report:
    """From the journal if that is here and holds the drill, and from the telemetry otherwise."""
    ids = {c.request.id for c in record.answered}
    contract = Contract.of(site)
    period_s = slot_of(min(c.received_s for c in record.answered)), slot_of(now_s) + SLOT_S
    with suppress(InputError), open_history(site_journal(site, state_dir)) as history:
        if ids & {c.request.id for c in history.commitments(*period_s)}:
            saved = history.contracts() or {0.0: contract}
            return build_report(site.site.id, history, saved, period_s, now_s, only=ids, notes=notes)
    note = (
        "No journal here holds this drill, so the report is from its telemetry, without the devices' parts. "
        "For those, run `gridkeel report` where the daemon runs."
    )
    contracts = {0.0: replace(contract, metered=())}  # the telemetry has summed them already
    return build_report(site.site.id, record, contracts, period_s, now_s, only=ids, notes=[*notes, note])
