"""Records a community's quarter-hours in the daemon, and has its months settled."""

import asyncio
import os
import pickle
import signal
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime, time
from functools import partial
from pathlib import Path

import structlog

from controller.community.settlement.records import QuarterRecord
from controller.domain.clock import HOUR_S, Clock
from controller.engine.account_recorder import AccountRecorder
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import BaseCases, Store
from controller.runtime.mqtt.connection import BrokerConnection
from controller.site.fields import local_instant

log = structlog.get_logger()

_CLOSING = (sys.executable, "-P", "-m", "controller.runtime.settlement.worker")


@dataclass
class Closed:
    base_cases: BaseCases = field(default_factory=dict)
    """Those that were solved now."""
    summary: bytes | None = None
    """Of the latest month that is settled."""
    faults: list[str] = field(default_factory=list)


class SettlementService:
    """It does nothing for a site without members."""

    def __init__(
        self, engine: Engine, clock: Clock, journal: Journal, path: Path, connection: BrokerConnection
    ) -> None:
        self._site, self._clock, self._journal, self._path = engine.site, clock, journal, path
        self._recorder = AccountRecorder(engine) if engine.site.members else None
        self._connection, self._is_due = connection, asyncio.Event()
        self._closed_on: date | None = None

    def after_tick(self, now_s: float) -> None:
        if self._recorder and (record := self._recorder.see(now_s)):
            self._save(record)
            # A day's first record, or the first after a start, shows that the days before are complete.
            if (day := datetime.fromtimestamp(record.start_s, self._site.site.timezone).date()) != self._closed_on:
                self._closed_on = day
                self._is_due.set()

    def close(self) -> None:
        if self._recorder and (record := self._recorder.close()):
            self._save(record)

    def _save(self, record: QuarterRecord) -> None:
        self._journal.write(partial(Store.save_record, record=record))

    async def run(self) -> None:
        while True:
            await self._clock.wait(self._is_due, float("inf"))
            self._is_due.clear()
            if not await self._has_earlier_days():
                continue
            closed = await self._close_books()
            self._journal.write(partial(Store.save_base_cases, cases=closed.base_cases))
            if closed.summary:
                self._connection.show("settlement", closed.summary, retain=True)
            for fault in closed.faults:
                log.error("settlement_failed", error=fault, retry="tomorrow")

    async def _has_earlier_days(self) -> bool:
        """It also waits for what is being saved."""
        found_s: list[float] = []
        await self._journal.written(lambda store: found_s.append(store.first_record_s()))
        midnight_s = local_instant(self._closed_on or date.max, time(), self._site.site.timezone)
        return any(first_s < midnight_s for first_s in found_s)

    async def _close_books(self) -> Closed:
        pipe, environment = asyncio.subprocess.PIPE, {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        question = await asyncio.to_thread(pickle.dumps, (self._site, self._path, self._clock.now()))
        try:
            process = await asyncio.create_subprocess_exec(
                *_CLOSING, stdin=pipe, stdout=pipe, env=environment, process_group=0
            )
            try:
                async with asyncio.timeout(6 * HOUR_S):
                    answer, _ = await process.communicate(question)
            finally:
                if process.returncode is None:
                    with suppress(ProcessLookupError):
                        os.killpg(process.pid, signal.SIGKILL)
                    await process.wait()
            closed: Closed = pickle.loads(answer)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            return Closed(faults=[f"its process failed ({error!r})"])
        return closed
