"""Thirty recorded drivers at a charger that has no timetable, and learns their habits.

    python -m benchmarks.drivers [--drivers reported|tuning] [--history N] [--sessions N]

Of the 81 Norwegian drivers with 100 sessions or more, in the order of their ids, 30 are taken at even steps. The
other 51 served to tune the method. A driver's first 20 sessions are the charger's history, and the next 80 are
replayed through the engine and the planner, at 11 kW. Prices are DK2's spot prices of 2025, on the same weekday and
season, and become known at 14:00 on the day before. Missed energy is billed at the mean price of its stay.

The replay grants what the world would not: each driver has a charger to themselves, the car takes 11 kW until it is
full, what it missed is not added to its next session, and the home has no other load. Energy that 11 kW could not
have delivered within a stay is not counted as wanted. To save time, control runs every 5 minutes, and plans are made
every hour and on news.
"""

import argparse
import csv
import sys
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.figures import Figure, report
from controller.assets.catalogue import of_kind
from controller.assets.ev.asset import Charger
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S, slot_of
from controller.engine.engine import Engine
from controller.series.model import Steps
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.charger import ChargerSpec, ChargingSession
from controller.site.model import Site
from controller.site.series import SeriesSpec
from simulators.closed_loop import ClosedLoop, Planning
from simulators.physics.timetable import timetable_of
from simulators.replay.knowledge import prices_known_until_s

DATA = Path(__file__).parents[2] / "shared" / "data"
SESSIONS = DATA / "ev_heat" / "norway_ev_sessions.csv"
PRICES = DATA / "markets" / "DK_2025" / "spot_DK2_2025.csv"
MIN_SESSIONS, REPORTED = 100, 30
YEAR_START_S = datetime(2025, 1, 2, tzinfo=UTC).timestamp()
YEAR_SLOTS = 52 * 7 * 96
PERIOD_S = 300.0
IDLE_PERIOD_S = 3000.0  # once the car is full, it only has to be kept in sight


class Tally(NamedTuple):
    """The sums over some sessions."""

    sessions: float
    wanted_kwh: float
    missed_kwh: float
    cost: float
    on_arrival_cost: float
    foresight_cost: float
    failed_plans: float = 0.0


def drivers(which: str) -> list[str]:
    """Chosen by their ids and their numbers of sessions alone."""
    with SESSIONS.open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file, delimiter=";") if "NA" not in row.values()]
    frequent = sorted(id for id, count in Counter(row["user_id"] for row in rows).items() if count >= MIN_SESSIONS)
    reported = [frequent[step * len(frequent) // REPORTED] for step in range(REPORTED)]
    return reported if which == "reported" else [id for id in frequent if id not in reported]


def site_of(driver: str) -> Site:
    record = {"file": str(SESSIONS), "where": {"user_id": driver}}
    site = Site.model_validate(
        {
            "site": {"id": "driver", "timezone": "Europe/Oslo"},
            "prices": {"buy": {"mqtt": True}, "sell": 0.0},
            "forecast": {"load_kw": 0.0},
            "devices": {"grid": {"kind": "meter"}, "car": {"kind": "ev_charger"}},
            "simulation": {"devices": {"car": {"sessions": record}}},
        }
    )
    return site.model_copy(update={"control": site.control.model_copy(update={"period_s": PERIOD_S})})


def year_of_prices(site: Site) -> Array:
    """For each quarter-hour of 52 weeks."""
    spec = SeriesSpec.model_validate(
        {"file": str(PRICES), "column": "spot_price_eur", "time_column": "hour_utc", "unit": "EUR/MWh"}
    )
    edges_s = YEAR_START_S + SLOT_S * np.arange(YEAR_SLOTS + 1, dtype=np.float64)
    return Source(site, "prices.buy", spec, Quantity.PRICE).whole().mean(edges_s)


def prices_between(year: Array, start_s: float, end_s: float) -> Steps:
    """Those weeks, repeated."""
    edges_s = np.arange(slot_of(start_s), end_s + SLOT_S, SLOT_S, dtype=np.float64)
    return Steps(edges_s, year[((edges_s[:-1] - YEAR_START_S) // SLOT_S).astype(np.intp) % YEAR_SLOTS])


def replay(driver: str, year: Array, history: int, count: int) -> Tally:
    site = site_of(driver)
    sessions = timetable_of(site, "car", 0.0)(0.0, np.inf)[: history + count]
    start_s = sessions[history].arrive_s - 1
    engine = Engine(site)
    of_kind(engine.assets, Charger)["car"].learn_from(sessions[:history])

    def publish_prices(now_s: float) -> None:
        known = prices_between(year, now_s - 8 * DAY_S, prices_known_until_s(site, now_s))
        engine.forecasts.feeds["buy"].receive(known, now_s)

    publish_prices(start_s)
    loop = ClosedLoop(site, start_s, engine, Planning(every_slots=4))
    loop.before_plan = publish_prices
    rated_kw = site.specs(ChargerSpec)["car"].rated_kw
    tallies = [_replay_session(loop, session, year, rated_kw) for session in sessions[history:]]
    return Tally(*np.sum(tallies, axis=0))._replace(failed_plans=loop.failed_plans)


def _replay_session(loop: ClosedLoop, session: ChargingSession, year: Array, rated_kw: float) -> Tally:
    prices = prices_between(year, session.arrive_s, session.leave_s)
    edges_s = prices.edges_s.clip(session.arrive_s, session.leave_s)
    loop.skip_to(session.arrive_s - 1)
    counted_kwh = [loop.world.energy_kwh("car")]
    loop.run_until(session.arrive_s + 1)
    for edge_s in edges_s[1:].tolist():
        if counted_kwh[-1] - counted_kwh[0] < session.energy_kwh:
            loop.run_until(edge_s)
        counted_kwh.append(loop.world.energy_kwh("car"))
    while loop.now_s < session.leave_s:
        loop.skip_to(min(loop.now_s + IDLE_PERIOD_S, session.leave_s - 1))
        loop.run_until(loop.now_s + 1)

    room_kwh = rated_kw * np.diff(edges_s) / HOUR_S
    wanted_kwh = min(session.energy_kwh, float(room_kwh.sum()))
    charged_kwh = np.diff(counted_kwh)
    missed_kwh = max(wanted_kwh - float(charged_kwh.sum()), 0.0)
    cost = float(charged_kwh @ prices.values + missed_kwh * np.average(prices.values, weights=room_kwh))
    by_price = np.argsort(prices.values)
    on_arrival = _cost_in_order(prices.values, room_kwh, wanted_kwh)
    foresight = _cost_in_order(prices.values[by_price], room_kwh[by_price], wanted_kwh)
    return Tally(1, wanted_kwh, missed_kwh, cost, on_arrival, foresight)


def _cost_in_order(prices: Array, room_kwh: Array, wanted_kwh: float) -> float:
    return float(np.clip(wanted_kwh - (np.cumsum(room_kwh) - room_kwh), 0.0, room_kwh) @ prices)


def main() -> int:
    parser = argparse.ArgumentParser(description="Replays recorded drivers at a charger that has no timetable.")
    parser.add_argument("--drivers", choices=["reported", "tuning"], default="reported")
    parser.add_argument("--history", type=int, default=20, help="sessions that the charger knows at the start")
    parser.add_argument("--sessions", type=int, default=80, help="sessions of each driver to replay")
    arguments = parser.parse_args()
    chosen = drivers(arguments.drivers)
    year = year_of_prices(site_of(chosen[0]))
    tallies = [replay(driver, year, arguments.history, arguments.sessions) for driver in chosen]
    total = Tally(*np.sum(tallies, axis=0))
    saved = (total.on_arrival_cost - total.cost) / (total.on_arrival_cost - total.foresight_cost)
    return report(
        [
            Figure("drivers", len(chosen), ""),
            Figure("sessions", total.sessions, ""),
            Figure("energy wanted", total.wanted_kwh / 1000, "MWh"),
            Figure("cost on arrival", total.on_arrival_cost, "EUR"),
            Figure("cost with learned habits", total.cost, "EUR"),
            Figure("cost with foresight", total.foresight_cost, "EUR"),
            Figure("energy missed", 100 * total.missed_kwh / total.wanted_kwh, "%", at_most=1),
            Figure(
                "energy missed by the worst-served driver", max(100 * t.missed_kwh / t.wanted_kwh for t in tallies), "%"
            ),
            Figure("share of foresight's saving", 100 * saved, "%", at_least=30),
            Figure("plans that failed", total.failed_plans, "", at_most=0),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
