"""Answers orders and awards: decides, starts the devices, saves, and only then replies."""

import asyncio
import json
from collections.abc import Callable
from functools import partial

import structlog

from controller import answers
from controller.clock import HOUR_S, Clock, to_text
from controller.dispatch import Dispatch
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.messaging import views
from controller.messaging.connection import Connection
from controller.messaging.inbound import Malformed, parse_terms
from controller.messaging.inbox import Route
from controller.messaging.limits import Allowance, Rate
from controller.metrics import Metrics
from controller.pacing import at_ease
from controller.planning.plan import PlanError
from controller.planning.process import SolverProcess
from controller.reserves.book import refusal_by_time
from controller.reserves.commitments import Commitment, Kind, Terms
from controller.reserves.desk import rejected

log = structlog.get_logger()

_KINDS: tuple[Kind, ...] = ("order", "award")
_RATE = Rate(1000)
# A rejection binds nobody, so past these it is answered and not kept.
_KEPT_LATE, _KEPT_REJECTED = Rate(50, 6 * HOUR_S), Rate(1000, 6 * HOUR_S)


class Clerk:
    def __init__(
        self,
        dispatch: Dispatch,
        clock: Clock,
        solver: SolverProcess,
        journal: Journal,
        connection: Connection,
        metrics: Metrics,
        act: Callable[[], None],
        on_saved: Callable[[Commitment], None],
    ) -> None:
        """`act` commands the devices at once."""
        self._dispatch, self._clock, self._solver, self._journal = dispatch, clock, solver, journal
        self._connection, self._metrics, self._act, self._on_saved = connection, metrics, act, on_saved
        self.deciding = {kind: asyncio.Lock() for kind in _KINDS}
        """Orders come as JSON, as documents, and as the sale of a curve's point."""
        self._heard: dict[Kind, dict[str, Terms]] = {kind: {} for kind in _KINDS}
        """The latest terms of each id that was let in. The book does not know those that still wait."""
        self._kept_late, self._kept_rejected = Allowance(_KEPT_LATE), Allowance(_KEPT_REJECTED)
        self.routes = [
            Route(k, partial(self._take, k), partial(self._refuse, k), _RATE, is_chaff=partial(self._is_chaff, k))
            for k in _KINDS
        ]

    def rehearse(self) -> None:
        """Libraries load parts of themselves on first use, which would make the first real order 25 ms late."""
        now_s = self._clock.now()
        fields = {"id": " ", "direction": "up", "power_kw": 1e-3, "start": to_text(now_s), "end": to_text(now_s + 60)}
        for kind in _KINDS:
            terms = parse_terms(kind, json.dumps(fields).encode(), 0.0)
            if isinstance(terms, Terms) and (weigh := answers.weigh(self._dispatch, terms, now_s)):
                views.response(weigh())

    async def answer(self, terms: Terms) -> Commitment:
        async with self.deciding[terms.kind]:
            answer = await self._decide(terms)
        self._send(terms.kind, answer)
        return answer

    def _parse(self, kind: Kind, payload: bytes) -> Terms | Malformed:
        return parse_terms(kind, payload, self._dispatch.site.mfrr.ramp_s)

    def _is_chaff(self, kind: Kind, _topic: str, payload: bytes) -> bool:
        """Whether it is unreadable, a repeat, outdated or over."""
        terms, heard = self._parse(kind, payload), self._heard[kind]
        if isinstance(terms, Malformed) or (before := heard.get(terms.id)) == terms:
            return True
        now_s = self._clock.now()
        may_end_one = before is not None and before.power_kw > 0 and before.end_s > now_s
        if self._dispatch.desk.answered_before(terms, now_s) or (self._is_late(terms, now_s) and not may_end_one):
            return True
        heard.pop(terms.id, None)
        heard[terms.id] = terms
        if len(heard) > _RATE.count:
            del heard[next(iter(heard))]
        return False

    def _is_late(self, terms: Terms, now_s: float) -> bool:
        return refusal_by_time(terms, self._dispatch.desk.book.replaced_by(terms), now_s) is not None

    async def _take(self, kind: Kind, _topic: str, payload: bytes) -> None:
        terms = self._parse(kind, payload)
        if isinstance(terms, Malformed):
            self._send(kind, terms)
        else:
            await self.answer(terms)

    def _refuse(self, kind: Kind, _topic: str, payload: bytes, reason: str) -> None:
        read = self._parse(kind, payload)
        self._send(kind, Malformed(reason, read.id, read.revision))

    def _send(self, kind: Kind, answer: Commitment | Malformed) -> None:
        response = views.response(answer)
        self._metrics.answered(kind, response.status)
        self._connection.send(f"{kind}/response", response.to_json())
        log.info(f"{kind}_{response.status}", **response.model_dump(exclude={"status"}, exclude_none=True))

    async def _decide(self, terms: Terms) -> Commitment:
        dispatch, now_s = self._dispatch, self._clock.now()
        if earlier := dispatch.desk.answered_before(terms, now_s):
            return earlier
        weigh = answers.weigh(dispatch, terms, now_s)
        answer = await at_ease(weigh, len(dispatch.assets)) if weigh else await self._size_award(terms, now_s)
        if not dispatch.is_in_control and answer.power_kw > 0:
            return rejected(terms, now_s, f"this is a dry run; {answer.power_kw:g} kW would have been granted")
        if answer.status == "rejected":
            kept = self._kept_late if self._is_late(terms, now_s) else self._kept_rejected
            if not kept.spend(self._clock.monotonic()):
                return answer
        # The devices start while the disk is written. The answer waits for the disk.
        dispatch.enter(answer)
        self._act()
        if not await self._journal.written(partial(Store.save_commitment, c=answer)) and answer.power_kw > 0:
            dispatch.desk.book.retract(answer)
            answer = rejected(terms, now_s, f"it could not be saved: {self._journal.fault}")
        self._on_saved(answer)
        return answer

    async def _size_award(self, terms: Terms, now_s: float) -> Commitment:
        try:
            held_kw = await self._solver.size_award(answers.award_problem(self._dispatch, terms, now_s), terms)
            return answers.answer_award(self._dispatch, terms, self._clock.now(), held_kw)
        except PlanError as error:
            return rejected(terms, now_s, f"it could not be planned: {error}")
