"""The community in Tables I and II of Rodrigues et al. (2024), with generated load and sun."""

from datetime import date

import numpy as np

from controller.site.model import Site
from simulators.studies.shapes import MID_HOURS, bump, clear_sky

DAY = date(2024, 4, 15)
BUY, SELL, PEER, FEE = 0.1625, 0.06, 0.08, 0.0106
_CONTRACTED_KW = {"M1": 3.45, "M2": 6.9, "M3": 6.9, "M4": 10.35}
_DAILY_KWH = {"M1": 6.0, "M2": 9.0, "M3": 10.0, "M4": 14.0}
_PV_KW = {"M2": 2.2, "M4": 4.4}
_BATTERIES = {"M3": (6.4, 2.0), "M4": (13.5, 5.0)}


def community(seed: int) -> Site:
    """The paper's members. It gives no efficiency, and its steps lie where only lossless batteries put them."""
    random = np.random.default_rng([seed, 0])
    usual = 0.5 + 0.6 * bump(MID_HOURS, 8, 1.5) + 1.3 * bump(MID_HOURS, 20, 2.2)
    sun = 0.72 * clear_sky(MID_HOURS, 13, 6.5) * random.uniform(0.9, 1.0, 24)
    members, devices = {}, {}
    for name, limit_kw in _CONTRACTED_KW.items():
        shape = usual * random.uniform(0.75, 1.25, 24)
        load_kw = {"daily": (_DAILY_KWH[name] * shape / shape.sum()).round(3).tolist()}
        members[name] = {"import_limit_kw": limit_kw, "export_limit_kw": limit_kw, "load_kw": load_kw}
    for name, peak_kw in _PV_KW.items():
        output_kw = {"daily": (peak_kw * sun).round(3).tolist()}
        devices[f"{name}-pv"] = {"kind": "pv", "member": name, "peak_kw": peak_kw, "output_kw": output_kw}
    for name, (capacity_kwh, power_kw) in _BATTERIES.items():
        devices[f"{name}-battery"] = {
            "kind": "battery",
            "member": name,
            "capacity_kwh": capacity_kwh,
            "charge_kw": power_kw,
            "discharge_kw": power_kw,
            "charge_efficiency": 1.0,
            "discharge_efficiency": 1.0,
            "soc_min": 0.15,
            "soc_max": 0.95,
            "end_soc": 0.5,
            "initial": {"soc": 0.5},
        }
    return Site.model_validate(
        {
            "site": {"id": "rodrigues-2024", "timezone": "Europe/Lisbon"},
            "prices": {"buy": BUY, "sell": SELL},
            "community": {"buy": PEER, "sell": PEER, "grid_fee": FEE},
            "members": members,
            "devices": devices,
        }
    )
