"""The one way in for orders, awards, their revisions and sales. The daemon and replays both use it.

An answer is worked out from a snapshot, and entered only if the site still stands as it did in that snapshot. An entry
that cannot be saved is undone whole.
"""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Protocol

from controller.domain.clock import HOUR_S, Clock
from controller.domain.commitments import Commitment, ReserveRequest
from controller.domain.plan import PlanError
from controller.domain.rate_limit import Allowance, Rate
from controller.engine import answers
from controller.engine.curve_sale import Sale, SaleRefusedError
from controller.engine.engine import Engine
from controller.markets.reserves.book import asks_no_more, refusal_by_time, rejected
from controller.planning.problem import Problem

NOT_SAVED = "it could not be saved"
_TRIES = 5  # to work out an answer while the site keeps changing
# A rejection binds nobody, so beyond these rates it is answered and not saved.
_KEPT_LATE, _KEPT_REJECTED = Rate(50, 6 * HOUR_S), Rate(1000, 6 * HOUR_S)


class AdmissionHost(Protocol):
    """What `Admission` needs of whoever runs the site. Other things may happen during each `await`."""

    async def compute(self, work: Callable[[], Commitment]) -> Commitment:
        """Runs work that needs no solver."""

    async def size_award(self, problem: Callable[[], Problem], request: ReserveRequest) -> float:
        """The power of an award that a plan can hold. It calls `problem` once the solver is free. Raises PlanError."""

    def act(self) -> None:
        """Commands the devices at once."""

    async def save(self, commitments: Sequence[Commitment], notes: Mapping[str, str]) -> str | None:
        """Saves all or nothing, together with the baseline. Returns the fault, if there is one."""

    def save_later(self, commitments: Sequence[Commitment]) -> None:
        """For what must reach the disk whenever it takes writes again."""

    def ask_for_plan(self) -> None: ...


class Admission:
    """Decides and enters promises. An order never waits for the solver."""

    def __init__(self, engine: Engine, clock: Clock, host: AdmissionHost) -> None:
        self._engine, self._clock, self._host = engine, clock, host
        self._entering = asyncio.Lock()
        """Held from an answer's last check until it is saved or undone, so nothing is granted on an unsaved entry."""
        self._sizing = asyncio.Lock()
        self._kept_late, self._kept_rejected = Allowance(_KEPT_LATE), Allowance(_KEPT_REJECTED)

    async def answer(self, request: ReserveRequest) -> Commitment:
        """Decides on an order or an award. It returns once the answer is entered and saved."""
        if request.kind == "award":
            async with self._sizing:
                return await self._answer_award(request)
        async with self._entering:
            earlier = self._engine.book.answered_before(request, self._clock.now())
            return earlier or await self._conclude(await self._decide_order(request))

    async def sell(self, check: Callable[[float], Sale], notes: Callable[[Sale, list[int]], Mapping[str, str]]) -> Sale:
        """Enters all of a sale's orders or none. Raises SaleRefusedError.

        `check` makes the sale from the state as it is then. `notes` is given the slots that the sale froze.
        """
        async with self._entering:
            now_s = self._clock.now()
            sale = check(now_s)
            undo = ExitStack()
            # The baseline goes first, since an order freezes whatever it finds.
            frozen_s = self._engine.agree_baseline(sale.baseline, now_s, undo)
            if refusal := await self._enter(sale.orders, notes(sale, frozen_s), undo):
                raise SaleRefusedError(refusal)
            return sale

    async def _decide_order(self, request: ReserveRequest) -> Commitment:
        """Works out an order's answer. It holds for the state on return, so enter it before awaiting anything."""
        engine = self._engine
        for _ in range(_TRIES):
            if answer := answers.immediate_answer(engine, request, self._clock.now()):
                return answer
            plan, version = engine.plan, self._state_version()
            answer = await self._host.compute(answers.assess_order(engine, request, self._clock.now()))
            if engine.plan is plan and self._state_version() == version:  # a new plan moves the baseline
                return answer
        now_s = self._clock.now()  # the last try does not await, so nothing can come between
        return answers.immediate_answer(engine, request, now_s) or answers.assess_order(engine, request, now_s)()

    async def _answer_award(self, request: ReserveRequest) -> Commitment:
        """Orders go on while it is sized. If one changes the site, it is sized again."""
        if earlier := self._engine.book.answered_before(request, self._clock.now()):
            return earlier
        for _ in range(_TRIES):
            async with self._entering:
                if answer := answers.immediate_answer(self._engine, request, self._clock.now()):
                    return await self._conclude(answer)
            answer, version = await self._size_award(request)
            async with self._entering:
                if version is None or self._state_version() == version:
                    return await self._conclude(answer)
        reason = "the site's promises kept changing while it was sized; send a new revision"
        async with self._entering:
            return await self._conclude(rejected(request, self._clock.now(), reason))

    async def _size_award(self, request: ReserveRequest) -> tuple[Commitment, object]:
        """An award's answer, and the version of the state that it rests on, or None if it rests on none."""
        version: object = None

        def problem() -> Problem:
            nonlocal version
            version = self._state_version()
            return answers.award_problem(self._engine, request, self._clock.now())

        try:
            held_kw = await self._host.size_award(problem, request)
        except PlanError as error:
            return rejected(request, self._clock.now(), f"it could not be planned: {error}"), None
        now_s = self._clock.now()
        answer = answers.immediate_answer(self._engine, request, now_s)
        if answer is None:
            answer = await self._host.compute(answers.assess_award(self._engine, request, now_s, held_kw))
        return answer, version

    async def _conclude(self, answer: Commitment) -> Commitment:
        """Enters and saves an answer. Returns what the BSP is told."""
        request, now_s = answer.request, answer.received_s
        replaced = self._engine.book.replaced_by(request)
        if answer.status == "rejected":
            kept = self._kept_late if refusal_by_time(request, replaced, now_s) else self._kept_rejected
            if kept.spend(self._clock.monotonic()):
                await self._enter_without_undo(answer)
        elif asks_no_more(request, replaced, now_s):
            await self._enter_without_undo(answer)
        elif not self._engine.is_in_control:
            return rejected(request, now_s, f"this is a dry run; {answer.power_kw:g} kW would have been granted")
        elif refusal := await self._enter([answer], {}, ExitStack()):
            return rejected(request, now_s, refusal)
        return answer

    def _state_version(self) -> object:
        """Differs once a promise, a device, a series or the frozen baseline has changed."""
        return self._engine.position.versions, self._engine.baseline.frozen_since(self._clock.now())

    async def _enter(self, commitments: Sequence[Commitment], notes: Mapping[str, str], undo: ExitStack) -> str | None:
        """Enters and saves new promises; the devices start while the disk is written. Returns why it was undone."""
        for commitment in commitments:
            self._engine.enter(commitment, undo)
        self._host.act()
        refusal = None
        if fault := await self._host.save(commitments, notes):
            refusal = f"{NOT_SAVED}: {fault}"
            undo.close()
            self._host.act()
            # A write that only came too late may still reach the disk, and must not come back with a restart.
            self._host.save_later([replace(c, status="rejected", power_kw=0.0, reason=refusal) for c in commitments])
        self._host.ask_for_plan()
        return refusal

    async def _enter_without_undo(self, answer: Commitment) -> None:
        """Enters an answer that promises nothing new. It stands even if the disk fails."""
        self._engine.enter(answer)
        if answer.status == "rejected":
            await self._host.save([answer], {})
            return
        self._host.act()
        if await self._host.save([answer], {}):  # it failed
            self._host.save_later([answer])
        self._host.ask_for_plan()
