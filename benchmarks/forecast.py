"""The learned forecasts against naive methods on outside data, and their speed.

    python -m benchmarks.forecast

Every record is scored at its own step, from day 29 on. Day-ahead forecasts are made each 24 h from its first midnight.
"""

import csv
import sys
import time
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from benchmarks.figures import Figure, report
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, SLOT_S
from controller.reports.terminal import console, table
from controller.series.learner import Kind, Learner
from tests.kit import shared

FIRST_DAY = 28
LEVELS = (0.01, 0.1, 0.5, 0.9, 0.99)
BERLIN = ZoneInfo("Europe/Berlin")
# Records with the same number of rows every day are read at a fixed offset.
SYDNEY, CALIFORNIA, CENTRAL_EUROPE = (ZoneInfo(f"Etc/GMT{hours:+}") for hours in (-10, 8, -1))
KWH_PER_LITRE = 4.186 * 35 / 3600


@dataclass(frozen=True, eq=False)
class Home:
    kind: Kind
    start: datetime
    step_s: int
    values_kw: Array

    def days_kw(self) -> Array:
        steps = DAY_S // self.step_s
        return self.values_kw[: len(self.values_kw) // steps * steps].reshape(-1, steps)

    def learner(self, method: type[Learner] = Learner) -> Learner:
        assert isinstance(self.start.tzinfo, ZoneInfo)
        learner = method(self.kind, self.start.tzinfo)
        quarters_kw = self.values_kw.repeat(self.step_s // SLOT_S)
        learner.learn(self.start.timestamp() + SLOT_S * np.arange(len(quarters_kw), dtype=float), quarters_kw)
        return learner


@dataclass(frozen=True, eq=False)
class Trial:
    """Forecasts beside what came."""

    actual_kw: Array
    mean_kw: Array
    quantiles_kw: Array
    naive_kw: dict[str, Array]

    def mae_kw(self, forecast_kw: Array) -> float:
        return float(np.abs(forecast_kw - self.actual_kw).mean())

    def rmse_kw(self, forecast_kw: Array) -> float:
        return float(np.sqrt(np.square(forecast_kw - self.actual_kw).mean()))

    def quantile_kw(self, level: float) -> Array:
        return self.quantiles_kw[LEVELS.index(level), :]

    def covered_percent(self, low: float, high: float) -> float:
        """Steps in which all of the forecast and the outcome are 0, such as PV's nights, are left out."""
        inside = (self.quantile_kw(low) <= self.actual_kw) & (self.actual_kw <= self.quantile_kw(high))
        return float(100 * inside[(self.actual_kw > 0) | (self.quantiles_kw[-1] > 0)].mean())

    def bias_percent(self) -> float:
        return float(100 * (self.mean_kw.sum() / self.actual_kw.sum() - 1))


def _column(path: Path, name: str, delimiter: str = ",") -> Array:
    with path.open() as file:
        return np.array([float(row[name]) for row in csv.DictReader(file, delimiter=delimiter)])


def ausgrid(kind: Kind) -> Home:
    values_kw = _column(shared("data/households/ausgrid_customer12_2011-2012.csv"), "GG" if kind == "pv" else "GC")
    return Home(kind, datetime(2011, 7, 1, tzinfo=SYDNEY), 1800, values_kw)


def data_sets() -> dict[str, list[Home]]:
    lemlab, citylearn, simbench = (shared(f"data/households/{n}") for n in ("lemlab", "citylearn2022", "simbench"))
    buildings = sorted(citylearn.glob("Building_*.csv"))

    def lem(kind: Kind, files: str, scale: float) -> list[Home]:
        start = datetime(2021, 2, 15, tzinfo=BERLIN)
        return [Home(kind, start, SLOT_S, scale * _column(path, "power")) for path in sorted(lemlab.glob(files))]

    def city(kind: Kind, name: str, scale: float) -> list[Home]:
        # The files name no year. In 2016, 1 August was the Monday that they say it is.
        start = datetime(2016, 8, 1, tzinfo=CALIFORNIA)
        return [Home(kind, start, 3600, scale * _column(path, name)[1:]) for path in buildings]

    def sim(kind: Kind, file: str, names: list[str]) -> list[Home]:
        start, path = datetime(2016, 3, 1, tzinfo=BERLIN), simbench / f"{file}Profile_2016-03_05.csv"
        return [Home(kind, start, SLOT_S, _column(path, name, ";")) for name in names]

    def water(homes: int) -> list[Home]:
        litres = np.loadtxt(shared(f"data/ev_heat/DHW_{homes}HH_40LpP_DHW.txt"))
        return [Home("draw", datetime(2018, 1, 1, tzinfo=CENTRAL_EUROPE), 3600, KWH_PER_LITRE * litres)]

    return {
        "Ausgrid load": [ausgrid("load")],
        "SimBench load": sim("load", "Load", [f"H0-{letter}_pload" for letter in "ABCGHL"]),
        "lemlab load": lem("load", "hh_*.csv", 4 / 1000),
        "CityLearn load": city("load", "non_shiftable_load", 1),
        "Ausgrid PV": [ausgrid("pv")],
        "SimBench PV": sim("pv", "RES", [f"PV{number}" for number in range(1, 9)]),
        "lemlab PV": lem("pv", "pv_*.csv", 1),
        "CityLearn PV": city("pv", "solar_generation", 1 / 1000),
        "DHWcalc 1 home": water(1),
        "DHWcalc 10 homes": water(10),
    }


def _forecast_kw(home: Home, learner: Learner, first: int, steps: int, latest_kw: float | None = None) -> Array:
    """The mean and then the quantiles, for `steps` of the record from step `first`."""
    now_s = home.start.timestamp() + first * home.step_s
    edges_s = now_s + np.arange(0, steps * home.step_s + 1, SLOT_S, dtype=float)
    rows = [learner.expected(now_s, edges_s, latest_kw), *learner.quantiles(now_s, edges_s, LEVELS, latest_kw)]
    means_kw: Array = np.reshape(rows, (len(rows), steps, -1)).mean(axis=2)
    return means_kw


def day_ahead(homes: list[Home], first_day: int = FIRST_DAY, end_day: int | None = None) -> Trial:
    columns = []
    for home in homes:
        learner, days_kw = home.learner(), home.days_kw()[:end_day]
        for day in range(first_day, len(days_kw)):
            before_kw, steps = days_kw[max(day - 10, 0) : day], days_kw.shape[1]
            naive_kw = [before_kw[-1], np.median(before_kw, axis=0), before_kw.mean(axis=0)]
            columns.append([days_kw[day], *naive_kw, *_forecast_kw(home, learner, day * steps, steps)])
    rows = np.hstack(columns)
    return Trial(rows[0], rows[4], rows[5:], {"yesterday": rows[1], "10-day median": rows[2], "10-day mean": rows[3]})


def hour_ahead(homes: list[Home], forecasts: int = 600) -> Trial:
    """From moments drawn at random. The step just ended stands in for the latest measurement."""
    columns, random = [], np.random.default_rng(0)
    for home in homes:
        learner, steps = home.learner(), 3600 // home.step_s
        firsts = random.integers(FIRST_DAY * 24 * steps, len(home.values_kw) - steps, forecasts // len(homes))
        for first in firsts.tolist():
            latest_kw = home.values_kw[first - 1]
            forecast_kw = _forecast_kw(home, learner, first, steps, latest_kw)
            columns.append([home.values_kw[first : first + steps], np.full(steps, latest_kw), *forecast_kw])
    rows = np.hstack(columns)
    return Trial(rows[0], rows[2], rows[3:], {"last value": rows[1]})


def compare(title: str, trials: dict[str, Trial]) -> None:
    naive = list(next(iter(trials.values())).naive_kw)
    headings = ["MAE", *(f"MAE {name}" for name in naive), "RMSE", "RMSE best naive", "bias %", "10-90 %", "1-99 %"]
    grid = table("data", *headings, title=title)
    for name, trial in trials.items():
        errors_kw = [trial.mae_kw(forecast_kw) for forecast_kw in (trial.quantile_kw(0.5), *trial.naive_kw.values())]
        errors_kw += [trial.rmse_kw(trial.mean_kw), min(map(trial.rmse_kw, trial.naive_kw.values()))]
        percents = [trial.bias_percent(), trial.covered_percent(0.1, 0.9), trial.covered_percent(0.01, 0.99)]
        grid.add_row(name, *(f"{error:.4f}" for error in errors_kw), *(f"{percent:.1f}" for percent in percents))
    console().print(grid)


def speed(home: Home) -> list[Figure]:
    learner, end_s = home.learner(), home.start.timestamp() + len(home.values_kw) * home.step_s
    times_s = []
    for slot in range(1, 500):
        edges_s = end_s + SLOT_S * np.arange(slot, slot + 193, dtype=float)
        began_s = time.perf_counter()
        learner.learn(edges_s[:1] - SLOT_S, home.values_kw[slot : slot + 1])
        learner.expected(edges_s[0], edges_s, 0.5)
        between_s = time.perf_counter()
        learner.quantiles(edges_s[0], edges_s, np.linspace(0.05, 0.95, 19).tolist(), 0.5)
        times_s.append((between_s - began_s, time.perf_counter() - between_s))
    pair_ms, quantiles_ms = 1000 * np.median(times_s, axis=0)
    return [
        Figure("Learn a quarter-hour and forecast 48 h, median", pair_ms, "ms", at_most=1),
        Figure("19 quantiles for 48 h, median", quantiles_ms, "ms"),
    ]


def main() -> int:
    sets = data_sets()
    trials = {name: day_ahead(homes) for name, homes in sets.items()}
    compare("Day ahead", trials)
    compare("Day ahead, days 2 to 7", {name: day_ahead(homes, 1, 7) for name, homes in sets.items()})
    compare("The next hour", {name: hour_ahead(homes) for name, homes in sets.items()})
    load = trials["Ausgrid load"]
    return report(
        [
            Figure("Ausgrid load, day ahead: MAE", load.mae_kw(load.quantile_kw(0.5)), "kW", at_most=0.170),
            Figure("Inside the 10-90 % band", load.covered_percent(0.1, 0.9), "%", at_least=75, at_most=85),
            *speed(ausgrid("load")),
        ]
    )


if __name__ == "__main__":
    sys.exit(main())
