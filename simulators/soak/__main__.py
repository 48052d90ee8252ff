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
from simulators.soak.story import story_of

_MAX_CPU_S = 30.0


def _give_up(*_: object) -> None:
    """Simulated time stands still in a computation that never ends."""
    raise RuntimeError(f"still computing after {_MAX_CPU_S:g} s of CPU")


def _judged(seed: int, *, logs: bool) -> tuple[list[Breach], float]:
    configure_logs(logging.INFO if logs else logging.CRITICAL)
    began_s, story = time.process_time(), story_of(seed)
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, _MAX_CPU_S)
    try:
        found = breaches(story, play(story))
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
    seeds = range(first := options.seed or 0, first + (options.runs or (200 if options.seed is None else 1)))
    failures: list[dict[str, object]] = []
    cpu_s, jobs = 0.0, min(options.jobs, len(seeds))
    gc.freeze()  # or each full collection would walk every imported module
    gc.set_threshold(20_000)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork")) as pool:
        outcomes = (pool.map if jobs > 1 else map)(partial(_judged, logs=options.logs), seeds)
        for seed, (found, run_s) in zip(seeds, outcomes, strict=True):
            cpu_s += run_s
            if (done := seed - first + 1) % 10 == 0 and done < len(seeds):
                print(f"{done} runs, {len(failures) + bool(found)} failed", file=sys.stderr, flush=True)
            if found:
                story, said = story_of(seed).told(), [f"{breach.invariant}: {breach.what}" for breach in found]
                failures.append({"seed": seed, "story": story, "breaches": said})
                lines = [f"seed {seed} FAILED; alone: {parser.prog} --seed {seed} --logs", *story, *said]
                print(*lines, sep="\n  ", file=sys.stderr if options.json else sys.stdout, flush=True)
    if options.json:
        print(json.dumps({"runs": len(seeds), "cpu_s": round(cpu_s, 1), "failures": failures}))
    else:
        print(f"{len(seeds) - len(failures)} of {len(seeds)} runs held, at {cpu_s / len(seeds):.1f} s of CPU each")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
