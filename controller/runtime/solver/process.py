"""Asks the solver process, and kills it when it passes its deadline."""

import asyncio
import pickle
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from controller.community.cooperation.candidates import CandidateRequest, Candidates
from controller.domain import child_process
from controller.domain.commitments import ReserveRequest
from controller.domain.plan import Plan, PlanError
from controller.markets.local.request import CurveRequest
from controller.markets.offers.bid_request import EnergyBidRequest
from controller.markets.offers.request import OfferRequest
from controller.planning.check import check_plan
from controller.planning.problem import Problem

WORKER = child_process.command_for("controller.runtime.solver.worker")
_GRACE_S = 5.0  # beyond the solver's own limit: starting up, building and answering


class SolverProcess:
    """Puts one question at a time to a solver process, and starts a new one after any failure."""

    def __init__(self, command: Sequence[str] = WORKER, grace_s: float = _GRACE_S) -> None:
        self._command, self._grace_s = command, grace_s
        self._process: asyncio.subprocess.Process | None = None
        self._lock = asyncio.Lock()

    async def plan(self, problem: Problem) -> Plan:
        """A plan that has passed the independent check. Raises PlanError."""
        started = time.perf_counter()
        plan = check_plan(problem, await self._ask(problem.limit_s, "solve_plan", problem))
        return replace(plan, seconds=time.perf_counter() - started)

    async def size_award(self, problem: Callable[[], Problem], request: ReserveRequest) -> float:
        """The problem is built only once the solver is free, so that it is up to date. Raises PlanError."""
        async with self._lock:
            built = problem()
            power_kw = await self._ask_now(built.limit_s, "size_award", built, request)
        if not isinstance(power_kw, float) or not -1e-3 <= power_kw <= request.power_kw + 1e-3:
            raise PlanError("the solver's answer is not a power within the award")
        return power_kw

    async def offer(self, request: OfferRequest) -> object:
        """Not yet checked. Raises PlanError."""
        return await self._ask(request.problem.limit_s, "make_offer", request)

    async def bids(self, request: EnergyBidRequest) -> object:
        """Not yet checked. Raises PlanError."""
        return await self._ask(request.problem.limit_s, "make_bids", request)

    async def curve(self, request: CurveRequest) -> object:
        """Not yet checked. Raises PlanError."""
        return await self._ask(request.problem.limit_s, "make_curve", request)

    async def candidates(self, request: CandidateRequest) -> Candidates:
        """Raises PlanError."""
        answer = await self._ask(request.limit_s, "make_candidates", request)
        if not isinstance(answer, Candidates) or not np.isfinite([*answer.net_kw.flat, *answer.local_cost]).all():
            raise PlanError("the solver's answer is not a set of plans")
        return answer

    async def start(self) -> asyncio.subprocess.Process:
        """Unless it is running already."""
        if self._process is None or self._process.returncode is not None:
            self._process = await child_process.start(self._command)
        return self._process

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            await child_process.kill(process)

    async def _ask(self, limit_s: float, function: str, *arguments: object) -> object:
        async with self._lock:
            return await self._ask_now(limit_s, function, *arguments)

    async def _ask_now(self, limit_s: float, function: str, *arguments: object) -> object:
        try:
            async with asyncio.timeout(limit_s + self._grace_s):
                payload = await child_process.ask(await self.start(), function, arguments)
        except TimeoutError:
            await self.close()
            raise PlanError(f"the solver gave no answer within {limit_s + self._grace_s:g} s") from None
        except (OSError, EOFError):
            await self.close()
            raise PlanError("the solver process failed") from None
        try:
            answer: object = pickle.loads(payload)
        except Exception:  # noqa: BLE001 - garbled bytes can make pickle raise anything
            await self.close()
            raise PlanError("the solver process failed") from None
        if isinstance(answer, PlanError):
            raise answer
        return answer
