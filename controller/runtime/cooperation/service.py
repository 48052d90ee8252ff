"""The daemon's side of cooperative scheduling: each day it agrees on tomorrow's baseline with its peers."""

import asyncio
from collections.abc import Callable
from datetime import date, datetime, time, timedelta
from functools import partial

import structlog

from controller.community.cooperation.candidates import Candidates
from controller.community.cooperation.epos import Plans
from controller.domain.clock import Clock, to_datetime
from controller.domain.plan import PlanError
from controller.domain.rate_limit import Rate
from controller.engine.candidates import candidate_requests
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.markets.reserves.baseline import BaselineSlot
from controller.runtime.cooperation.gateway import EposGateway
from controller.runtime.cooperation.negotiation import Negotiation
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Receiver, Route
from controller.runtime.solver.process import SolverProcess
from controller.site.fields import local_instant
from controller.wire.cooperation import RESULT, Here, Message, Result, Topics

log = structlog.get_logger()

_NOTE = "cooperation/days"  # no device's id has a slash
_KEPT = 2  # results: today's and tomorrow's
_RECHECK_S = 60.0  # a gateway's clock may be set while it waits
_MAX_WARNINGS = 1000
_RATE = Rate(10_000, 10.0)


class CooperationService:
    """Makes the candidate plans, carries an `EposGateway`'s messages, and freezes the agreed plan as the baseline."""

    def __init__(
        self,
        engine: Engine,
        clock: Clock,
        journal: Journal,
        connection: BrokerConnection,
        on_change: Callable[[], None],
        on_message: Receiver,
        solver: SolverProcess | None = None,
    ) -> None:
        """For a site with a `cooperation.group`. `on_message` is for what comes by the group's own broker."""
        self._engine, self._clock, self._journal, self._connection = engine, clock, journal, connection
        self._site, self._rules, self._on_change = engine.site.site, engine.site.cooperation, on_change
        self._is_solver_own = solver is None
        self._solver = solver or SolverProcess()
        """Unless it is given one it has its own, so that no plan waits for the candidates."""
        self._topics = Topics(self._site.id, self._rules.group or "")
        self._group_connection = connection
        mqtt = engine.site.mqtt
        if mqtt and mqtt.group_url and mqtt.group_url.endpoint != mqtt.url.endpoint:
            self._group_connection = BrokerConnection(
                mqtt.group_url, self._site.id, on_message, dry_run=not engine.is_in_control
            )
        self._group_connection.subscribe_absolute(self._topics.subscriptions, qos=0)
        # One queue, since all must hear the group in the same order. Its own messages come back without their prefix.
        first, *more = [*self._topics.subscriptions, *map(self._topics.to, (None, self._site.id))]
        self.route = Route(
            first, self.receive, None, _RATE, max_waiting=_RATE.count, needs_plan=False, is_absolute=True, also=(*more,)
        )
        self._has_messages = asyncio.Event()
        self._warned: set[tuple[str, str]] = set()
        self.results = {result.day: result for result in journal.recall_lines(_NOTE, Result)}
        for result in self.results.values():
            engine.freeze_baseline(result.frozen_s)
            connection.publish_state(RESULT, result.to_json(), retain=True)
        self.gateway = self._next_gateway()

    def receive(self, topic: str, payload: bytes) -> None:
        try:
            if (read := self._topics.read(topic, payload)) is None:
                return
        except ValueError as error:
            self._warn_once(topic, str(error))
            return
        sender, message = read
        negotiation = self.gateway.negotiation
        if message.day == negotiation.day and message.setup != negotiation.setup:
            self._warn_once(topic, "its site file has other peers, another time zone or another cooperation.at")
        self.gateway.receive(sender, message, self._clock.now())
        self._has_messages.set()

    async def run(self, has_plan: asyncio.Event) -> None:
        async with asyncio.TaskGroup() as tasks:
            if self._group_connection is not self._connection:
                tasks.create_task(self._group_connection.run())
            await has_plan.wait()
            await self._negotiate_daily()

    async def _negotiate_daily(self) -> None:
        while True:
            if self._is_over(self.gateway.negotiation.day):
                self.gateway = self._next_gateway()
            early_s = self.gateway.negotiation.begins_s - self._clock.now()
            if early_s > 0:
                await self._clock.sleep(min(early_s, _RECHECK_S))
                continue
            result = await self._negotiate(self.gateway)
            await self._record(result)
            self._connection.publish_state(RESULT, result.to_json(), retain=True)
            log.info(f"cooperation_{result.status}", day=str(result.day), members=result.members, reason=result.reason)

    def _is_over(self, day: date) -> bool:
        return day in self.results or self._clock.now() >= self._span_s(day)[1]

    def _span_s(self, day: date) -> tuple[float, float]:
        zone = self._site.timezone
        return local_instant(day, time(0), zone), local_instant(day + timedelta(1), time(0), zone)

    def _next_gateway(self) -> EposGateway:
        day = datetime.fromtimestamp(self._clock.now(), self._site.timezone).date() + timedelta(1)
        while day in self.results:
            day += timedelta(1)
        begins_s = local_instant(day - timedelta(1), self._rules.at, self._site.timezone)
        negotiation = Negotiation(day, [self._site.id, *self._rules.peers], begins_s, self._span_s(day))
        self._warned.clear()
        return EposGateway(self._site.id, negotiation, self._rules, self._send)

    async def _negotiate(self, gateway: EposGateway) -> Result:
        day = gateway.negotiation.day
        left_out = partial(Result, day=day, status="left_out")
        if not self._engine.is_in_control:
            return left_out(reason="this is a dry run")
        if self._clock.now() >= gateway.closes_s:
            return left_out(reason="it was not running during the roll call")
        try:
            candidates = await self._candidates(day)
        except PlanError as error:
            return left_out(reason=f"it has no plans to choose from: {error}")
        # After a restart it would not know what it had told the others, so it must not come back.
        await self._record(left_out(reason="it was restarted before the group had agreed"))
        gateway.join(Plans(candidates.net_kw, candidates.local_cost), self._clock.now())
        while not gateway.is_done:
            self._has_messages.clear()
            now_s = self._clock.now()
            gateway.act(now_s)
            await self._clock.wait(self._has_messages, 0 if gateway.is_done else gateway.next_due_s(now_s) - now_s)
        if gateway.choice is None:
            return left_out(reason=gateway.left_out)
        return self._adopt(gateway.negotiation, candidates, gateway.choice)

    async def _candidates(self, day: date) -> Candidates:
        states = self._engine.states
        (request,) = candidate_requests(self._engine, *self._span_s(day), states, self._rules.plans)
        try:
            return await self._solver.candidates(request)
        finally:
            if self._is_solver_own:
                await self._solver.close()

    def _adopt(self, negotiation: Negotiation, candidates: Candidates, choice: int) -> Result:
        now_s = self._clock.now()
        starts_s = [round(start_s) for start_s in candidates.edges_s[:-1].tolist()]
        slots = (
            BaselineSlot(
                start_s,
                round(candidates.net_kw.item(choice, step), 4) + 0.0,  # never -0.0
                {name: round(power_kw.item(step), 4) for name, power_kw in candidates.device_kw[choice].items()},
            )
            for step, start_s in enumerate(starts_s)
            if start_s > now_s
        )
        agreed_s = set(self._engine.agree_baseline(slots, now_s))
        self._on_change()
        return Result(
            day=negotiation.day,
            status="agreed",
            members=negotiation.members,
            iterations=negotiation.known.iteration - 1,
            start=to_datetime(starts_s[0]),
            total_kw=negotiation.known.total_kw.tolist(),
            plan=choice,
            plan_kw=candidates.net_kw[choice].tolist(),
            local_cost=candidates.local_cost.item(choice),
            unmoved=[to_datetime(start_s) for start_s in starts_s if start_s not in agreed_s],
        )

    async def _record(self, result: Result) -> None:
        """A journal that fails is reported by the status. The others count on the plan, so it is followed anyway."""
        self.results[result.day] = result
        self.results = dict(list(self.results.items())[-_KEPT:])
        changed = self._engine.take_changed_baseline()
        note = "\n".join(kept.to_json().decode() for kept in self.results.values())

        def save(store: Store) -> None:
            store.save_baseline(changed)
            store.save_note(_NOTE, note)

        await self._journal.written(save)

    def _send(self, peer: str | None, message: Message) -> None:
        topic, payload = self._topics.to(peer), message.model_dump_json().encode()
        if isinstance(message, Here) and message.attempt == 1:  # for a gateway that connects during the roll call
            self._group_connection.publish_state(topic, payload, retain=True)
        else:
            self._group_connection.send(topic, payload)

    def _warn_once(self, topic: str, reason: str) -> None:
        if (topic, reason) not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add((topic, reason))
            log.warning("message_dropped", topic=topic[:200], reason=reason)
