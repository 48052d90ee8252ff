"""The daemon: joins the dispatch to the devices, the broker, the solver and the journal."""

import asyncio
import math
import time
from collections import ChainMap
from collections.abc import Callable, Coroutine, Sequence
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any

import structlog

from controller.domain.clock import Clock
from controller.domain.plan import PlanError
from controller.engine.admission import Admission
from controller.engine.engine import Engine
from controller.journal.journal import Journal, journal_path
from controller.journal.store import Store
from controller.markets.reserves.contract import Contract
from controller.runtime import series_updater
from controller.runtime.activation_handler import ActivationHandler, DaemonHost
from controller.runtime.cooperation.service import CooperationService
from controller.runtime.hardware import devices_of
from controller.runtime.metrics import Metrics
from controller.runtime.mqtt import curves, owner, setpoints, visits
from controller.runtime.mqtt.cim_exchange import CimExchange
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.discovery import HomeAssistantDiscovery
from controller.runtime.mqtt.inbox import Inbox, Route
from controller.runtime.mqtt.presence import AnotherDaemonError, Presence, machine_lock
from controller.runtime.mqtt.spool import JournalSpool
from controller.runtime.offer_service import OfferService
from controller.runtime.owner import OwnerRequests
from controller.runtime.pacing import breathe
from controller.runtime.reporter import Reporter
from controller.runtime.schedule import every_quarter_hour
from controller.runtime.setpoint_writer import SetpointWriter
from controller.runtime.settlement.service import SettlementService
from controller.runtime.solver.process import SolverProcess
from controller.site.model import Site
from controller.wire.cim.bids import check_bids
from controller.wire.visits import VisitResponse
from drivers.fleet import Fleet

log = structlog.get_logger()

_AFTER_POLL = 0.25  # of a period: links poll on the period, and the tick comes once they have answered
_GOODBYE_S = 2.0
_FIRST_PRICES_S = 5.0


class Daemon:
    def __init__(self, site: Site, clock: Clock, solver: SolverProcess | None = None, *, dry_run: bool = False) -> None:
        """Raises InputError before anything is touched. A `dry_run` steers nothing, and so promises nothing."""
        self.site, self.clock = site, clock
        self._broker, web_password = site.broker(), site.web_password()
        self.on_tick: Callable[[], None] = lambda: None
        """Called by the control loop alone, so that a watchdog fed from it notices when that loop stops."""
        if site.mfrr.cim and site.mfrr.cim.bids:
            check_bids(site)
        devices, self.engine = devices_of(site), Engine(site, is_in_control=not dry_run)
        self.journal = Journal(path := journal_path(site), clock.now())
        self.fleet = Fleet(devices, clock, site.control.period_s, notebook=self.journal, dry_run=dry_run)
        self._setpoint_writer = SetpointWriter(self.engine, self.fleet, clock)
        restored = self.journal.restored
        states = self.journal.store.states_of(restored.states, self.engine.assets)
        self.engine.restore(restored.records, states, restored.peaks_kw)
        self.engine.forecasts.restore(*restored.series)
        if site.mfrr.baseline != "schedule":
            self.engine.restore_past(*self.journal.store.restore_past(clock.now()))
        self.journal.write(partial(Store.save_contract, from_s=clock.now(), contract=Contract.of(site)))
        self._wants_plan, self._has_plan, self._wakes, self._stops = (asyncio.Event() for _ in range(4))
        self._clock_was_set = asyncio.Event()
        self._spool = JournalSpool(self.journal, clock)
        self.inbox = Inbox(clock, self._spool)
        self.connection = BrokerConnection(self._broker, site.site.id, self.inbox.receive, dry_run=dry_run)
        self.connection.on_subscribed = self._on_subscribed
        self._presence = Presence(site, clock, self.connection, dry_run=dry_run)
        self._series = series_updater.SeriesUpdater(
            self.engine.forecasts, clock, self.journal, self.connection, self._on_change
        )
        self._solver = solver or SolverProcess()
        self._exchange = CimExchange(
            site,
            clock,
            lambda: self.engine.book,
            lambda request: self._activations.answer(request),
            self.connection,
        )
        self._offers = OfferService(
            self.engine, clock, self._solver, self.journal, self.connection, self._exchange.bid, self._wants_plan.set
        )
        self._settlement = SettlementService(self.engine, clock, self.journal, self.connection)
        faults = ChainMap(self._series.faults, self._offers.faults)
        self.reporter = Reporter(self.engine, clock, self.fleet, self.connection, self.journal, faults, restored.unsent)
        self.owner = OwnerRequests(self.engine, clock, self.journal, self._on_owner_request)
        self._owner_topics = owner.OwnerTopics(self.owner, self.connection)
        self._discovery = HomeAssistantDiscovery(site, self.journal, self.connection)
        self.metrics = Metrics(
            self.engine, clock, self.fleet, self.owner, self.connection, lambda: self.reporter.status
        )
        admission = Admission(
            self.engine, clock, DaemonHost(self.engine, self._solver, self.journal, self._act, self._replan)
        )
        self._activations: ActivationHandler = ActivationHandler(
            self.engine, clock, admission, self.connection, self.metrics
        )
        self._curves = curves.CurveService(self.engine, clock, self.journal, self.connection, admission)
        self.cooperation: CooperationService | None = None
        if site.cooperation.group:
            self.cooperation = CooperationService(
                self.engine, clock, self.journal, self.connection, self._on_change, self.inbox.receive, solver
            )
        self.connection.listen(self.inbox.add(self._routes()))
        self.web = None
        if site.web:
            from controller.runtime.web.server import WebServer  # 9 MB that a site without it is spared

            self.web = WebServer(self, site.web, web_password)
        log.info("starting", site=site.site.id, journal=str(path))

    def _routes(self) -> list[Route]:
        return [
            *self._activations.routes,
            *self._presence.routes,
            self._exchange.route,
            setpoints.route(
                setpoints.Setpoints(self.engine), self.clock, self.connection, self._setpoint_writer.respond
            ),
            self._series.route,
            visits.route(self.connection, self.take_visit),
            *self._curves.routes,
            *self._owner_topics.routes,
            *self._discovery.routes,
            *(self.cooperation.routes if self.cooperation else []),
        ]

    def stop(self) -> None:
        self._stops.set()

    async def run(self) -> None:
        """Until `stop`. However it ends, the devices are released first, unless they are another daemon's."""
        async with AsyncExitStack() as stack:
            stack.callback(self.journal.close)
            if self.engine.is_in_control:
                stack.enter_context(machine_lock(self.site))
            stack.push_async_callback(self._solver.close)
            stack.push_async_callback(self._curves.close)
            await self._solver.start()
            if self._broker.scheme == "embedded":
                from controller.runtime.mqtt.broker import embedded_broker  # most sites never load it

                await stack.enter_async_context(embedded_broker(self._broker.endpoint, self.site.mqtt))
            elif self.engine.is_in_control or not self._broker.has_login:
                await _until_one_ends([self._presence.check(self._broker), self._stops.wait()])
            if self._stops.is_set():
                return
            self._spool.restore(self.inbox.receive)
            links, talking = asyncio.create_task(self.fleet.run()), asyncio.create_task(self.connection.run())
            stack.push_async_callback(self._wind_down, links, talking)
            try:
                await _until_one_ends(self._loops(), beside=[links, talking])
            except AnotherDaemonError:
                self.fleet.abandon()
                self.connection.leave()
                raise

    def _loops(self) -> list[Coroutine[Any, Any, object]]:
        return [
            self._control(),
            self._plan(),
            self._series.run(),
            self._offers.run(),
            self.inbox.run(self._has_plan, self.connection.is_sending),
            self._spool.run(),
            self._presence.run(),
            self._settlement.run(),
            *([self.cooperation.run(self._has_plan)] if self.cooperation else []),
            *([self.web.run()] if self.web else []),
            self._exchange.run(),
            self._stops.wait(),
            every_quarter_hour(self.clock, self._wants_plan.set, self._clock_was_set),
        ]

    async def _wind_down(self, links: asyncio.Task[None], talking: asyncio.Task[None]) -> None:
        self.fleet.stop()
        await asyncio.wait([links])
        self.reporter.save_measurements(self.clock.now(), final=True)
        self._settlement.close()
        self.connection.close()
        await asyncio.wait([talking], timeout=_GOODBYE_S if self.connection.is_subscribed else 0)
        await _cancel([talking])
        log.info("stopped")

    # The control loop

    async def _control(self) -> None:
        self.reporter.show_status()
        await self.fleet.polled.wait()
        self._wants_plan.set()
        while True:
            self._wakes.clear()
            self._tick()
            self.on_tick()
            self.metrics.looped()
            self.owner.keep()
            self._owner_topics.show()
            self.reporter.after_tick(self.clock.now())
            self._settlement.after_tick(self.clock.now())
            while report := self.reporter.report_a_delivery(self.clock.now()):
                self.metrics.delivered(report)
                await breathe()
            now_s, period_s = self.clock.now(), self.site.control.period_s
            if self.engine.responder.is_active:  # its log needs every second, also while the meter is silent
                period_s = min(period_s, 1.0)
            to_next_s = period_s - (self.clock.monotonic() - _AFTER_POLL * period_s + 1e-6) % period_s + 1e-6
            await self.clock.wait(self._wakes, min(to_next_s, self.engine.position.next_corner_s(now_s) - now_s + 1e-4))

    def _tick(self) -> None:
        began_s = time.perf_counter()
        tick = self.engine.tick(self.clock.now(), self.clock.monotonic(), self.fleet.readings)
        self._setpoint_writer.command(tick.setpoints)
        self.metrics.ticked(time.perf_counter() - began_s)
        if tick.observations:
            self.journal.write(lambda store: store.save_observations(tick.observations))
        if tick.has_new_peak and self.engine.peak:
            self.journal.write(partial(Store.save_peaks, peaks_kw=dict(self.engine.peak.peaks_kw)))
        if tick.clock_step_s:
            self._clock_was_set.set()
            self.reporter.note_clock_step(tick.clock_step_s)
        if tick.wants_plan:
            self._wants_plan.set()

    # The plan loop

    def _on_change(self) -> None:
        self.engine.note_change()
        self._wants_plan.set()

    def _on_owner_request(self) -> None:
        self._on_change()
        self._wakes.set()

    async def _plan(self) -> None:
        await self.fleet.polled.wait()
        with suppress(TimeoutError):  # the first plan sets the baseline, so it is worth a short wait for prices
            async with asyncio.timeout(_FIRST_PRICES_S):  # `wait_for` can swallow a cancellation in Python 3.11
                await self._series.has_tried.wait()
        while True:
            await self.clock.wait(self._wants_plan, math.inf)
            await breathe()
            self._wants_plan.clear()
            problem = self.engine.problem(self.clock.now())
            before = self.engine.plan
            try:
                plan = await self._solver.plan(problem)
                await breathe()
                self.engine.adopt(plan, self.clock.now())
                self.metrics.solved(plan)
            except PlanError as error:
                log.error("plan_failed", error=str(error))
                self.metrics.solved(None)
                self.engine.fall_back(problem, str(error), self.clock.now())
            self._tick()
            if self.engine.plan is not before:
                await self.reporter.after_plan(problem, self.clock.now())
            if not self._has_plan.is_set():
                self._activations.rehearse()
            self._has_plan.set()
            self._offers.after_plan()
            self._wakes.set()

    # What the parts call back

    def _act(self) -> None:
        self._tick()
        self.reporter.save_baseline()

    def _replan(self) -> None:
        self._wants_plan.set()
        self._wakes.set()

    def _on_subscribed(self) -> None:
        self._presence.announce()
        self.reporter.show_status()

    def take_visit(self, device: str, payload: bytes) -> VisitResponse:
        """From MQTT or from the dashboard."""
        response = visits.take_visit(self.engine, device, payload, self.clock.now())
        if response.status == "accepted":
            self.reporter.save_measurements(self.clock.now())
            self._on_change()
        log.info(f"visit_{response.status}", topic=f"ev/{device}/visit", reason=response.reason)
        return response


async def _until_one_ends(
    works: Sequence[Coroutine[Any, Any, object]], beside: Sequence[asyncio.Task[None]] = ()
) -> None:
    """Raises what that one raises. The other `works` are cancelled, and the tasks `beside` them go on."""
    tasks = [asyncio.create_task(work) for work in works]
    try:
        ended, _ = await asyncio.wait([*tasks, *beside], return_when=asyncio.FIRST_COMPLETED)
    finally:
        await _cancel(tasks)
    for task in ended:
        task.result()


async def _cancel(tasks: Sequence[asyncio.Task[object]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)
