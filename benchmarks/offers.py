"""The community example's offers: how long one takes, and 60 days of them in eastern Denmark in 2021.

python -m benchmarks.offers [--days N] [--strategy NAME]...
"""

import argparse
import csv
import re
import sys
import tempfile
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

import simulators
from benchmarks.figures import Figure, report
from controller import api
from simulators.replay.comparison import compare
from simulators.replay.run import Strategy

DATA = Path(__file__).parents[2] / "shared" / "data"
EXAMPLE = Path(simulators.__file__).with_name("examples") / "community.toml"
FIRST_DAY = date(2021, 8, 23)
_FIRST_ROW = datetime(2021, 7, 31, 21, tzinfo=UTC)  # 23:00 on 31 July, on the Danish clock
_MEAN_LOAD_KW = 31.0  # the example's own
_MARKET = DATA / "markets" / "DK2_2021"
_TABLES = f"""
[prices]
buy = {{ file = "{_MARKET}/Elspot_DK2_2021.csv", column = "SpotPriceEUR", unit = "EUR/MWh", add = 0.07 }}
sell = {{ file = "{_MARKET}/Elspot_DK2_2021.csv", column = "SpotPriceEUR", unit = "EUR/MWh" }}

[forecast]
load_kw = {{ history = "homes.csv", column = "load_kw" }}

[simulation.mfrr]
spot = {{ file = "{_MARKET}/Elspot_DK2_2021.csv", column = "SpotPriceEUR", unit = "EUR/MWh" }}
"""
_SIDE = """
[simulation.mfrr.{way}]
called = {{ file = "{market}/realtimeDK2_2021.csv", column = "RegulatingPower{Way}" }}
price = {{ file = "{market}/realtimeDK2_2021.csv", column = "BalancingPowerPrice{Way}EUR", unit = "EUR/MWh" }}
capacity_price = {{ file = "{market}/mFRRDK2_2021.csv", column = "mFRR_{Way}PriceEUR", unit = "EUR/MW" }}

"""


def write_site(folder: Path) -> Path:
    """The example, with 17 measured homes' load and sun in place of its generated ones, and DK2's prices."""
    homes = []
    for path in sorted((DATA / "households" / "citylearn2022").glob("Building_*.csv")):
        with path.open() as file:
            homes.append([(row["non_shiftable_load"], row["solar_generation"]) for row in csv.DictReader(file)])
    load_kw, sun_w_per_kw = np.array(homes, dtype=float).mean(axis=0).T
    rows = zip(load_kw * _MEAN_LOAD_KW / load_kw.mean(), sun_w_per_kw / 10, strict=True)
    lines = (f"{(_FIRST_ROW + timedelta(hours=n)).isoformat()},{kw:.3f},{pv:.3f}" for n, (kw, pv) in enumerate(rows))
    (folder / "homes.csv").write_text("\n".join(["time,load_kw,pv_kw", *lines, ""]))

    text = EXAMPLE.read_text().replace("Europe/Helsinki", "Europe/Copenhagen")
    sides = "".join(_SIDE.format(way=way, Way=way.title(), market=_MARKET) for way in ("up", "down"))
    text = text[: text.index("[prices]")] + _TABLES + sides + text[text.index("[reserves.mfrr]") :]
    text = re.sub(r"output_kw = \{.*?\}", 'output_kw = { history = "homes.csv", column = "pv_kw" }', text, flags=re.S)
    (path := folder / "site.toml").write_text(text)
    return path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=60)
    parser.add_argument("--strategy", action="append", type=Strategy)
    options, example = parser.parse_args(), api.load_site(EXAMPLE)
    figures = [
        Figure(f"one {method} offer", api.offer(example.with_offer(method=method), FIRST_DAY)["seconds"], "s", 10)
        for method in ("firm", "expected")
    ]
    with tempfile.TemporaryDirectory() as folder:
        strategies = options.strategy or [Strategy.GRIDKEEL, Strategy.RESERVES, Strategy.EXPECTED]
        site = api.load_site(write_site(Path(folder)))
        results = compare(site, FIRST_DAY, FIRST_DAY + timedelta(options.days - 1), strategies).results()
    for key, r in results.items():
        name = {Strategy.RESERVES: "firm", Strategy.GRIDKEEL: "staying out"}.get(key, key.value)
        others = [other.net_cost for other in results.values() if other is not r]
        is_firm = key is Strategy.RESERVES
        out = results.get(Strategy.GRIDKEEL) if is_firm else None  # what it misses too is not the reserve's doing
        most_missed_kwh, most_c_h = (out.missed_departure_kwh, out.discomfort_c_h) if out else (None, None)
        figures += [
            Figure(f"{name}: net cost", r.net_cost, "EUR", at_most=min(others) if is_firm and others else None),
            Figure(f"{name}: missed at departures", r.missed_departure_kwh, "kWh", at_most=most_missed_kwh),
            Figure(f"{name}: outside comfort", r.discomfort_c_h, "°C·h", at_most=most_c_h),
            Figure(f"{name}: time", r.seconds, "s"),
            Figure(f"{name}: plans that failed", r.failed_plans, ""),
        ]
        if key.sells:
            share = 100 * r.quarters_passed / max(r.quarters_called, 1)
            figures += [
                Figure(f"{name}: mean offer up", r.offered_up_kw, "kW"),
                Figure(f"{name}: mean offer down", r.offered_down_kw, "kW"),
                Figure(f"{name}: income", r.capacity_income + r.energy_income, "EUR"),
                Figure(f"{name}: penalties", r.penalties, "EUR"),
                Figure(f"{name}: quarter-hours called", r.quarters_called, ""),
                Figure(f"{name}: delivered within tolerance", share, "%", at_least=99 if is_firm else None),
            ]
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
