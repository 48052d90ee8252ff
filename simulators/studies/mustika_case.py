"""The seven homes in Table 1 of Mustika et al. (2023). Load, sun, calls and balancing prices are generated."""

import math
from dataclasses import dataclass
from datetime import date

import numpy as np

from controller.domain.arrays import Array
from controller.site.model import Site
from simulators.studies.shapes import MID_HOURS, bump, clear_sky

FIRST_DAY, LAST_DAY = date(2021, 3, 8), date(2021, 3, 14)
BUY = 0.1331
_PV_KW = 3.2, 6.12, 0.0, 3.2, 3.2, 0.0, 0.0
_SUBSCRIBED_KW = 18, 36, 9, 9, 9, 9, 9
_WITH_BATTERY = 3

# What follows is ours. The totals are those that the paper's bill, SSR and SCR imply.
_DAILY_KWH = 26, 39, 15, 17, 16, 12, 12
_NOON_SHARE, _HALF_DAY_H = 0.72, 6.0
UP_PRICES = 0.11, 0.20, 0.30
"""Per kWh, at the three price levels."""
DOWN_SHARE, CAPACITY_SHARE = 0.6, 0.001  # of the up price
CALLED_UP, CALLED_DOWN = 0.55, 0.35  # of the half-hours


def community(seed: int, day: date) -> Site:
    """The paper's homes, with load and sun generated for one day."""
    random = np.random.default_rng([seed, day.toordinal(), 0])
    usual = 0.8 + 0.5 * bump(MID_HOURS, 8, 2) + 0.9 * bump(MID_HOURS, 19.5, 2.5)
    clear = clear_sky(MID_HOURS, 12.8, _HALF_DAY_H)
    sun = _NOON_SHARE * clear * random.uniform(0.65, 1.35) * random.uniform(0.9, 1.1, 24)
    members, devices = {}, {}
    for index, (peak_kw, limit_kw, daily_kwh) in enumerate(zip(_PV_KW, _SUBSCRIBED_KW, _DAILY_KWH, strict=True)):
        name = f"house{index + 1}"
        load_kw = daily_kwh * usual / usual.sum() * random.uniform(0.6, 1.4, 24)
        limits = {"import_limit_kw": limit_kw, "export_limit_kw": limit_kw}
        members[name] = {**limits, "load_kw": {"daily": load_kw.round(3).tolist()}}
        if peak_kw:
            output = {"peak_kw": peak_kw, "output_kw": {"daily": (peak_kw * sun).round(3).tolist()}}
            devices[f"{name}-pv"] = {"kind": "pv", "member": name, "curtailable": False, **output}
        if index < _WITH_BATTERY:
            size = {"capacity_kwh": 9.8, "charge_kw": 5, "discharge_kw": 5}
            losses = dict.fromkeys(("charge_efficiency", "discharge_efficiency"), math.sqrt(0.95))
            devices[f"{name}-battery"] = {"kind": "battery", "member": name, **size, **losses}
    return Site.model_validate(
        {
            "site": {"id": "mustika-2023", "timezone": "Europe/Paris"},
            "prices": {"buy": BUY, "sell": 0.065},
            "community": {"buy": 0.075, "sell": 0.07},
            "members": members,
            "devices": devices,
        }
    )


@dataclass(frozen=True, eq=False)
class DayMarket:
    """Calls and prices by quarter-hour. The TSO pays for capacity and for energy up, and is paid for energy down."""

    call: Array
    """The sign of the change in consumption that is called for, or 0."""
    up_price: Array
    down_price: Array
    capacity_price: Array


def market(seed: int, day: date, hours: Array, up_price: float) -> DayMarket:
    """At the local `hours` of the day. Every price level has the same calls and the same shape."""
    random = np.random.default_rng([seed, day.toordinal(), 1])
    half_hour = (2 * hours).astype(int)
    call = random.choice([-1.0, 1.0, 0.0], 48, p=[CALLED_UP, CALLED_DOWN, 1 - CALLED_UP - CALLED_DOWN])[half_hour]
    price = up_price * (1 + 0.15 * np.cos((hours - 13) * math.tau / 24)) * random.uniform(0.8, 1.2, 48)[half_hour]
    return DayMarket(call, price, DOWN_SHARE * price, np.full(len(hours), CAPACITY_SHARE * up_price))
