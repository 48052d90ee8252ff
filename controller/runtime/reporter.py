"""Tells the broker and the journal what the engine has seen and decided."""

import asyncio
import math
from collections.abc import Mapping
from functools import partial

import structlog

from controller.domain.clock import Clock
from controller.engine import diagnostics
from controller.engine.availability import remaining_commitments
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.pruner import Pruner
from controller.journal.writer import JournalWriter
from controller.planning.problem import Problem
from controller.planning.reasons import reasons
from controller.reports import messages
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.pacing import offload_if_large, yield_to_orders
from controller.wire.outbound import DeliveryReport, StatusDocument
from drivers.fleet import Fleet

log = structlog.get_logger()

_TELEMETRY_S, _TELEMETRY_IN_ORDER_S = 5.0, 1.0
_TICK_JITTER_S = 0.5  # a tick that comes this much early still sends telemetry
_CLOCK_NOTICE_S = 3600.0
_SAVING_S = 2.0  # a disk that does not answer holds a report back no longer


class Reporter:
    """Publishes the status, telemetry, plans and delivery reports, and has the journal kept up to date."""

    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        fleet: Fleet,
        connection: BrokerConnection,
        journal: Journal,
        writer: JournalWriter,
        faults: Mapping[str, str],
    ) -> None:
        """`faults` is a live view of what other parts cannot do. Reports that an earlier run left unsent go first."""
        self._engine, self._fleet, self._connection, self._journal = engine, fleet, connection, journal
        self._clock, self._writer, self._faults = clock, writer, faults
        self._pruner = Pruner(engine.site, journal, clock)
        self.status: StatusDocument | None = None
        self._availability: object = None
        self._series_warnings: list[str] = []
        self._web_notice: str | None = None
        self._clock_notice, self._clock_notice_until_s = "", -math.inf
        self._has_published_plan = False
        self._telemetry_s = -math.inf
        for report in journal.restored.unsent:
            self._send_report(*report)

    def after_tick(self, now_s: float) -> None:
        interval_s = _TELEMETRY_IN_ORDER_S if self._engine.verifier.is_delivering(now_s) else _TELEMETRY_S
        if self._has_published_plan and abs(now_s - self._telemetry_s) > interval_s - _TICK_JITTER_S:
            self._telemetry_s = now_s
            self._connection.publish_state("telemetry", messages.telemetry(self._engine, now_s).to_json(), retain=False)
        self._writer.after_tick(now_s)
        self._pruner.after_tick()
        self.publish_status()

    async def after_plan(self, problem: Problem, now_s: float) -> None:
        plan = self._engine.plan
        assert plan is not None
        self._writer.save_baseline()
        await yield_to_orders()
        await self._publish_availability()
        await yield_to_orders()
        baseline = messages.baseline_document(self._engine.position, now_s)
        self._connection.publish_state("baseline", baseline.to_json(), retain=True)
        await yield_to_orders()
        site, devices = self._engine.site.site, len(plan.tracks)
        explanations = await offload_if_large(partial(reasons, problem, plan, site.timezone, site.currency), devices)
        await yield_to_orders()
        build = partial(messages.plan_document, problem, plan, site.currency, explanations)
        built = await offload_if_large(build, devices)
        await yield_to_orders()
        document = built.to_json()
        self._journal.write(lambda store: store.save_plan(now_s, document))
        self._connection.publish_state("plan", document, retain=True)
        self._has_published_plan = True
        self._series_warnings = self._engine.expectations.warnings(now_s)
        shortfalls = [f"{s.device} {s.kind} {s.amount:.3g} {s.unit}" for s in plan.shortfalls]
        log.info("planned", status=plan.status, seconds=round(plan.seconds, 3), shortfalls=shortfalls)

    async def _publish_availability(self) -> None:
        """Whenever it changes. A lost device calls for a plan at once, so this follows within moments."""
        engine, now_s = self._engine, self._clock.now()
        available = await offload_if_large(remaining_commitments(engine, now_s), len(engine.assets))
        if (engine.silent, available) != self._availability:
            self._availability = engine.silent, available
            document = messages.availability_document(engine, available, now_s)
            self._connection.publish_state("availability", document.to_json(), retain=True)

    def report_a_delivery(self, now_s: float) -> DeliveryReport | None:
        """Returns the report, if one was due."""
        if (delivery := self._engine.take_delivery(now_s)) is None:
            return None
        self._writer.save_measurements(now_s)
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

    def set_web_notice(self, notice: str | None) -> None:
        """What the status says of the web server."""
        self._web_notice = notice
        self.publish_status()

    def note_clock_step(self, step_s: float) -> None:
        self._clock_notice = diagnostics.clock_step(self._engine, step_s, self._clock.now())
        self._clock_notice_until_s = self._clock.monotonic() + _CLOCK_NOTICE_S
        log.warning("clock_set", by_s=round(step_s, 1))

    def publish_status(self) -> None:
        """The connection sends nothing before its subscription is confirmed, so `ready` implies that too."""
        notices = [self._web_notice] if self._web_notice else []
        notices += self._journal.notices()
        if self._clock.monotonic() < self._clock_notice_until_s:
            notices.append(self._clock_notice)
        if self._has_published_plan:
            status = self._running_status(notices)
        else:
            status = StatusDocument(state="starting", notices=notices or None)
        if status != self.status:
            self.status = status
            self._connection.publish_state("status", status.to_json(), retain=True)
            (log.warning if status.problems else log.info)("status", **status.model_dump(exclude_none=True))

    def _running_status(self, daemon_notices: list[str]) -> StatusDocument:
        problems = self._problems()
        notices = diagnostics.notices(self._engine) + diagnostics.owner_requests(self._engine, self._clock.now())
        if not self._engine.is_in_control:
            notices.append("this is a dry run")
        notices += daemon_notices
        state = "degraded" if problems else "ready"
        return StatusDocument(state=state, problems=problems, notices=notices or None, simulated=self._fleet.simulated)

    def _problems(self) -> list[str]:
        problems = diagnostics.problems(self._engine, self._fleet.errors)
        problems += diagnostics.old_plan(self._engine, self._clock.now())
        problems += [f"{name}: {fault}" for name, fault in self._faults.items()] + self._series_warnings
        if self._connection.fault:
            problems.append(diagnostics.no_broker(self._connection.fault))
        if set_aside := self._journal.set_aside:
            problems.append(f"the journal was damaged, and is now {set_aside.name}; earlier orders are lost")
        if self._journal.fault:
            problems.append(f"the journal cannot be written: {self._journal.fault}")
        if self._journal.dropped:
            problems.append("the journal has a gap, because it could not be written for too long")
        return problems
