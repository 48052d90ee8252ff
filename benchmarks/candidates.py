"""Times the candidate plans of generated homes with PV and a battery: python -m benchmarks.candidates [--homes N]."""

import argparse
import time
from datetime import UTC, datetime

import numpy as np

from benchmarks.homes import community
from controller.community.cooperation.candidate_plans import make_candidates
from controller.community.cooperation.candidates import COUNT
from controller.domain.clock import DAY_S
from controller.engine.candidates import candidate_requests
from controller.engine.engine import Engine
from controller.runtime.executors import executor_for
from controller.site.goals import GoalsTable
from controller.site.model import Site
from controller.site.reserves import ReservesTable
from controller.site.series import SeriesSpec

START_S = datetime(2026, 6, 1, tzinfo=UTC).timestamp()


def homes(count: int) -> Site:
    """Each weighs the three goals in its own way, and may sell FCR."""
    site, draw = community(count), np.random.default_rng(1)
    carbon = SeriesSpec(daily=(200 + 60 * np.sin(np.arange(48) * np.pi / 24 - 2.5)).tolist())
    weights = (dict(zip(GoalsTable.model_fields, row, strict=True)) for row in draw.dirichlet([1] * 3, count).tolist())
    return site.model_copy(
        update={
            "devices": {name: spec for name, spec in site.devices.items() if spec.kind in ("pv", "battery")},
            "members": {
                n: m.model_copy(update={"goals": GoalsTable(**next(weights))}) for n, m in site.members.items()
            },
            "forecast": site.forecast.model_copy(update={"carbon_g_per_kwh": carbon}),
            "reserves": ReservesTable.model_validate({"products": {"fcr-n": {"capacity_price": 0.015}}}),
        }
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--homes", type=int, default=150)
    parser.add_argument("--plans", type=int, default=COUNT)
    parser.add_argument("--scheduler", metavar="ADDRESS")
    options = parser.parse_args()
    site, began_s = homes(options.homes), time.perf_counter()
    engine = Engine(site)
    states = engine.start_from_initial(START_S)
    requests = candidate_requests(engine, START_S, START_S + DAY_S, states, options.plans)
    with executor_for(options.scheduler) as executor:
        made = list(executor.map(make_candidates, requests))
    seconds, plans = time.perf_counter() - began_s, sum(len(candidates.net_kw) for candidates in made)
    print(f"{len(made)} homes, {plans} plans of 96 quarter-hours: {seconds:.1f} s, with the start of the workers")


if __name__ == "__main__":
    main()
