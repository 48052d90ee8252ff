"""Bidding into the recorded Danish mFRR market of 2025, which calls for as long as a bid's price clears.

python -m benchmarks.market [battery | home | other-home | small-home | community | offer]... [--days N] [--hours H]
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from pathlib import Path

from benchmarks import market_sites
from benchmarks.figures import Figure, report
from controller import api
from simulators.replay.comparison import Result, compare
from simulators.replay.outcome import Strategy

FIRST_DAY = date(2025, 9, 1)
_RULE_OF_THUMB_EUR = {"DK2": 490, "DK1": 158}
"""In 60 days, by a price that rises as the store empties, with withdrawal 45 minutes ahead and no ramps."""
_AIM_PERCENT = {"DK2": 75, "DK1": 50}
_OTHER_HOUSEHOLD = "hh_3461_0"
_CASES = ("battery", "home", "other-home", "small-home", "community", "offer")


def _replay(path: Path, text: str, days: int, strategies: Sequence[Strategy]) -> Mapping[Strategy, Result]:
    path.write_text(text)
    return compare(api.load_site(path), FIRST_DAY, FIRST_DAY + timedelta(days - 1), strategies).results()


def _service(name: str, result: Result, min_percent: float) -> Iterator[Figure]:
    delivered = 100 * result.quarters_passed / max(result.quarters_called, 1)
    yield Figure(f"{name}: quarter-hours called", result.quarters_called, "", at_least=1)
    yield Figure(f"{name}: delivered", result.quarters_passed, "")
    yield Figure(f"{name}: share delivered", delivered, "%", at_least=min_percent)
    yield Figure(f"{name}: withdrawn from awards", result.quarters_withdrawn, "")
    yield Figure(f"{name}: capacity income", result.capacity_income, "EUR")
    yield Figure(f"{name}: penalties", result.penalties, "EUR")
    yield Figure(f"{name}: time", result.seconds, "s")


def _battery(folder: Path, days: int, hours: float) -> Iterator[Figure]:
    def replay(zone: str) -> Mapping[Strategy, Result]:
        text = market_sites.lone_battery(zone, hours)
        return _replay(folder / f"{zone}.toml", text, days, [Strategy.RESERVES, Strategy.HINDSIGHT])

    with ThreadPoolExecutor(2) as pool:  # each thread only waits for a replay's processes
        by_zone = dict(zip(_AIM_PERCENT, pool.map(replay, _AIM_PERCENT), strict=True))
    for zone, results in by_zone.items():
        income, bound = (-results[key].net_cost for key in (Strategy.RESERVES, Strategy.HINDSIGHT))
        yield from _service(zone, results[Strategy.RESERVES], 99.9)
        yield Figure(f"{zone}: net income", income, "EUR", at_least=_RULE_OF_THUMB_EUR[zone] if days == 60 else None)
        yield Figure(f"{zone}: with hindsight", bound, "EUR")
        yield Figure(f"{zone}: share of hindsight", 100 * income / bound, "%", at_least=_AIM_PERCENT[zone])


def _against_staying_out(folder: Path, name: str, text: str, days: int) -> Iterator[Figure]:
    results = _replay(folder / f"{name}.toml", text, days, [Strategy.RESERVES, Strategy.GRIDKEEL])
    bidding, out = results[Strategy.RESERVES], results[Strategy.GRIDKEEL]
    yield from _service(name, bidding, 99)
    yield Figure(f"{name}: net cost, staying out", out.net_cost, "EUR")
    yield Figure(f"{name}: gain by bidding", out.net_cost - bidding.net_cost, "EUR", at_least=0)
    yield Figure(f"{name}: outside comfort", bidding.discomfort_c_h, "°C·h", at_most=out.discomfort_c_h)
    yield Figure(f"{name}: missed at departures", bidding.missed_departure_kwh, "kWh", at_most=out.missed_departure_kwh)


def _offers() -> Iterator[Figure]:
    example = api.load_site(market_sites.COMMUNITY)
    for method in ("firm", "expected"):
        yield Figure(f"one {method} offer", api.offer(example.with_offer(method=method), FIRST_DAY)["seconds"], "s", 10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="Default: all of them")
    parser.add_argument("--days", type=int, help="Default: 60 for the battery, and 14 for the others")
    parser.add_argument("--hours", type=float, default=2.0, help="The battery's activation_hours_per_day")
    options, figures = parser.parse_args(), []
    if unknown := set(options.cases) - set(_CASES):
        parser.error(f"{min(unknown)} is not one of {', '.join(_CASES)}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        homes = {
            "home": market_sites.whole_home(folder, "DK2"),
            "other-home": market_sites.whole_home(folder, "DK1", _OTHER_HOUSEHOLD, "TRO_Plass25"),
            "small-home": market_sites.small_home("DK2"),
            "community": market_sites.community(folder, "DK2"),
        }
        for case in options.cases or _CASES:
            if case in homes:
                figures += _against_staying_out(folder, case, homes[case], options.days or 14)
            else:
                figures += _battery(folder, options.days or 60, options.hours) if case == "battery" else _offers()
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
