"""The learner of rooms on a measured building, and those of rooms and tanks in the closed loop.

    python -m benchmarks.room [--days 14]

The building's test grants what a home would not: the heat input is measured in every hour, and each 24-hour prediction
is given the true heat input and the true outdoor temperature. It is one large building, in one winter month. In the
closed loop the controller knows the outdoor temperature exactly, and the unit's full power is the site file's.
"""

import argparse
import math
import sys
from dataclasses import dataclass

import numpy as np

from benchmarks.figures import Figure, report
from controller.assets.thermal.room_learner import RoomConstants, RoomLearner, Step
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, HOUR_S
from controller.site.thermal import AirConditionerSpec
from simulators.closed_loop import ClosedLoop, Planning
from simulators.replay.run import PERIOD_S
from tests.kit import T0, shared, site

FIT_DAYS = 23
PRICES = [0.12] * 6 + [0.35] * 3 + [0.2] * 7 + [0.45] * 5 + [0.18] * 3
DRAW_KW = [0, 0, 0, 0, 0, 0, 0.5, 1.2, 0.5, 0.1, 0.1, 0.1, 0.3, 0.1, 0.1, 0.1, 0.1, 0.3, 0.5, 0.6, 0.9, 0.5, 0.1, 0]
OUTDOOR_C = [round(4 - 4 * math.cos((hour - 3) * math.pi / 12), 1) for hour in range(24)]


def building_errors_c() -> tuple[float, float, float]:
    """On the days after the fit: of "it stays as it is", of the defaults, and of the constants that were adopted."""
    path = shared("data/thermal/darkgreybox_building.csv")
    power_kw, indoor_c, outdoor_c = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3), unpack=True)
    seen = 24 * FIT_DAYS
    rated_kw = float(power_kw[:seen].max())
    spec = AirConditionerSpec(kind="air_conditioner", mode="heat", power_kw=rated_kw, min_c=18, max_c=24)
    learner = RoomLearner(RoomConstants(*spec.constants), rated_kw)
    record = learner.resume(None)
    for hour in range(seen - 1):
        step = hour * HOUR_S, (hour + 1) * HOUR_S, indoor_c[hour], indoor_c[hour + 1], outdoor_c[hour], power_kw[hour]
        record = learner.see(record, Step(*map(float, step)))
    starts = range(seen, len(indoor_c) - 24)

    def predicted_c(constants: RoomConstants, start: int) -> list[float]:
        levels_c = [float(indoor_c[start])]
        for hour in range(start, start + 24):
            levels_c.append(constants.after(levels_c[-1], outdoor_c[hour], power_kw[hour], 1.0))
        return levels_c[1:]

    def error_c(predictions_c: Array) -> float:
        true_c = np.array([indoor_c[start + 1 : start + 25] for start in starts])
        return float(np.sqrt(np.mean((predictions_c - true_c) ** 2)))

    given_c, learned_c = (
        error_c(np.array([predicted_c(constants, start) for start in starts]))
        for constants in (learner.given, learner.in_use(record))
    )
    return error_c(indoor_c[starts.start : starts.stop, None]), given_c, learned_c


@dataclass(frozen=True)
class Case:
    """What the site file says of a room and a tank, and what is true."""

    name: str
    room: dict[str, float]
    tank: dict[str, float]
    time_constant_h: float
    gain_c_per_kw: float
    loss_w_per_k: float


CASES = (
    Case("not given", {}, {}, 18, 16, 2.4),
    Case("given wrong", {"time_constant_h": 15, "gain_c_per_kw": 20}, {"loss_w_per_k": 3}, 40, 12, 1.2),
)


def closed_loop(case: Case, days: int) -> list[Figure]:
    room = {"kind": "air_conditioner", "mode": "heat", "power_kw": 2.5, "min_c": 19, "target_c": 21, "max_c": 24}
    tank = {"kind": "water_heater", "power_kw": 3, "litres": 200, "min_c": 45, "max_c": 65, "modulating": True}
    true = {
        "room": {"time_constant_h": case.time_constant_h, "gain_c_per_kw": case.gain_c_per_kw},
        "tank": {"loss_w_per_k": case.loss_w_per_k, "draw_kw": {"daily": DRAW_KW}},
    }
    home = site(
        {"room": room | case.room, "tank": tank | case.tank},
        buy={"daily": PRICES},
        outdoor_c={"daily": OUTDOOR_C},
        simulation={"devices": true},
    )
    home = home.model_copy(update={"control": home.control.model_copy(update={"period_s": PERIOD_S})})
    loop = ClosedLoop(home, T0, planning=Planning(every_slots=2))
    assets = loop.engine.assets

    def in_use() -> tuple[float, float, float]:
        room, tank = (assets[name] for name in true)
        return room.kwh_per_c / room.loss_kw_per_c, 1 / room.loss_kw_per_c, 1000 * tank.loss_kw_per_c  # type: ignore[attr-defined]

    given = in_use()
    loop.run_until(T0 + days * DAY_S)
    figures = []
    truths = case.time_constant_h, case.gain_c_per_kw, case.loss_w_per_k
    names = ("time constant", "h"), ("gain", "°C/kW"), ("tank's loss", "W/K")
    for (name, unit), start, end, truth in zip(names, given, in_use(), truths, strict=True):
        off = abs(start - truth) / 2  # the target is to halve the error
        figures.append(
            Figure(f"{case.name}: {name}, from {start:g}, truly {truth:g}", end, unit, truth + off, truth - off)
        )
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=14, help="of each closed loop; 0 leaves them out")
    days = parser.parse_args().days
    unchanged_c, given_c, learned_c = building_errors_c()
    figures = [
        Figure('building, 24-hour error of "it stays as it is"', unchanged_c, "K"),
        Figure("building, of the default constants", given_c, "K"),
        Figure("building, of the learned constants", learned_c, "K", at_most=unchanged_c / 2),
    ]
    for case in CASES if days else ():
        figures += closed_loop(case, days)
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
