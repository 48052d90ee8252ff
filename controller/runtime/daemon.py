"""The daemon: builds a running site's parts, wires them to the engine, and runs their loops.

An order comes from the `BrokerConnection`, through the `Inbox`, to the `ActivationHandler`. `engine/admission.py`
accepts or rejects it, with the power that `engine/answers.py` works out, and then has `_tick` run at once.

Each `_tick` gives the latest readings to `Engine.tick`, which decides the setpoints. The `SetpointWriter` hands those
to the `Fleet`, which writes them to the devices.
"""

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
from controller.journal.tier_counts import TIERS_NOTE, SavedTierCounts
from controller.journal.writer import JournalWriter
from controller.markets.reserves.contract import Contract
from controller.runtime.activation_handler import ActivationHandler, DaemonHost
from controller.runtime.cooperation.service import CooperationService
from controller.runtime.hardware import devices_of
from controller.runtime.metrics import Metrics
from controller.runtime.mqtt.cim_exchange import CimExchange
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.curves import CurveService
from controller.runtime.mqtt.discovery import HomeAssistantDiscovery
from controller.runtime.mqtt.inbox import Inbox, Route
from controller.runtime.mqtt.owner import OwnerTopics
from controller.runtime.mqtt.presence import AnotherDaemonError, Presence, machine_lock
from controller.runtime.mqtt.setpoint_stream import setpoint_route
from controller.runtime.mqtt.spool import JournalSpool
from controller.runtime.mqtt.visits import VisitHandler
from controller.runtime.offer_service import OfferService
from controller.runtime.owner import OwnerRequests
from controller.runtime.pacing import yield_to_orders
from controller.runtime.reporter import Reporter
from controller.runtime.schedule import every_quarter_hour
from controller.runtime.series_updater import SeriesUpdater
from controller.runtime.setpoint_writer import SetpointWriter
from controller.runtime.settlement.service import SettlementService
from controller.runtime.solver.process import SolverProcess
from controller.site.model import Site
from controller.wire.cim.bids import check_bids
from drivers.fleet import Fleet

log = structlog.get_logger()

_AFTER_POLL = 0.25  # of a period: links poll on the period, and the tick comes once they have answered
_DISCONNECT_S = 2.0  # to publish what is waiting, and the offline status
_FIRST_PRICES_S = 5.0


class Daemon:
    """Runs one site in real time. It does the I/O and the waiting, and leaves every decision to the engine."""

    def __init__(self, site: Site, clock: Clock, solver: SolverProcess | None = None, *, dry_run: bool = False) -> None:
        """Raises InputError before anything is touched. A `dry_run` steers nothing, and so promises nothing."""
        self.site, self.clock = site, clock
        self.on_tick: Callable[[], None] = lambda: None
        """Called by the control loop alone, so that a watchdog fed from it notices when that loop stops."""
        self._wants_plan = asyncio.Event()
        self._has_plan = asyncio.Event()
        self._wants_tick = asyncio.Event()
        self._clock_was_set = asyncio.Event()
        self._stopping = asyncio.Event()

        # What the site file can get wrong comes before the journal is opened.
        self._broker = site.broker()
        web_password = site.web_password()
        if site.mfrr.cim and site.mfrr.cim.bids:
            check_bids(site)
        devices = devices_of(site)

        # The site's state, its record on disk, the devices and the solver
        self.engine = engine = Engine(site, is_in_control=not dry_run)
        self.journal = journal = Journal(journal_path(site), clock.now())
        self.fleet = fleet = Fleet(devices, clock, site.control.period_s, state_store=journal, dry_run=dry_run)
        self._restore()
        self._journal_writer = JournalWriter(engine, journal)
        self._setpoint_writer = SetpointWriter(engine, fleet, clock)
        self._solver = solver or SolverProcess()

        # The broker
        self._spool = JournalSpool(journal, clock)
        self.inbox = Inbox(clock, self._spool)
        self.connection = connection = BrokerConnection(self._broker, site.site.id, self.inbox.receive, dry_run=dry_run)
        connection.on_subscribed = self._on_subscribed
        self._presence = Presence(site, clock, connection, dry_run=dry_run)

        # Prices, forecasts and the owner
        self._series = SeriesUpdater(engine.forecasts, clock, journal, connection, self._on_change)
        self.owner = OwnerRequests(engine, clock, journal, self._on_owner_request)
        self._owner_topics = OwnerTopics(self.owner, connection)
        self._visits = VisitHandler(engine, clock, connection, self._on_visit)
        self._discovery = HomeAssistantDiscovery(site, journal, connection)
        self.metrics = Metrics(engine, clock, fleet, self.owner, connection, lambda: self.reporter.status)

        # The markets. Every order, award and sale goes through the one `Admission`.
        admission = Admission(engine, clock, DaemonHost(engine, self._solver, journal, self._act, self._replan))
        self._activations = ActivationHandler(engine, clock, admission, connection, self.metrics)
        self._cim = CimExchange(site, clock, lambda: engine.book, self._activations.answer, connection)
        self._curves = CurveService(engine, clock, journal, connection, admission)
        self._offers = OfferService(
            engine, clock, self._solver, journal, connection, self._cim.bid, self._wants_plan.set
        )

        # Communities
        self._settlement = SettlementService(engine, clock, journal, connection)
        self.cooperation = None
        if site.cooperation.group:
            self.cooperation = CooperationService(
                engine, clock, journal, connection, self._on_change, self.inbox.receive, solver
            )

        # Status, reports and the dashboard
        faults = ChainMap(self._series.faults, self._offers.faults)
        self.reporter: Reporter = Reporter(engine, clock, fleet, connection, journal, self._journal_writer, faults)
        self.web = None
        if site.web:
            from controller.runtime.web.api import Api  # 9 MB that a site without a dashboard is spared
            from controller.runtime.web.server import WebServer

            api = Api(engine, clock, connection, self.owner, self._visits)
            self.web = WebServer(site.web, web_password, api, self.metrics, self.reporter.set_web_notice)

        connection.subscribe(self.inbox.add(self._routes()))
        log.info("starting", site=site.site.id, journal=str(journal.path))

    def _restore(self) -> None:
        """Gives the engine what an earlier run left in the journal, and records the contract that holds from now."""
        engine, journal, restored = self.engine, self.journal, self.journal.restored
        engine.restore(restored.position, journal.store.states_of(restored.states, engine.assets), restored.peaks_kw)
        engine.forecasts.restore(*restored.series)
        for saved in journal.recall_lines(TIERS_NOTE, SavedTierCounts):
            engine.restore_tiers(saved.counts)
        if self.site.mfrr.baseline != "schedule":
            engine.restore_past(*journal.store.restore_past(self.clock.now()))
        journal.write(partial(Store.save_contract, from_s=self.clock.now(), contract=Contract.of(self.site)))

    def _routes(self) -> list[Route]:
        return [
            *self._activations.routes,
            *self._presence.routes,
            self._cim.route,
            setpoint_route(self.engine, self.clock, self.connection, self._setpoint_writer.respond),
            self._series.route,
            self._visits.route,
            *self._curves.routes,
            *self._owner_topics.routes,
            *self._discovery.routes,
            *([self.cooperation.route] if self.cooperation else []),
        ]

    def stop(self) -> None:
        self._stopping.set()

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
                await _until_one_ends([self._presence.check(self._broker), self._stopping.wait()])
            if self._stopping.is_set():
                return
            self._spool.restore(self.inbox.receive)
            links = asyncio.create_task(self.fleet.run())
            messaging = asyncio.create_task(self.connection.run())
            stack.push_async_callback(self._shut_down, links, messaging)
            try:
                await _until_one_ends(self._loops(), beside=[links, messaging])
            except AnotherDaemonError:
                self.fleet.abandon()
                self.connection.leave()
                raise

    def _loops(self) -> list[Coroutine[Any, Any, object]]:
        return [
            self._control_loop(),
            self._plan_loop(),
            self._series.run(),
            self._offers.run(),
            self.inbox.run(self._has_plan, self.connection.is_sending),
            self._spool.run(),
            self._presence.run(),
            self._settlement.run(),
            *([self.cooperation.run(self._has_plan)] if self.cooperation else []),
            *([self.web.run()] if self.web else []),
            self._cim.run(),
            self._stopping.wait(),
            every_quarter_hour(self.clock, self._wants_plan.set, self._clock_was_set),
        ]

    async def _shut_down(self, links: asyncio.Task[None], messaging: asyncio.Task[None]) -> None:
        self.fleet.stop()
        await asyncio.wait([links])
        self._journal_writer.save_measurements(self.clock.now(), final=True)
        self._settlement.close()
        self.connection.close()
        await asyncio.wait([messaging], timeout=_DISCONNECT_S if self.connection.is_subscribed else 0)
        await _cancel([messaging])
        log.info("stopped")

    # The control loop

    async def _control_loop(self) -> None:
        self.reporter.publish_status()
        await self.fleet.polled.wait()
        self._wants_plan.set()
        while True:
            self._wants_tick.clear()
            self._tick()
            self.on_tick()
            self.metrics.looped()
            self.owner.keep()
            self._owner_topics.publish_if_changed()
            self.reporter.after_tick(self.clock.now())
            self._settlement.after_tick(self.clock.now())
            while report := self.reporter.report_a_delivery(self.clock.now()):
                self.metrics.delivered(report)
                await yield_to_orders()
            await self.clock.wait(self._wants_tick, self._until_next_tick_s())

    def _until_next_tick_s(self) -> float:
        """Until the next period, or just past the next corner of an order's ramp if that comes first."""
        now_s, period_s = self.clock.now(), self.site.control.period_s
        if self.engine.responder.is_active:  # its log needs every second, also while the meter is silent
            period_s = min(period_s, 1.0)
        # The microsecond keeps a tick that woke a rounding error early from running twice.
        to_next_s = period_s - (self.clock.monotonic() - _AFTER_POLL * period_s + 1e-6) % period_s + 1e-6
        return min(to_next_s, self.engine.position.next_corner_s(now_s) - now_s + 1e-4)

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

    async def _plan_loop(self) -> None:
        await self.fleet.polled.wait()
        with suppress(TimeoutError):  # the first plan sets the baseline, so it is worth a short wait for prices
            async with asyncio.timeout(_FIRST_PRICES_S):  # `wait_for` can swallow a cancellation in Python 3.11
                await self._series.has_tried.wait()
        while True:
            await self.clock.wait(self._wants_plan, math.inf)
            await yield_to_orders()
            self._wants_plan.clear()
            problem = self.engine.problem(self.clock.now())
            before = self.engine.plan
            try:
                plan = await self._solver.plan(problem)
                await yield_to_orders()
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
                self._activations.warm_up()
            self._has_plan.set()
            self._offers.after_plan()
            self._wants_tick.set()

    # What the parts call back

    def _on_change(self) -> None:
        self.engine.note_change()
        self._wants_plan.set()

    def _on_owner_request(self) -> None:
        self._on_change()
        self._wants_tick.set()

    def _act(self) -> None:
        """A commitment has changed, so the devices are commanded without waiting for the next period."""
        self._tick()
        self._journal_writer.save_baseline()

    def _replan(self) -> None:
        self._wants_plan.set()
        self._wants_tick.set()

    def _on_subscribed(self) -> None:
        self._presence.announce()
        self.reporter.publish_status()

    def _on_visit(self) -> None:
        self._journal_writer.save_measurements(self.clock.now())
        self._on_change()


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
