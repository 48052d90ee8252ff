"""The community of Firoozi, Khajeh and Laaksonen (2020) as a site.

The devices are the paper's. Its series were published only as pictures, so load, sun, prices and calls are generated.
"""

from datetime import date, time
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, to_text
from controller.site.model import Site
from controller.site.simulation import Market
from simulators.replay.period import local_times, midnight_s
from simulators.studies.shapes import MID_HOURS

DAY = date(2019, 7, 7)
ZONE = ZoneInfo("Europe/Helsinki")
VISIT_HOURS = ((8, 10), (8, 11), (10, 13), (8, 10), (12, 15), (15, 17), (16, 18), (17, 19), (17, 19), (17, 19))
"""Table II: the hours at which each car comes and goes."""
CAR_KW = 3.5
"""Not stated. It follows from the least down offer of Table IV, 80.5 kWh, over 23 car-hours."""
_HOMES, _PV_KW, _CAPACITY_KWH = 50, 100.0, 200.0
_PRICE_PER_KWH, _DEPTH, _CYCLES = 100.0, 0.6, 12_000  # Table III
_LOAD_ERROR, _PV_ERROR = 0.02, 0.10  # section IV.A

# What follows is ours: round figures for a Finnish summer.
# fmt: off
_HOME_KW = np.array([
    0.45, 0.40, 0.35, 0.35, 0.35, 0.40, 0.55, 0.70, 0.80, 0.80, 0.75, 0.75,
    0.75, 0.75, 0.75, 0.80, 0.90, 1.05, 1.15, 1.15, 1.10, 1.00, 0.80, 0.60,
])
_SPOT_PER_MWH = np.array([
    30, 28, 27, 26, 26, 27, 31, 36, 41, 44, 45, 45, 44, 43, 42, 42, 43, 45, 47, 47, 45, 42, 39, 34,
], dtype=np.float64)
# fmt: on
_FEES_PER_KWH = 0.07
_SUNRISE_H, _SUNSET_H, _NOON_SHARE = 4.5, 22.5, 0.65
_PERSISTENCE = 0.6  # the chance that an hour keeps the state of the hour before
CALLED_HOURS = 4.0
PREMIUM_PER_MWH = 20.0
CAPACITY_PER_MW_H = 5.0


def community(folder: Path, first_day: date, last_day: date, seed: int) -> Site:
    """The paper's case. What really happens on those days is written to `folder`."""
    since_sunrise = ((MID_HOURS - _SUNRISE_H) / (_SUNSET_H - _SUNRISE_H)).clip(0.0, 1.0)
    sun_kw = (_NOON_SHARE * _PV_KW * np.sin(np.pi * since_sunrise) ** 3).round(2)
    load_kw = _HOMES * _HOME_KW
    starts_s, hour = _hours(first_day, last_day, ZONE)
    errors = np.random.default_rng([seed, 0]).standard_normal((len(starts_s), 2))
    real_load_kw = load_kw[hour] * (1 + _LOAD_ERROR * errors[:, 0])
    real_sun_kw = (sun_kw[hour] * (1 + _PV_ERROR * errors[:, 1])).clip(0.0, _PV_KW)
    battery = {
        "kind": "battery",
        "capacity_kwh": _CAPACITY_KWH,
        "charge_kw": 50,
        "discharge_kw": 50,
        "charge_efficiency": 0.8,
        "discharge_efficiency": 0.8,
        "soc_min": 0.2,
        "soc_max": 0.8,
        "wear_per_kwh": _PRICE_PER_KWH / (_DEPTH * _CYCLES),  # eq. 23
        "initial": {"soc": 0.5},
    }
    cars = {
        f"car{number}": {
            "kind": "ev_charger",
            "phases": 1,
            "visits": [{"arrive": time(arrive), "leave": time(leave), "energy_kwh": CAR_KW * (leave - arrive)}],
        }
        for number, (arrive, leave) in enumerate(VISIT_HOURS, start=1)
    }
    spot = _SPOT_PER_MWH / 1000
    prices = {"capacity_price": CAPACITY_PER_MW_H / 1000, "energy_price": PREMIUM_PER_MWH / 1000}
    offer = {"load_error": _LOAD_ERROR, "activation_ratio": CALLED_HOURS / 24}
    return Site.model_validate(
        {
            "site": {"id": "firoozi-2020", "timezone": ZONE.key, "state_dir": folder / "state"},
            "prices": {"buy": {"daily": (spot + _FEES_PER_KWH).tolist()}, "sell": {"daily": spot.tolist()}},
            "forecast": {"load_kw": {"daily": load_kw.tolist()}},
            "reserves": {
                "mfrr": {"activation_hours_per_day": CALLED_HOURS, "offer": offer, "up": prices, "down": prices}
            },
            "devices": {
                "battery": battery,
                "pv": {"kind": "pv", "peak_kw": _PV_KW, "output_kw": {"daily": sun_kw.tolist()}},
                **cars,
            },
            "simulation": {
                "seed": seed,
                "load_kw": _written(folder / "load.csv", starts_s, real_load_kw),
                "devices": {"pv": {"output_kw": _written(folder / "pv.csv", starts_s, real_sun_kw)}},
            },
        }
    )


def with_market(site: Site, folder: Path, first_day: date, last_day: date, seed: int) -> Site:
    """Adds a market whose hours are up, down or quiet in spells. Its prices are premiums over the spot price."""
    starts_s, _ = _hours(first_day, last_day, site.site.timezone)
    random = np.random.default_rng([seed, 1])
    states = [int(random.integers(3))]  # 0 is quiet, 1 is up and 2 is down
    for _ in starts_s[1:]:
        step = 0 if random.random() < _PERSISTENCE else int(random.integers(1, 3))
        states.append((states[-1] + step) % 3)
    sides = {
        direction: {
            "called": _written(folder / f"{direction}.csv", starts_s, (np.array(states) == state).astype(np.float64)),
            "price": sign * PREMIUM_PER_MWH / 1000,
            "capacity_price": CAPACITY_PER_MW_H / 1000,
        }
        for direction, state, sign in (("up", 1, 1), ("down", 2, -1))
    }
    simulation = site.simulation.model_copy(update={"mfrr": Market.model_validate(sides)})
    return site.model_copy(update={"simulation": simulation})


def _hours(first_day: date, last_day: date, zone: ZoneInfo) -> tuple[Array, list[int]]:
    """The start of each hour, with a day to spare at the end, and what the local clock shows."""
    starts_s = np.arange(midnight_s(first_day, zone), midnight_s(last_day, zone, days_later=2), HOUR_S)
    return starts_s, [start.hour for start in local_times(starts_s, zone)]


def _written(path: Path, starts_s: Array, values_kw: Array) -> dict[str, object]:
    """Writes a series as CSV, and returns the table that names it in a site file."""
    rows = (f"{to_text(at_s)},{kw:.3f}\n" for at_s, kw in zip(starts_s.tolist(), values_kw.tolist(), strict=True))
    path.write_text("".join(["time,kW\n", *rows]), encoding="utf-8")
    return {"file": path}
