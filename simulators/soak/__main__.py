"""`python -m simulators.soak`: exit 0 if every run holds every invariant, and 1 if not."""

import argparse
import gc
import json
import logging
import multiprocessing
import os
import signal
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from controller.runtime.logs import configure_logs
from simulators.soak.invariants import Breach, breaches
from simulators.soak.run import play
from simulators.soak.scenario import scenario_of

_MAX_CPU_S = 30.0


def _give_up(*_: object) -> None:
    """No timeout in simulated time can end an endless computation, so a limit on CPU time does."""
    raise RuntimeError(f"still computing after {_MAX_CPU_S:g} s of CPU")


def _run_seed(seed: int, *, logs: bool) -> tuple[list[Breach], float]:
    configure_logs(logging.INFO if logs else logging.CRITICAL)
    began_s = time.process_time()
    scenario = scenario_of(seed)
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _MAX_CPU_S)
    try:
        found = breaches(scenario, play(scenario))
    except Exception:  # noqa: BLE001 - the other seeds go on, and this one is named
        found = [Breach("alive", f"the run did not come to its end: {traceback.format_exc(limit=-4)}")]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    return found, time.process_time() - began_s


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f'"{text}" is not a count; give a whole number from 1')
    return int(text)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m simulators.soak", description="Run the daemon under seeded faults.")
    parser.add_argument("--runs", type=_count, help="how many seeds (default: 200, or 1 with --seed)")
    parser.add_argument("--seed", type=int, help="the first seed (default: 0)")
    parser.add_argument("--jobs", type=_count, default=os.cpu_count() or 1, help="processes (default: one a core)")
    parser.add_argument("--logs", action="store_true", help="show the daemon's log")
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    options = parser.parse_args(argv)
    first = options.seed or 0
    runs = options.runs or (200 if options.seed is None else 1)
    seeds = range(first, first + runs)
    failures: list[dict[str, object]] = []
    cpu_s = 0.0
    jobs = min(options.jobs, runs)
    gc.freeze()  # or each full collection would walk every imported module
    gc.set_threshold(20_000)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        map_seeds = pool.map if jobs > 1 else map
        outcomes = map_seeds(partial(_run_seed, logs=options.logs), seeds)
        for done, (seed, (found, run_s)) in enumerate(zip(seeds, outcomes, strict=True), start=1):
            cpu_s += run_s
            if done % 10 == 0 and done < runs:
                print(f"{done} runs, {len(failures) + (1 if found else 0)} failed", file=sys.stderr, flush=True)
            if found:
                scenario = scenario_of(seed).describe()
                texts = [f"{breach.invariant}: {breach.what}" for breach in found]
                failures.append({"seed": seed, "story": scenario, "breaches": texts})
                lines = [f"seed {seed} FAILED; alone: {parser.prog} --seed {seed} --logs", *scenario, *texts]
                print(*lines, sep="\n  ", file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        print(json.dumps({"runs": runs, "cpu_s": round(cpu_s, 1), "failures": failures}))
    else:
        print(f"{runs - len(failures)} of {runs} runs held, at {cpu_s / runs:.1f} s of CPU each")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
