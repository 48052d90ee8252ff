"""Records a community's quarter-hours in the daemon, and has its months settled."""

import asyncio
import math
import pickle
from dataclasses import dataclass, field
from datetime import date, datetime, time
from functools import partial

import structlog

from controller.community.settlement.records import QuarterRecord
from controller.domain import child_process
from controller.domain.clock import HOUR_S, Clock
from controller.engine.account_recorder import AccountRecorder
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import BaseCases, Store
from controller.runtime.mqtt.connection import BrokerConnection
from controller.site.fields import local_instant

log = structlog.get_logger()

_WORKER = "controller.runtime.settlement.worker"
_DEADLINE_S = 6 * HOUR_S


@dataclass
class SettlementOutcome:
    """What one run of the settlement process has produced."""

    base_cases: BaseCases = field(default_factory=dict)
    """Those that were solved now."""
    summary: bytes | None = None
    """Of the latest month that is settled."""
    faults: list[str] = field(default_factory=list)


class SettlementService:
    """Saves each quarter-hour's record, and runs the settlement process daily. Idle at a site without members."""

    def __init__(self, engine: Engine, clock: Clock, journal: Journal, connection: BrokerConnection) -> None:
        self._site, self._clock, self._journal, self._connection = engine.site, clock, journal, connection
        self._recorder = AccountRecorder(engine) if engine.site.members else None
        self._is_due = asyncio.Event()
        self._latest_day: date | None = None

    def after_tick(self, now_s: float) -> None:
        if self._recorder and (record := self._recorder.see(now_s)):
            self._save(record)
            # A day's first record, or the first after a start, shows that the days before are complete.
            day = datetime.fromtimestamp(record.start_s, self._site.site.timezone).date()
            if day != self._latest_day:
                self._latest_day = day
                self._is_due.set()

    def close(self) -> None:
        if self._recorder and (record := self._recorder.close()):
            self._save(record)

    def _save(self, record: QuarterRecord) -> None:
        self._journal.write(partial(Store.save_record, record=record))

    async def run(self) -> None:
        while True:
            await self._clock.wait(self._is_due, math.inf)
            self._is_due.clear()
            if not await self._has_earlier_days():
                continue
            outcome = await self._settle()
            self._journal.write(partial(Store.save_base_cases, cases=outcome.base_cases))
            if outcome.summary:
                self._connection.publish_state("settlement", outcome.summary, retain=True)
            for fault in outcome.faults:
                log.error("settlement_failed", error=fault, retry="tomorrow")

    async def _has_earlier_days(self) -> bool:
        """It also waits for what is being saved."""
        found_s: list[float] = []
        await self._journal.written(lambda store: found_s.append(store.first_record_s()))
        midnight_s = local_instant(self._latest_day or date.max, time(), self._site.site.timezone)
        return any(first_s < midnight_s for first_s in found_s)

    async def _settle(self) -> SettlementOutcome:
        try:
            async with asyncio.timeout(_DEADLINE_S):
                answer, _ = await child_process.ask_once(_WORKER, self._site, self._journal.path, self._clock.now())
            outcome: SettlementOutcome = pickle.loads(answer)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            return SettlementOutcome(faults=[f"its process failed ({error!r})"])
        return outcome
