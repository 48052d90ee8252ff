"""A home that holds EFR, and then FCR-N, through a recorded day of frequency while it serves its own load.

python -m benchmarks.frequency_day
"""

import sys
from datetime import date
from pathlib import Path

from benchmarks.figures import Figure, report
from controller.site.battery import BatterySpec
from controller.site.model import Site, load_site
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy

SITE = Path(__file__).with_name("sites") / "frequency-home.toml"
DAY = date(2024, 9, 3)
AWARDS_KW = {"efr": 2.5, "fcr-n": 2.0}  # they keep 76 and 81 % of the battery's power free


def holding(product: str) -> Site:
    site = load_site(SITE)
    award = site.simulation.awards[0].model_copy(update={"product": product, "power_kw": AWARDS_KW[product]})
    return site.model_copy(update={"simulation": site.simulation.model_copy(update={"awards": [award]})})


def main() -> int:
    idle = compare(load_site(SITE), DAY, DAY, [Strategy.NONE]).results()[Strategy.NONE]
    figures = [
        Figure("no battery: energy cost", idle.energy_cost, "EUR"),
        Figure("no battery: import", idle.import_kwh, "kWh"),
    ]
    for product, power_kw in AWARDS_KW.items():
        battery = (site := holding(product)).devices["battery"]
        assert isinstance(battery, BatterySpec)
        result = compare(site, DAY, DAY, [Strategy.RESERVES]).results()[Strategy.RESERVES]
        total, lowest, highest = result.lots[product], result.lowest_soc or 0.0, result.highest_soc or 1.0
        figures += [
            Figure(f"{product}: held", total.awarded_kw_h / 24, "kW", at_least=power_kw),
            Figure(f"{product}: worst half-hour's SPM", 100 * (total.worst_spm or 0), "%", at_least=99.5),
            Figure(f"{product}: mean SPM", 100 * (total.mean_spm or 0), "%"),
            Figure(f"{product}: lowest SOC", 100 * lowest, "%", at_least=100 * battery.soc_min),
            Figure(f"{product}: highest SOC", 100 * highest, "%", at_most=100 * battery.soc_max),
            Figure(f"{product}: energy cost", result.energy_cost, "EUR"),
            Figure(f"{product}: import", result.import_kwh, "kWh"),
            Figure(f"{product}: income", result.frequency_income, "EUR"),
            Figure(f"{product}: time", result.seconds, "s"),
        ]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
