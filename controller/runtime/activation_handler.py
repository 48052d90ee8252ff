"""Takes orders and awards off their topics, passes them through the gate, and replies."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import structlog

from controller.domain.clock import Clock, to_text
from controller.domain.commitments import Commitment, Kind, ReserveRequest
from controller.domain.rate_limit import Rate
from controller.engine import answers
from controller.engine.admission import NOT_SAVED, Admission
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.markets.reserves.book import refusal_by_time
from controller.planning.problem import Problem
from controller.reports import messages
from controller.runtime.metrics import Metrics
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.runtime.pacing import at_ease
from controller.runtime.solver.process import SolverProcess
from controller.wire.inbound import Malformed, parse_request

log = structlog.get_logger()

_KINDS: tuple[Kind, ...] = ("order", "award")
_RATE = Rate(1000)


class DaemonHost:
    """The daemon's solver process, journal and loops, as the gate needs them."""

    def __init__(
        self,
        engine: Engine,
        solver: SolverProcess,
        journal: Journal,
        act: Callable[[], None],
        ask_for_plan: Callable[[], None],
    ) -> None:
        self._engine, self._solver, self._journal = engine, solver, journal
        self._act, self._ask_for_plan = act, ask_for_plan

    async def compute(self, work: Callable[[], Commitment]) -> Commitment:
        return await at_ease(work, len(self._engine.assets))

    async def size_award(self, problem: Callable[[], Problem], request: ReserveRequest) -> float:
        return await self._solver.size_award(problem, request)

    def act(self) -> None:
        self._act()

    async def save(self, commitments: Sequence[Commitment], notes: Mapping[str, str]) -> str | None:
        """`act` has queued the baseline already, and nothing is saved before what was queued earlier."""
        is_saved = await self._journal.written(partial(Store.save_entry, commitments=commitments, notes=notes))
        return None if is_saved else self._journal.fault or "the disk does not answer"

    def save_later(self, commitments: Sequence[Commitment]) -> None:
        self._journal.write(partial(Store.save_entry, commitments=commitments, notes={}), is_vital=True)

    def ask_for_plan(self) -> None:
        self._ask_for_plan()


class ActivationHandler:
    def __init__(
        self, engine: Engine, clock: Clock, admission: Admission, connection: BrokerConnection, metrics: Metrics
    ) -> None:
        self._engine, self._clock, self._admission = engine, clock, admission
        self._connection, self._metrics = connection, metrics
        self._heard: dict[Kind, dict[str, ReserveRequest]] = {kind: {} for kind in _KINDS}
        """The latest terms of each id that was let in. The book does not know those that still wait."""
        self.routes = [
            Route(
                kind,
                partial(self._take, kind),
                partial(self._refuse, kind),
                _RATE,
                is_low_priority=partial(self._is_low_priority, kind),
                ack="answered" if kind == "order" else "spooled",
            )
            for kind in _KINDS
        ]

    def rehearse(self) -> None:
        """Libraries load parts of themselves on first use, which would make the first real order 25 ms late."""
        engine, now_s = self._engine, self._clock.now()
        fields = {"id": " ", "direction": "up", "power_kw": 1e-3, "start": to_text(now_s), "end": to_text(now_s + 60)}
        request, _ = (parse_request(kind, json.dumps(fields).encode(), 0.0) for kind in _KINDS)
        if isinstance(request, ReserveRequest):
            messages.response(answers.on_sight(engine, request, now_s) or answers.weigh(engine, request, now_s)())

    async def answer(self, request: ReserveRequest) -> Commitment:
        self._send(request.kind, answer := await self._admission.answer(request))
        return answer

    def _parse(self, kind: Kind, payload: bytes) -> ReserveRequest | Malformed:
        return parse_request(kind, payload, self._engine.site.mfrr.ramp_s)

    def _is_low_priority(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Whether it is unreadable, a repeat, outdated or over."""
        request, heard = self._parse(kind, payload), self._heard[kind]
        if isinstance(request, Malformed) or (before := heard.get(request.id)) == request:
            return True
        now_s, position = self._clock.now(), self._engine.position
        may_end_one = before is not None and before.power_kw > 0 and before.end_s > now_s
        is_late = refusal_by_time(request, position.book.replaced_by(request), now_s) is not None
        if position.book.answered_before(request, now_s) or (is_late and not may_end_one):
            return True
        heard.pop(request.id, None)
        heard[request.id] = request
        if len(heard) > _RATE.count:
            del heard[next(iter(heard))]
        return False

    async def _take(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Returns whether it was granted."""
        request = self._parse(kind, payload)
        if isinstance(request, Malformed):
            self._send(kind, request)
            return False
        answer = await self.answer(request)
        if (answer.reason or "").startswith(NOT_SAVED) and self._heard[kind].get(request.id) == request:
            del self._heard[kind][request.id]  # the same message may be granted next time, so it is no mere repeat
        return answer.status != "rejected"

    def _refuse(self, kind: Kind, _topic: str, payload: bytes, reason: str) -> None:
        read = self._parse(kind, payload)
        self._send(kind, Malformed(reason, read.id, read.revision))

    def _send(self, kind: Kind, answer: Commitment | Malformed) -> None:
        response = messages.response(answer)
        self._metrics.answered(kind, response.status)
        self._connection.send(f"{kind}/response", response.to_json())
        log.info(f"{kind}_{response.status}", **response.model_dump(exclude={"status"}, exclude_none=True))
