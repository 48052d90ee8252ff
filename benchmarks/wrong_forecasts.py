"""Months of recorded load and sun, with learned forecasts: Gridkeel beside plain self-consumption rules.

python -m benchmarks.wrong_forecasts
"""

import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

from benchmarks.figures import Figure, report
from controller.site.model import load_site
from simulators.replay.comparison import compare
from simulators.replay.outcome import Strategy

DATA = Path(__file__).parents[2] / "shared" / "data"
DAYS = 30
FLAT = "buy = 0.30\nsell = 0.08"


class Home(NamedTuple):
    load: str
    sun: str
    spot: str
    first_day: date


def ausgrid(first_day: date, shift_days: int) -> Home:
    """A measured home in Sydney, with its roof made five times as large. Its clock is read as a Danish one."""
    file = f'history = "{DATA}/households/ausgrid_customer12_2011-2012.csv", timezone = "Etc/GMT-1", unit = "kW"'
    file += f", shift_days = {shift_days}"
    spot = f'file = "{DATA}/markets/DK_2025/spot_DK2_2025.csv", column = "spot_price_eur"'
    return Home(f'{file}, column = "GC"', f'{file}, column = "GG", scale = 5', spot, first_day)


def lemlab(household: int, roof: int) -> Home:
    load = f'history = "{DATA}/households/lemlab/hh_{household}_0.csv", column = "power", unit = "Wh"'
    sun = f'history = "{DATA}/households/lemlab/pv_{roof}_pu.csv", unit = "kW", scale = 6'
    spot = f'file = "{DATA}/markets/DK2_2021/Elspot_DK2_2021.csv", column = "SpotPriceEUR"'
    return Home(load, sun, spot, date(2021, 3, 1))


HOMES = {
    "Ausgrid, summer": ausgrid(date(2025, 6, 1), 4928),
    "Ausgrid, winter": ausgrid(date(2025, 1, 20), 4928),
    "lemlab, March": lemlab(3876, 1),
}
"""A shift of 704 weeks puts Sydney's seasons into Denmark's, and keeps the days of the week."""


def site_text(home: Home, prices: str) -> str:
    return f"""
[site]
id = "home"
timezone = "Europe/Copenhagen"
[prices]
{prices}
[forecast]
load_kw = {{ {home.load} }}
[devices.roof]
kind = "pv"
peak_kw = 6
output_kw = {{ {home.sun} }}
[devices.battery]
kind = "battery"
capacity_kwh = 10
charge_kw = 5
discharge_kw = 5
soc_min = 0.1
wear_per_kwh = 0.015
"""


def figures_of(name: str, home: Home, tariff: str) -> list[Figure]:
    spot = f'{home.spot}, unit = "EUR/MWh"'
    prices = FLAT if tariff == "flat" else f"buy = {{ {spot}, add = 0.12 }}\nsell = {{ {spot} }}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "site.toml"
        path.write_text(site_text(home, prices))
        last_day = home.first_day + timedelta(DAYS - 1)
        results = compare(load_site(path), home.first_day, last_day, (Strategy.RULES, Strategy.GRIDKEEL)).results()
    rules, ours = results[Strategy.RULES].net_cost, results[Strategy.GRIDKEEL].net_cost
    return [
        Figure(f"{name}, {tariff}: rules", rules, "EUR"),
        Figure("  Gridkeel", ours, "EUR"),
        Figure("  above the rules", 100 * (ours - rules) / abs(rules), "%", at_most=1 if tariff == "flat" else 0),
    ]


def main() -> int:
    runs = [(name, home, tariff) for name, home in HOMES.items() for tariff in ("spot", "flat")]
    return report([figure for run in runs for figure in figures_of(*run)])


if __name__ == "__main__":
    sys.exit(main())
