"""The solver process: pickled questions on standard input, pickled answers on standard output."""

import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from functools import cache

from controller.domain.plan import PlanError
from controller.planning.self_check import solver_fault


@cache
def _questions() -> dict[str, Callable[..., object]]:
    """Imported only after the self-check, since each of them loads the solver."""
    from controller.community.cooperation.candidate_plans import make_candidates
    from controller.markets.local.curve import make_curve
    from controller.markets.offers.methods import make_bids, make_offer
    from controller.planning.solve import size_award, solve_plan

    return {f.__name__: f for f in (solve_plan, size_award, make_offer, make_bids, make_curve, make_candidates)}


def main() -> None:
    os.nice(10)  # the control loop comes first on a small gateway
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # once the daemon is gone, end without a traceback in its log
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS prints now and then, whatever it is told
    threading.Thread(target=_exit_when_orphaned, args=(os.getppid(),), daemon=True).start()
    if solver_fault() is None:
        _questions()  # while the daemon still polls its devices
    while True:
        try:
            function, arguments = pickle.load(sys.stdin.buffer)
        except (EOFError, pickle.UnpicklingError):
            return
        payload = pickle.dumps(answer_to(function, arguments))
        answers.write(len(payload).to_bytes(8) + payload)
        answers.flush()


def answer_to(function: str, arguments: tuple[object, ...]) -> object:
    if fault := solver_fault():
        return PlanError(fault)
    try:
        return _questions()[function](*arguments)
    except PlanError as error:
        return error


def _exit_when_orphaned(parent: int) -> None:
    """A daemon that is killed outright must not leave a solve running."""
    while os.getppid() == parent:
        time.sleep(2)
    os._exit(1)


if __name__ == "__main__":
    main()
