"""Takes orders and awards off their topics, passes them through the gate, and replies."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import structlog

from controller.domain.clock import Clock, to_text
from controller.domain.commitments import Commitment, Kind, Terms
from controller.domain.rate_limit import Rate
from controller.engine import answers
from controller.engine.admission import NOT_SAVED, Gate
from controller.engine.engine import Dispatch
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.markets.reserves.book import refusal_by_time
from controller.planning.problem import Problem
from controller.reports import messages
from controller.runtime.metrics import Metrics
from controller.runtime.mqtt.connection import Connection
from controller.runtime.mqtt.inbox import Route
from controller.runtime.pacing import at_ease
from controller.runtime.solver.process import SolverProcess
from controller.wire.inbound import Malformed, parse_terms

log = structlog.get_logger()

_KINDS: tuple[Kind, ...] = ("order", "award")
_RATE = Rate(1000)


class DaemonHost:
    """The daemon's solver process, journal and loops, as the gate needs them."""

    def __init__(
        self,
        dispatch: Dispatch,
        solver: SolverProcess,
        journal: Journal,
        act: Callable[[], None],
        ask_for_plan: Callable[[], None],
    ) -> None:
        self._dispatch, self._solver, self._journal = dispatch, solver, journal
        self._act, self._ask_for_plan = act, ask_for_plan

    async def compute(self, work: Callable[[], Commitment]) -> Commitment:
        return await at_ease(work, len(self._dispatch.assets))

    async def size_award(self, problem: Callable[[], Problem], terms: Terms) -> float:
        return await self._solver.size_award(problem, terms)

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


class Clerk:
    def __init__(self, dispatch: Dispatch, clock: Clock, gate: Gate, connection: Connection, metrics: Metrics) -> None:
        self._dispatch, self._clock, self._gate = dispatch, clock, gate
        self._connection, self._metrics = connection, metrics
        self._heard: dict[Kind, dict[str, Terms]] = {kind: {} for kind in _KINDS}
        """The latest terms of each id that was let in. The book does not know those that still wait."""
        self.routes = [
            Route(
                kind,
                partial(self._take, kind),
                partial(self._refuse, kind),
                _RATE,
                is_chaff=partial(self._is_chaff, kind),
                ack="answered" if kind == "order" else "spooled",
            )
            for kind in _KINDS
        ]

    def rehearse(self) -> None:
        """Libraries load parts of themselves on first use, which would make the first real order 25 ms late."""
        dispatch, now_s = self._dispatch, self._clock.now()
        fields = {"id": " ", "direction": "up", "power_kw": 1e-3, "start": to_text(now_s), "end": to_text(now_s + 60)}
        terms, _ = (parse_terms(kind, json.dumps(fields).encode(), 0.0) for kind in _KINDS)
        if isinstance(terms, Terms):
            messages.response(answers.on_sight(dispatch, terms, now_s) or answers.weigh(dispatch, terms, now_s)())

    async def answer(self, terms: Terms) -> Commitment:
        self._send(terms.kind, answer := await self._gate.answer(terms))
        return answer

    def _parse(self, kind: Kind, payload: bytes) -> Terms | Malformed:
        return parse_terms(kind, payload, self._dispatch.site.mfrr.ramp_s)

    def _is_chaff(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Whether it is unreadable, a repeat, outdated or over."""
        terms, heard = self._parse(kind, payload), self._heard[kind]
        if isinstance(terms, Malformed) or (before := heard.get(terms.id)) == terms:
            return True
        now_s, desk = self._clock.now(), self._dispatch.desk
        may_end_one = before is not None and before.power_kw > 0 and before.end_s > now_s
        is_late = refusal_by_time(terms, desk.book.replaced_by(terms), now_s) is not None
        if desk.answered_before(terms, now_s) or (is_late and not may_end_one):
            return True
        heard.pop(terms.id, None)
        heard[terms.id] = terms
        if len(heard) > _RATE.count:
            del heard[next(iter(heard))]
        return False

    async def _take(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Returns whether it was granted."""
        terms = self._parse(kind, payload)
        if isinstance(terms, Malformed):
            self._send(kind, terms)
            return False
        answer = await self.answer(terms)
        if (answer.reason or "").startswith(NOT_SAVED) and self._heard[kind].get(terms.id) == terms:
            del self._heard[kind][terms.id]  # the same message may be granted next time, so it is no mere repeat
        return answer.status != "rejected"

    def _refuse(self, kind: Kind, _topic: str, payload: bytes, reason: str) -> None:
        read = self._parse(kind, payload)
        self._send(kind, Malformed(reason, read.id, read.revision))

    def _send(self, kind: Kind, answer: Commitment | Malformed) -> None:
        response = messages.response(answer)
        self._metrics.answered(kind, response.status)
        self._connection.send(f"{kind}/response", response.to_json())
        log.info(f"{kind}_{response.status}", **response.model_dump(exclude={"status"}, exclude_none=True))
