"""Receives orders and awards over MQTT, and publishes the answers.

Nothing is decided here. `engine/admission.py` accepts or rejects each request, with the power that `engine/answers.py`
works out. It calls back through `DaemonHost` to have the setpoints written at once, and the answer saved.
"""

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
from controller.reports import messages
from controller.runtime.metrics import Metrics
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.runtime.pacing import offload_if_large
from controller.runtime.solver.process import SolverProcess
from controller.wire.inbound import Malformed, parse_request

log = structlog.get_logger()

_KINDS: tuple[Kind, ...] = ("order", "award")
_RATE = Rate(1000)


class DaemonHost:
    """The daemon's solver process, journal and loops, as `Admission` needs them."""

    def __init__(
        self,
        engine: Engine,
        solver: SolverProcess,
        journal: Journal,
        act: Callable[[], None],
        ask_for_plan: Callable[[], None],
    ) -> None:
        self._engine, self._journal = engine, journal
        self.act, self.ask_for_plan, self.size_award = act, ask_for_plan, solver.size_award

    async def compute(self, work: Callable[[], Commitment]) -> Commitment:
        return await offload_if_large(work, len(self._engine.assets))

    async def save(self, commitments: Sequence[Commitment], notes: Mapping[str, str]) -> str | None:
        """`act` has queued the baseline already, and nothing is saved before what was queued earlier."""
        is_saved = await self._journal.written(partial(Store.save_entry, commitments=commitments, notes=notes))
        return None if is_saved else self._journal.fault or "the disk does not answer"

    def save_later(self, commitments: Sequence[Commitment]) -> None:
        self._journal.write(partial(Store.save_entry, commitments=commitments, notes={}), is_vital=True)


class ActivationHandler:
    """Serves the topics `order` and `award`, and answers for the orders that come as CIM documents."""

    def __init__(
        self, engine: Engine, clock: Clock, admission: Admission, connection: BrokerConnection, metrics: Metrics
    ) -> None:
        self._engine, self._clock, self._admission = engine, clock, admission
        self._connection, self._metrics = connection, metrics
        self._queued: dict[Kind, dict[str, ReserveRequest]] = {kind: {} for kind in _KINDS}
        """The latest request of each id that was queued. The book does not know those that still wait."""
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

    def warm_up(self) -> None:
        """Libraries load parts of themselves on first use, which would make the first real order 25 ms late."""
        engine, now_s = self._engine, self._clock.now()
        fields = {"id": " ", "direction": "up", "power_kw": 1e-3, "start": to_text(now_s), "end": to_text(now_s + 60)}
        payload = json.dumps(fields).encode()
        request = parse_request("order", payload, 0.0)
        parse_request("award", payload, 0.0)
        if isinstance(request, ReserveRequest):
            messages.response(
                answers.immediate_answer(engine, request, now_s) or answers.assess_order(engine, request, now_s)()
            )

    async def answer(self, request: ReserveRequest) -> Commitment:
        """Passes a request to `Admission`, and publishes its answer."""
        answer = await self._admission.answer(request)
        self._send(request.kind, answer)
        return answer

    def _parse(self, kind: Kind, payload: bytes) -> ReserveRequest | Malformed:
        return parse_request(kind, payload, self._engine.site.mfrr.ramp_s)

    def _is_low_priority(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Whether it is unreadable, a repeat, outdated or over. Any other request is noted as queued."""
        request = self._parse(kind, payload)
        if isinstance(request, Malformed):
            return True
        queued = self._queued[kind]
        before = queued.get(request.id)
        if before == request:
            return True
        now_s, book = self._clock.now(), self._engine.book
        may_end_queued = before is not None and before.power_kw > 0 and before.end_s > now_s
        is_late = refusal_by_time(request, book.replaced_by(request), now_s) is not None
        if book.answered_before(request, now_s) or (is_late and not may_end_queued):
            return True
        queued.pop(request.id, None)  # so that it becomes the newest
        queued[request.id] = request
        if len(queued) > _RATE.count:
            del queued[next(iter(queued))]
        return False

    async def _take(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Returns whether it was granted."""
        request = self._parse(kind, payload)
        if isinstance(request, Malformed):
            self._send(kind, request)
            return False
        answer = await self.answer(request)
        if (answer.reason or "").startswith(NOT_SAVED) and self._queued[kind].get(request.id) == request:
            del self._queued[kind][request.id]  # the same message may be granted next time, so it is no mere repeat
        return answer.status != "rejected"

    def _refuse(self, kind: Kind, _topic: str, payload: bytes, reason: str) -> None:
        read = self._parse(kind, payload)
        self._send(kind, Malformed(reason, read.id, read.revision))

    def _send(self, kind: Kind, answer: Commitment | Malformed) -> None:
        response = messages.response(answer)
        self._metrics.answered(kind, response.status)
        self._connection.send(f"{kind}/response", response.to_json())
        log.info(f"{kind}_{response.status}", **response.model_dump(exclude={"status"}, exclude_none=True))
