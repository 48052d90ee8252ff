"""Runs one piece of a solve on a second core. The solvers hold Python's lock, so a thread would not."""

import os
import pickle
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from controller.domain.plan import PlanError

T = TypeVar("T")


@contextmanager
def in_another_process(work: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Yields a function that waits for the result. A fork needs neither imports nor a copy of the problem."""
    reading, writing = os.pipe()
    with warnings.catch_warnings(action="ignore"):  # of other threads' locks, which a solve does not take
        child = os.fork()
    if child == 0:
        try:
            os.close(reading)
            try:
                answer: T | PlanError = work()
            except PlanError as error:
                answer = error
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(answer, pipe)
        finally:
            os._exit(0)
    os.close(writing)

    def result() -> T:
        try:
            received: T | PlanError = pickle.load(source)
        except (EOFError, pickle.UnpicklingError):
            raise PlanError("the solver's second process failed") from None
        if isinstance(received, PlanError):
            raise received
        return received

    with os.fdopen(reading, "rb") as source:
        try:
            yield result
        finally:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
