"""Has a child process do work that would hold up the control loop, or leave its memory in the daemon.

The parent pickles each question, a tuple of arguments, to the child's standard input. The child runs `serve`, and
answers on its standard output. A child that is asked only once ends its answer by exiting (`ask_once`). One that stays
puts the length before each answer (`with_length`, `ask`). Deadlines, and what a failure means, are the caller's.
"""

import asyncio
import os
import pickle
import signal
import sys
from asyncio.subprocess import PIPE, Process
from collections.abc import Callable, Sequence
from contextlib import suppress

_LENGTH_BYTES = 8


def command_for(module: str) -> tuple[str, ...]:
    """Runs a module with this interpreter. `-P` keeps the working directory off its import path."""
    return sys.executable, "-P", "-m", module


async def start(command: Sequence[str]) -> Process:
    """In a process group of its own, since Ctrl-C is for the daemon. A new session would also undo its nice level."""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
    return await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, env=environment, process_group=0)


async def kill(process: Process) -> None:
    """With any process that it has started, as a large solve does."""
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    await process.communicate()


async def ask(process: Process, *question: object) -> bytes:
    """The answer of a child that stays. Raises OSError or EOFError."""
    assert process.stdin and process.stdout
    process.stdin.write(pickle.dumps(question))
    await process.stdin.drain()
    return await process.stdout.readexactly(int.from_bytes(await process.stdout.readexactly(_LENGTH_BYTES)))


async def ask_once(module: str, *question: object, nice: int | None = None) -> tuple[bytes, int | None]:
    """A new child's answer and exit code. `nice` is set from here, so it holds during the child's imports too."""
    pickled = await asyncio.to_thread(pickle.dumps, question)
    process = await start(command_for(module))
    try:
        if nice is not None:
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, nice)
        answer, _ = await process.communicate(pickled)
    finally:
        if process.returncode is None:
            await kill(process)
    return answer, process.returncode


def serve(answer: Callable[..., bytes], *, nice: int = 0, prepare: Callable[[], None] = lambda: None) -> None:
    """The child's side: answers questions until its input ends. `nice` is added to its nice level."""
    os.nice(nice)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # once the daemon is gone, end without a traceback in its log
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # HiGHS prints now and then, whatever it is told
        prepare()
        while True:
            try:
                question = pickle.load(sys.stdin.buffer)
            except (EOFError, pickle.UnpicklingError):
                return
            answers.write(answer(*question))
            answers.flush()


def with_length(answer: bytes) -> bytes:
    """As `ask` reads it."""
    return len(answer).to_bytes(_LENGTH_BYTES) + answer
