"""The solver process: runs the planning functions that `SolverProcess` asks for."""

import os
import pickle
import threading
import time
from collections.abc import Callable
from functools import cache

from controller.domain import child_process
from controller.domain.plan import PlanError
from controller.planning.self_check import solver_fault


@cache
def _functions() -> dict[str, Callable[..., object]]:
    """Imported only after the self-check, since each of them loads the solver."""
    from controller.community.cooperation.candidate_plans import make_candidates
    from controller.markets.local.curve import make_curve
    from controller.markets.offers.methods import make_bids, make_offer
    from controller.planning.solve import size_award, solve_plan

    return {f.__name__: f for f in (solve_plan, size_award, make_offer, make_bids, make_curve, make_candidates)}


def main() -> None:
    """The control loop comes first on a small gateway, hence the nice level."""
    child_process.serve(_pickled_answer, nice=10, prepare=_prepare)


def _prepare() -> None:
    threading.Thread(target=_exit_when_orphaned, args=(os.getppid(),), daemon=True).start()
    if solver_fault() is None:
        _functions()  # loads the solver while the daemon still polls its devices


def _pickled_answer(function: str, arguments: tuple[object, ...]) -> bytes:
    return child_process.with_length(pickle.dumps(answer_to(function, arguments)))


def answer_to(function: str, arguments: tuple[object, ...]) -> object:
    """What the named function returns, or the PlanError that it raises."""
    if fault := solver_fault():
        return PlanError(fault)
    try:
        return _functions()[function](*arguments)
    except PlanError as error:
        return error


def _exit_when_orphaned(parent: int) -> None:
    """A daemon that is killed outright must not leave a solve running."""
    while os.getppid() == parent:
        time.sleep(2)
    os._exit(1)


if __name__ == "__main__":
    main()
