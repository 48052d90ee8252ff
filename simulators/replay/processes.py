"""Runs each strategy in a process of its own, here or on a cluster."""

import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed, wait
from functools import partial
from multiprocessing.sharedctypes import SynchronizedArray

from controller.domain.arrays import Array
from controller.runtime.executors import executor_for
from controller.site.model import Site
from simulators.replay.bundle import SiteBundle
from simulators.replay.outcome import Run, Strategy
from simulators.replay.run import run_strategy

_progress: "SynchronizedArray[int] | None" = None


def run_here(
    site: Site, strategies: Sequence[Strategy], edges_s: Array, on_progress: Callable[[Strategy, float], None]
) -> dict[Strategy, Run]:
    """These processes share a counter, which shows each one's progress and can stop it."""
    start_s, end_s = edges_s[[0, -1]].tolist()
    context = multiprocessing.get_context("spawn")
    done = context.Array("i", len(Strategy))
    workers = min(len(strategies), len(os.sched_getaffinity(0)))
    with ProcessPoolExecutor(workers, context, _share_progress, (done,)) as pool:
        futures = {key: pool.submit(_run, site, key, start_s, end_s) for key in strategies}
        try:
            while True:
                ended, pending = wait(futures.values(), timeout=0.2)
                for key in futures:
                    on_progress(key, done[list(Strategy).index(key)] / (len(edges_s) - 1))
                for future in ended:
                    future.result()  # one failure ends them all
                if not pending:
                    break
        finally:
            done[:] = [-(2**30)] * len(Strategy)  # a negative count tells each process to stop
            pool.shutdown(cancel_futures=True)
    return {key: future.result() for key, future in futures.items()}


def run_on_cluster(
    site: Site,
    strategies: Sequence[Strategy],
    edges_s: Array,
    on_progress: Callable[[Strategy, float], None],
    scheduler: str,
) -> dict[Strategy, Run]:
    """The site's files are sent along. A strategy shows progress only when it ends."""
    start_s, end_s = edges_s[[0, -1]].tolist()
    bundle = SiteBundle.of(site)
    runs = {}
    with executor_for(scheduler) as cluster:
        work = {key: partial(run_strategy, strategy=key, start_s=start_s, end_s=end_s) for key in strategies}
        futures = {cluster.submit(bundle.run, work[key]): key for key in strategies}
        for future in as_completed(futures):
            runs[futures[future]] = future.result()
            on_progress(futures[future], 1.0)
    return runs


def _share_progress(done: "SynchronizedArray[int]") -> None:
    global _progress
    _progress = done


def _run(site: Site, strategy: Strategy, start_s: float, end_s: float) -> Run:
    def count_slot() -> None:
        assert _progress is not None
        _progress[index] += 1
        if _progress[index] < 0:
            raise InterruptedError("the comparison has ended")

    index = list(Strategy).index(strategy)
    return run_strategy(site, strategy, start_s, end_s, count_slot)
