"""Tells the broker and the journal what the dispatch has seen and decided."""

import asyncio
import math
from collections.abc import Iterable, Mapping
from functools import partial

import structlog

from controller.domain.clock import Clock
from controller.engine import diagnostics
from controller.engine.availability import survey
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.pruner import Pruner
from controller.journal.writer import JournalWriter
from controller.planning.problem import Problem
from controller.planning.reasons import reasons
from controller.reports import messages
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.pacing import at_ease, breathe
from controller.wire.outbound import DeliveryReport, StatusDocument
from drivers.fleet import Fleet

log = structlog.get_logger()

_TELEMETRY_S = (5.0, 1.0)  # at rest, and during an order
_CLOCK_NOTICE_S = 3600.0
_SAVING_S = 2.0  # a disk that does not answer holds a report back no longer


class Reporter:
    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        fleet: Fleet,
        connection: BrokerConnection,
        journal: Journal,
        faults: Mapping[str, str],
        unsent: Iterable[tuple[str, int, bytes]],
    ) -> None:
        self._engine, self._fleet, self._connection, self._journal = engine, fleet, connection, journal
        self._clock, self._faults = clock, faults
        self._available: object = None
        self._missing: list[str] = []
        self.status: StatusDocument | None = None
        self._notices: dict[str, str | None] = {}
        self._clock_step = "", -math.inf
        """Its notice, and until when that is shown."""
        self._has_shown_plan = False
        self._told_s = -math.inf
        self._writer, self._pruner = JournalWriter(engine, journal), Pruner(engine.site, journal, clock)
        for report in unsent:
            self._send_report(*report)

    def after_tick(self, now_s: float) -> None:
        is_delivering = self._engine.verifier.is_delivering(now_s)
        if self._has_shown_plan and abs(now_s - self._told_s) > _TELEMETRY_S[is_delivering] - 0.5:
            self._told_s = now_s
            self._connection.show("telemetry", messages.telemetry(self._engine, now_s).to_json(), retain=False)
        self._writer.after_tick(now_s)
        self._pruner.after_tick()
        self.show_status()

    async def after_plan(self, problem: Problem, now_s: float) -> None:
        plan = self._engine.plan
        assert plan is not None
        self.save_baseline()
        await breathe()
        await self._show_availability()
        await breathe()
        self._connection.show(
            "baseline", messages.baseline_document(self._engine.baseline, now_s).to_json(), retain=True
        )
        await breathe()
        site, devices = self._engine.site.site, len(plan.tracks)
        said = await at_ease(partial(reasons, problem, plan, site.timezone, site.currency), devices)
        await breathe()
        built = await at_ease(partial(messages.plan_document, problem, plan, site.currency, said), devices)
        await breathe()
        document = built.to_json()
        self._journal.write(lambda store: store.save_plan(now_s, document))
        self._connection.show("plan", document, retain=True)
        self._has_shown_plan, self._missing = True, self._engine.expectations.warnings(now_s)
        shortfalls = [f"{s.device} {s.kind} {s.amount:.3g} {s.unit}" for s in plan.shortfalls]
        log.info("planned", status=plan.status, seconds=round(plan.seconds, 3), shortfalls=shortfalls)

    def save_baseline(self) -> None:
        self._writer.save_baseline()

    async def _show_availability(self) -> None:
        """Whenever it changes. A lost device calls for a plan at once, so this follows within moments."""
        engine, now_s = self._engine, self._clock.now()
        available = await at_ease(survey(engine, now_s), len(engine.assets))
        if (state_version := (engine.silent, available)) != self._available:
            self._available = state_version
            document = messages.availability_document(engine, available, now_s)
            self._connection.show("availability", document.to_json(), retain=True)

    def save_measurements(self, now_s: float, *, final: bool = False) -> None:
        self._writer.save_measurements(now_s, final=final)

    def report_a_delivery(self, now_s: float) -> DeliveryReport | None:
        """Returns the report, if one was due."""
        if (delivery := self._engine.take_delivery(now_s)) is None:
            return None
        self.save_measurements(now_s)
        report = messages.delivery_report(delivery)
        document = report.to_json()
        saved = self._journal.write(
            lambda store: store.save_delivery(report.id, report.revision, now_s, document), is_vital=True
        )
        # The disk first, or a crash in between would have the order reported twice, with different figures.
        saving = asyncio.create_task(asyncio.wait([asyncio.wrap_future(saved)], timeout=_SAVING_S))
        saving.add_done_callback(lambda _: self._send_report(report.id, report.revision, document))
        log.info("order_delivered", **report.model_dump(include={"id", "ordered_kwh", "delivered_kwh", "passed"}))
        return report

    def _send_report(self, id: str, revision: int, document: bytes) -> None:
        def mark_sent() -> None:
            self._journal.write(lambda store: store.mark_sent(id, revision), is_vital=True)

        self._connection.send("delivery", document, mark_sent)

    def set_notice(self, part: str, notice: str | None) -> None:
        """What another part of the daemon has to say in the status."""
        self._notices[part] = notice
        self.show_status()

    def note_clock_step(self, step_s: float) -> None:
        notice = diagnostics.clock_step(self._engine, step_s, self._clock.now())
        self._clock_step = notice, self._clock.monotonic() + _CLOCK_NOTICE_S
        log.warning("clock_set", by_s=round(step_s, 1))

    def show_status(self) -> None:
        """The connection sends nothing before its subscription is confirmed, so `ready` implies that too."""
        said = [notice for notice in self._notices.values() if notice] + self._journal.notices()
        if self._clock.monotonic() < self._clock_step[1]:
            said.append(self._clock_step[0])
        status = StatusDocument(state="starting", notices=said or None)
        if self._has_shown_plan:
            problems = self._problems()
            state = "degraded" if problems else "ready"
            notices = diagnostics.notices(self._engine) + diagnostics.owner_requests(self._engine, self._clock.now())
            notices += ["this is a dry run"] * (not self._engine.is_in_control) + said
            status = StatusDocument(
                state=state, problems=problems, notices=notices or None, simulated=self._fleet.simulated
            )
        if status != self.status:
            self.status = status
            self._connection.show("status", status.to_json(), retain=True)
            (log.warning if status.problems else log.info)("status", **status.model_dump(exclude_none=True))

    def _problems(self) -> list[str]:
        problems = diagnostics.problems(self._engine, self._fleet.errors)
        problems += diagnostics.old_plan(self._engine, self._clock.now())
        problems += [f"{name}: {fault}" for name, fault in self._faults.items()] + self._missing
        if self._connection.fault:
            problems.append(diagnostics.no_broker(self._connection.fault))
        if self._journal.set_aside:
            problems.append(
                f"the journal was damaged, and is now {self._journal.set_aside.name}; earlier orders are lost"
            )
        if self._journal.fault:
            problems.append(f"the journal cannot be written: {self._journal.fault}")
        if self._journal.dropped:
            problems.append("the journal has a gap, because it could not be written for too long")
        return problems
