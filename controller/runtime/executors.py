"""Where work that has many pieces runs: on this machine's cores, or on a Dask cluster."""

import logging
import multiprocessing
import os
import re
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from drivers.common.errors import InputError

_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})/?")
_CONNECT_S = 5.0
_WORKERS_S = 30.0


@contextmanager
def executor_for(scheduler: str | None) -> Iterator[Executor]:
    """A task must carry all that it needs: a cluster's workers may not see this machine's files. Raises InputError."""
    if scheduler is not None:
        with _cluster(scheduler.strip()) as executor:
            yield executor
        return
    pool = ProcessPoolExecutor(len(os.sched_getaffinity(0)), multiprocessing.get_context("spawn"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    match = _ADDRESS.fullmatch(address)
    if not match or not 0 < int(match[1]) < 65536:
        raise InputError(f'--scheduler: "{address}" is not an address; write it as tcp://HOST:8786')
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler: Dask is not installed; add it with: pip install 'gridkeel[cluster]'") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # what matters is raised, and said once
    try:
        client = distributed.Client(address.rstrip("/"), timeout=_CONNECT_S, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError) as error:
        advice = "start `dask scheduler` there, or correct the address"
        raise InputError(f"--scheduler: no Dask scheduler answers at {address} ({error}); {advice}") from None
    try:
        _check_workers(client, address)
        yield client.get_executor(pure=False)
    except (distributed.KilledWorker, distributed.comm.CommClosedError, CancelledError):
        raise InputError(f"--scheduler: the cluster at {address} lost the work; see its log, and run again") from None
    finally:
        client.close()  # which cancels whatever has not begun


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_WORKERS_S)
    except TimeoutError:
        raise InputError(f"--scheduler: {address} has no workers; start some with: dask worker {address}") from None
    for package in ("gridkeel", "ortools"):  # another solver may choose another of two equal plans
        ours = version(package)
        for worker, found in client.run(version, package, on_error="return").items():
            if found != ours:
                has = f"{package} {found}" if isinstance(found, str) else f"no {package}"
                raise InputError(f"--scheduler: the worker at {worker} has {has}; install {package} {ours} there")
