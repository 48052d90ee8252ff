"""The home in Table 3 of Khajeh, Firoozi and Laaksonen (2022), with generated inputs where the paper gives none."""

import math
from datetime import date

import numpy as np

from controller.assets.operation import Envelope, Span, clamp
from controller.assets.thermal.state import ThermalState
from controller.assets.thermal.water_heater import KWH_PER_LITRE_C, WaterHeater
from controller.domain.commitments import Direction
from controller.site.charger import VOLTS
from controller.site.model import Site
from simulators.studies.shapes import MID_HOURS, bump

DAY = date(2020, 9, 1)
ALPHA, BETA_C_PER_KWH = 0.9, 11.0
BATTERY_KW = 5
# Table 3 gives no efficiency, and the paper's 100, 100 and 70 % allow of no loss.
BATTERY = {
    "kind": "battery",
    "capacity_kwh": 13.5,
    "charge_kw": BATTERY_KW,
    "discharge_kw": BATTERY_KW,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}
SITE = {"id": "khajeh-2022", "timezone": "Europe/Helsinki"}


def room(alpha: float, beta_c_per_kwh: float) -> dict[str, float]:
    """The room that ends every hour where eq. 9 does: T' = (1 − alpha) T + alpha T_outdoor + beta P."""
    return {"time_constant_h": -1 / math.log(1 - alpha), "gain_c_per_kw": beta_c_per_kwh / alpha}


def home(seed: int) -> Site:
    """The paper's case, with generated weather and hot water."""
    random = np.random.default_rng([seed, 0])
    outdoor_c = 12 + 4 * np.cos((MID_HOURS - 15) * math.tau / 24) + random.normal(0, 0.3, 24)
    usual_kw = 0.1 + 1.2 * bump(MID_HOURS, 7.5, 1.5) + 0.9 * bump(MID_HOURS, 20, 2)
    draw_kw = usual_kw * random.uniform(0.7, 1.3, 24)
    visits = [{"arrive": a, "leave": b, "target_soc": 0.8} for a, b in (("02:00", "07:00"), ("16:00", "00:00"))]
    devices = {
        "battery": {**BATTERY, "initial": {"soc": 0.5}},
        "car": {
            "kind": "ev_charger",
            "phases": 1,
            "max_a": 7600 / VOLTS,
            "capacity_kwh": 62,
            "charge_efficiency": 0.9,
            "arrival_soc": 0.5,
            "visits": visits,
        },
        "tank": {
            "kind": "water_heater",
            "power_kw": 2.4,
            "modulating": True,
            "litres": 0.17 / KWH_PER_LITRE_C,
            "min_c": 40,
            "target_c": 45,
            "max_c": 60,
            "draw_kw": {"daily": draw_kw.round(3).tolist()},
        },
        "ac": {
            "kind": "air_conditioner",
            "mode": "heat",
            "power_kw": 2,
            "min_c": 21,
            "target_c": 24,
            "max_c": 26,
            **room(ALPHA, BETA_C_PER_KWH),
        },
    }
    forecast = {"outdoor_c": {"daily": outdoor_c.round(2).tolist()}}
    return Site.model_validate({"site": SITE, "forecast": forecast, "devices": devices})


def signal(seed: int, on: date, hours: int) -> list[Direction | None]:
    """Generated calls: up, down and none take turns in a random order, for one to three hours each."""
    random = np.random.default_rng([seed, on.toordinal()])
    directions = (None, *Direction)
    calls: list[Direction | None] = []
    while len(calls) < hours:
        for turn in random.permutation(len(directions)).tolist():
            calls += [directions[turn]] * int(random.integers(1, 4))
    return calls[:hours]


class CoveringHeater(WaterHeater):
    """The heater of eq. 6. It makes up each draw at once, so it can store heat but never run its store down."""

    def envelope(self, state: ThermalState, span: Span, planned_kw: float) -> Envelope:
        envelope = super().envelope(state, span, planned_kw)
        low_kw, high_kw = envelope.need
        return envelope._replace(need=(clamp(span.disturbance, low_kw, high_kw), high_kw))
