"""A generated community in which every member has PV and all four kinds of device, and no two are alike."""

import random
from typing import Any

import numpy as np

from controller.site.model import Site

_HOURS = np.arange(96) / 4
_SPOT = [55, 48, 44, 43, 46, 58, 92, 131, 140, 112, 88, 71, 60, 57, 63, 78, 104, 143, 168, 151, 118, 93, 76, 62]


def _bump(hour: float, width_h: float) -> Any:
    return np.exp(-(((_HOURS - hour) / width_h) ** 2))


def community(homes: int, seed: int = 1, *, mixed_tariffs: bool = False) -> Site:
    """Behind one connection of 5 kW a home, which binds at night.

    With `mixed_tariffs`, a third of the members pay a flat price, and the rest the spot price.
    """
    draw, noise = random.Random(seed), np.random.default_rng(seed)
    sun = (_bump(12.5, 3.2) - 0.05).clip(0) * noise.uniform(0.7, 1, 96)
    members, devices = {}, {}
    for number in range(homes):
        name = f"m{number}"
        load = (
            0.3
            + draw.uniform(0.3, 1) * _bump(draw.uniform(6, 8), 1)
            + draw.uniform(0.5, 2) * _bump(draw.uniform(17, 21), 2)
        )
        members[name] = {
            "import_limit_kw": 17,
            "export_limit_kw": 11,
            "load_kw": {"daily": (load * noise.lognormal(0, 0.3, 96)).tolist()},
        }
        members[name] |= {"buy": 0.19} if mixed_tariffs and number % 3 == 2 else {}
        peak_kw, size = draw.choice([2, 4, 6, 9]), draw.choice([0.5, 0.75, 1])
        showers = draw.uniform(1, 2) * (_bump(draw.uniform(6, 8), 0.6) + _bump(draw.uniform(19, 22), 0.8))
        arrive, leave = (f"{draw.randint(*hours):02}:{draw.choice([0, 10, 30, 45]):02}" for hours in ((15, 20), (6, 8)))
        own: dict[str, dict[str, Any]] = {
            "pv": {"kind": "pv", "peak_kw": peak_kw, "output_kw": {"daily": (peak_kw * sun).tolist()}},
            "battery": {
                "kind": "battery",
                "capacity_kwh": 13.5 * size,
                "charge_kw": 5 * size,
                "discharge_kw": 5 * size,
                "soc_min": 0.1,
                "soc_max": 0.95,
                "wear_per_kwh": 0.014,
                "initial": {"soc": draw.uniform(0.15, 0.9)},
            },
            "car": {
                "kind": "ev_charger",
                "visits": [{"arrive": arrive, "leave": leave, "energy_kwh": draw.uniform(5, 25)}],
            },
            "tank": {
                "kind": "water_heater",
                "power_kw": 2.4,
                "litres": draw.choice([146, 200, 300]),
                "min_c": 40,
                "target_c": 45,
                "max_c": 60,
                "draw_kw": {"daily": showers.tolist()},
                "initial": {"temperature_c": draw.uniform(44, 55)},
            },
            "ac": {
                "kind": "air_conditioner",
                "mode": "heat",
                "power_kw": 2.5,
                "time_constant_h": draw.uniform(10, 30),
                "gain_c_per_kw": draw.uniform(10, 16),
                "min_c": 20,
                "target_c": 21,
                "max_c": 24,
            },
        }
        devices |= {f"{name}-{kind}": {**spec, "member": name} for kind, spec in own.items()}
    return Site.model_validate(
        {
            "site": {"id": "generated", "timezone": "UTC", "import_limit_kw": 5 * homes, "export_limit_kw": 5 * homes},
            "prices": {
                "buy": {"daily": _SPOT, "unit": "EUR/MWh", "add": 0.1},
                "sell": {"daily": _SPOT, "unit": "EUR/MWh", "scale": 0.5},
            },
            "forecast": {"load_kw": 0, "outdoor_c": {"daily": (6 + 5 * _bump(14, 5)).tolist()}},
            "control": {"solve_limit_s": 600},
            "community": {"buy": 0.1, "sell": 0.09, "grid_fee": 0.02},
            "members": members,
            "devices": devices,
        }
    )
