"""A month of one home on the prices and activations of eastern Denmark in 2021.

python -m benchmarks.replay
"""

import sys
from datetime import date
from pathlib import Path

from benchmarks.figures import Figure, report
from controller.site.model import load_site
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy

SITE = Path(__file__).with_name("sites") / "dk2-home.toml"


def main() -> int:
    results = compare(load_site(SITE), date(2021, 3, 1), date(2021, 3, 30)).results()
    ours, selling = results[Strategy.GRIDKEEL], results[Strategy.RESERVES]
    return report(
        [
            *(Figure(f"{r.title}: time", r.seconds, "s", at_most=180) for r in results.values()),
            *(Figure(f"{r.title}: net cost", r.net_cost, "EUR") for r in results.values()),
            Figure("saving over self-consumption", ours.saving_over_rules or 0, "EUR"),
            Figure("share of perfect foresight's saving", 100 * (ours.share_of_bound or 0), "%", at_least=85),
            Figure("largest imbalance", max(r.largest_imbalance_kwh for r in results.values()), "kWh", at_most=1e-6),
            Figure("delivered of what was called", 100 * selling.delivered_kwh / selling.called_kwh, "%"),
            Figure("out of comfort band", ours.discomfort_c_h, "°C h"),
            Figure("missed at departures", ours.missed_departure_kwh, "kWh"),
            Figure("plans that failed", sum(r.failed_plans for r in results.values()), ""),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
