"""The homes of Mashlakov et al. (2021), by its Tables 2 and 3. Load, sun and carbon intensity are generated."""

import math
from datetime import date, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S
from controller.series.model import Steps
from controller.site.fields import local_instant
from controller.site.model import Site

DAY, ZONE, HOMES = date(2019, 6, 12), ZoneInfo("Europe/London"), 20
_CELL_PRICE, _CYCLES, _DEPTH = 1174, 10_000, 0.9
_START_SOC = 0.55  # half of the usable energy: 4.125 kWh
_EFR_PER_KW_H = 0.0978

# What follows is ours.
_HISTORY_DAYS = 42
_PEAK_KW = 4.0


def wear_per_kwh(cell_price_per_kwh: float, cycles: float, depth: float) -> float:
    """Eq. 8, for each kWh that goes in or out."""
    return cell_price_per_kwh / (2 * cycles * depth)


def community(homes: int = HOMES) -> Site:
    """It has no load or sun of its own, so both are learned."""
    battery = {
        "kind": "battery",
        "capacity_kwh": 7.5,
        **dict.fromkeys(("charge_kw", "discharge_kw"), 3.3),
        **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), 0.93),
        "soc_min": 0.1,
        "end_soc": _START_SOC,
        "initial": {"soc": _START_SOC},
        "wear_per_kwh": wear_per_kwh(_CELL_PRICE, _CYCLES, _DEPTH),
    }
    names, hours = [f"home{number + 1}" for number in range(homes)], np.arange(0.5, 24, dtype=np.float64)
    roof = {"kind": "pv", "peak_kw": _PEAK_KW, "curtailable": False}
    carbon = 45 * _bump(hours, 8, 2.5) + 65 * _bump(hours, 19, 3) + 170
    return Site.model_validate(
        {
            "site": {"id": "mashlakov-2021", "timezone": ZONE.key, "currency": "GBP"},
            "prices": {
                "buy": {"value": 0.1662, "periods": [{"from": "00:30", "to": "07:30", "value": 0.1020}]},
                "sell": 0.055,
            },
            "forecast": {"load_kw": 0, "carbon_g_per_kwh": {"daily": carbon.round().tolist()}},
            "goals": {"money": 0.273, "carbon": 0.226, "self_sufficiency": 0.501},
            "reserves": {"products": {"efr": {"capacity_price": {"value": 1000 * _EFR_PER_KW_H, "unit": "GBP/MW"}}}},
            "members": {name: {"import_limit_kw": 18.4, "export_limit_kw": 18.4} for name in names},
            "devices": {
                f"{name}-{spec['kind']}": {**spec, "member": name} for name in names for spec in (battery, roof)
            },
        }
    )


def recordings(site: Site, seed: int, first: date, last: date) -> dict[str, Steps]:
    """By series, in half-hours, from some weeks before `first`. One sky is over every roof."""
    start_s, end_s = (local_instant(on, time(0), ZONE) for on in (first, last + timedelta(1)))
    start_s -= _HISTORY_DAYS * 24 * HOUR_S
    edges_s = np.arange(start_s, end_s + 1, HOUR_S / 2)
    steps, days = len(edges_s) - 1, np.arange(len(edges_s) - 1) // 48
    hours = (edges_s[:-1] - start_s) / HOUR_S % 24 + 0.25
    clear = np.cos(((hours - 13) / 8).clip(-1, 1) * math.pi / 2) ** 2
    sky = clear * np.random.default_rng([seed, 0]).uniform(0.2, 0.8, days[-1] + 1)[days]
    series: dict[str, Steps] = {}
    for index, name in enumerate(site.members, start=1):
        histories, load, sun = (np.random.default_rng([seed, index, part]) for part in range(3))
        usual_kw = (
            0.25 + 0.35 * _bump(hours, histories.normal(7.5, 0.7), 1.2) + 0.7 * _bump(hours, histories.normal(19, 1), 2)
        )
        load_kw = histories.uniform(0.6, 1.6) * usual_kw * load.gamma(4, 1 / 4, steps)
        sun_kw = _PEAK_KW * histories.uniform(0.4, 1.0) * sky * sun.uniform(0.8, 1.2, steps)
        series |= {f"{name}.load": Steps(edges_s, load_kw), f"{name}-pv": Steps(edges_s, sun_kw)}
    return series


def _bump(hours: Array, at_h: float, width_h: float) -> Array:
    return np.exp(-(((hours - at_h) / width_h) ** 2))
