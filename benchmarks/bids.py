"""How long a bid curve takes: the four members of Rodrigues et al. (2024), and sites with stepped devices.

python -m benchmarks.bids [--homes N]
"""

import argparse
import sys
import time
from pathlib import Path

import simulators
from benchmarks.figures import Figure, report
from controller.engine.engine import Engine
from controller.markets.local.curve import make_curve
from controller.runtime.offline.curve import parse_window, request_for_day
from controller.site.model import Site, load_site
from simulators.studies import rodrigues, rodrigues_case

HOME = Path(simulators.__file__).with_name("examples") / "home.toml"


def seconds(site: Site, window: str, tolerance_kwh: float) -> tuple[float, float]:
    """Elapsed and processor time for both stages and both directions, with the check of every point."""
    day, began_s, used_s = rodrigues_case.DAY, time.perf_counter(), time.process_time()
    make_curve(request_for_day(Engine(site), day, parse_window(window, day, site.site.timezone), tolerance_kwh))
    return time.perf_counter() - began_s, time.process_time() - used_s


def copies(count: int) -> Site:
    """The four members, so many times over."""
    four = rodrigues_case.community(1)
    members = {f"{name}-{n}": member for n in range(count) for name, member in four.members.items()}
    devices = {
        f"{name}-{n}": spec.model_copy(update={"member": f"{spec.member}-{n}"})
        for n in range(count)
        for name, spec in four.devices.items()
    }
    return four.model_copy(update={"members": members, "devices": devices})


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=48, help="of the large community; 0 leaves it out")
    count, four = parser.parse_args().homes // 4, rodrigues_case.community(1)
    cases = {
        "four members, slowest of the study's 8": max(
            (seconds(four, window, kwh) for window in rodrigues.WINDOWS.values() for kwh in rodrigues.TOLERANCES_KWH),
            key=lambda times_s: times_s[1],
        ),
        "the example home": seconds(load_site(HOME), "18:00-20:00", 1.0),
    }
    if count:
        cases[f"{4 * count} members"] = seconds(copies(count), "11:00-14:00", count)
    figures = []
    for name, (elapsed_s, used_s) in cases.items():
        figures.append(Figure(name, elapsed_s, "s", at_most=None if figures else 2))
        figures.append(Figure("  processor time", used_s, "s"))
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
