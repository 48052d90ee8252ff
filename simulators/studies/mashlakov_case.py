"""The homes of Mashlakov et al. (2021), by its Tables 2 and 3. Load, sun and carbon intensity are generated."""

from datetime import date
from zoneinfo import ZoneInfo

import numpy as np

from controller.domain.clock import HOUR_S
from controller.series.model import Steps
from controller.site.model import Site
from simulators.replay.period import midnight_s
from simulators.studies.shapes import MID_HOURS, bump, clear_sky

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
    """The paper's homes. The site states no load or sun, so both are learned from the `recordings`."""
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
    names = [f"home{number + 1}" for number in range(homes)]
    roof = {"kind": "pv", "peak_kw": _PEAK_KW, "curtailable": False}
    carbon = 45 * bump(MID_HOURS, 8, 2.5) + 65 * bump(MID_HOURS, 19, 3) + 170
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
    """Generated load and sun by series, in half-hours, from some weeks before `first`. All roofs share the clouds."""
    start_s = midnight_s(first, ZONE) - _HISTORY_DAYS * 24 * HOUR_S
    edges_s = np.arange(start_s, midnight_s(last, ZONE, days_later=1) + 1, HOUR_S / 2)
    steps = len(edges_s) - 1
    days = np.arange(steps) // 48
    hours = (edges_s[:-1] - start_s) / HOUR_S % 24 + 0.25
    sky = clear_sky(hours, 13, 8) * np.random.default_rng([seed, 0]).uniform(0.2, 0.8, days[-1] + 1)[days]
    series: dict[str, Steps] = {}
    for index, name in enumerate(site.members, start=1):
        home, load, sun = (np.random.default_rng([seed, index, part]) for part in range(3))
        usual_kw = 0.25 + 0.35 * bump(hours, home.normal(7.5, 0.7), 1.2) + 0.7 * bump(hours, home.normal(19, 1), 2)
        load_kw = home.uniform(0.6, 1.6) * usual_kw * load.gamma(4, 1 / 4, steps)
        sun_kw = _PEAK_KW * home.uniform(0.4, 1.0) * sky * sun.uniform(0.8, 1.2, steps)
        series |= {f"{name}.load": Steps(edges_s, load_kw), f"{name}-pv": Steps(edges_s, sun_kw)}
    return series
