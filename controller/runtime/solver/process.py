"""Asks the solver process, and kills it when it passes its deadline."""

import asyncio
import os
import pickle
import signal
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.community.cooperation.candidates import CandidateRequest, Candidates
from controller.domain.commitments import ReserveRequest
from controller.domain.plan import Plan, PlanError
from controller.markets.local.request import CurveRequest
from controller.markets.offers.bid_request import EnergyBidRequest
from controller.markets.offers.request import OfferRequest
from controller.planning.check import check_plan
from controller.planning.problem import Problem

WORKER = (sys.executable, "-P", "-m", "controller.runtime.solver.worker")
_GRACE_S = 5.0  # beyond the solver's own limit: starting up, building and answering


class SolverProcess:
    def __init__(self, command: Sequence[str] = WORKER, grace_s: float = _GRACE_S) -> None:
        self._command, self._grace_s = command, grace_s
        self._process: asyncio.subprocess.Process | None = None
        self._turn = asyncio.Lock()

    async def plan(self, problem: Problem) -> Plan:
        """A plan that has passed the independent check. Raises PlanError."""
        started = time.perf_counter()
        plan = check_plan(problem, await self._ask(problem.limit_s, "solve_plan", problem))
        return replace(plan, seconds=time.perf_counter() - started)

    async def size_award(self, problem: Callable[[], Problem], request: ReserveRequest) -> float:
        """The problem is built only once the solver is free, so that it is up to date. Raises PlanError."""
        async with self._turn:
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
        if self._process is None or self._process.returncode is not None:
            self._process = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
                process_group=0,  # Ctrl-C is for the daemon. A new session would also undo the solver's `nice`.
            )
        return self._process

    async def close(self) -> None:
        process, self._process = self._process, None
        if process is not None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # a large solve has a second process
            await process.communicate()

    async def _ask(self, limit_s: float, function: str, *arguments: object) -> object:
        async with self._turn:
            return await self._ask_now(limit_s, function, *arguments)

    async def _ask_now(self, limit_s: float, function: str, *arguments: object) -> object:
        try:
            async with asyncio.timeout(limit_s + self._grace_s):
                process = await self.start()
                assert process.stdin and process.stdout
                process.stdin.write(pickle.dumps((function, arguments)))
                await process.stdin.drain()
                size = int.from_bytes(await process.stdout.readexactly(8))
                payload = await process.stdout.readexactly(size)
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
