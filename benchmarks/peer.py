"""Gridkeel beside EMHASS on one home and the prices of eastern Denmark in 2021: time per solve, and cost.

    python -m benchmarks.peer [--days 7] [--emhass-python PATH] [--exact-limit-s 3] [--on-off-heater]

Each planner runs its own copy of the home, and they take turns within every quarter-hour, so that a busy
machine slows them alike. EMHASS lives in another environment, as its HiGHS clashes with the one in OR-Tools.

The heater modulates unless asked otherwise. That is EMHASS's quicker case: an on/off element takes it
several seconds or more per solve, and a week of those takes hours.
"""

import argparse
import json
import math
import subprocess
import sys
import time
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytest

from benchmarks.figures import Figure, report
from controller.assets.operation import State
from controller.assets.thermal.water_heater import KWH_PER_LITRE_C, ROOM_C
from controller.domain.clock import DAY_S, HOUR_S, SLOT_S
from controller.domain.plan import Plan, PlanError
from controller.engine.engine import Engine
from controller.planning.fallback import plan_by_rules
from controller.planning.solve import solve_checked
from controller.series.outlook import HORIZON_SLOTS, Outlook, slot_edges
from controller.site.charger import ChargingSession, sessions_between
from controller.site.model import Site, load_site
from tests.kit import shared

SITE = Path(__file__).with_name("sites") / "dk2-peer.toml"
ENVIRONMENT = Path(__file__).parents[1] / ".venv-emhass"
PINS = ("emhass==0.18.7", "cvxpy==1.7.5", "highspy==1.16.1")
START_S = datetime(2021, 3, 1, 11, tzinfo=UTC).timestamp()  # local noon, so that whole days end with the car away
SLOT_H = SLOT_S / HOUR_S
_ROUNDING = 1e-3  # kW or kWh: above either solver's tolerance


class Decision(NamedTuple):
    power_kw: Mapping[str, float] | None
    """Each device in the first slot, or None when no plan came."""
    seconds: float
    hit_limit: bool


class Plant:
    """The home that decisions are applied to, and its bill."""

    def __init__(self, site: Site) -> None:
        self.site, self.engine, self.now_s = site, Engine(site), START_S
        self.battery, self.car, self.tank = (site.devices[name] for name in ("battery", "car", "tank"))
        limits = tomllib.loads(SITE.read_text())["site"]  # as the plain numbers that EMHASS is given
        self.import_kw, self.export_kw = limits["import_limit_kw"], limits["export_limit_kw"]
        self.car_min_kw = self.car.min_a * self.car.kw_per_a
        self.tank_kwh_per_c, self.tank_loss_kw_per_c = self.tank.litres * KWH_PER_LITRE_C, self.tank.loss_w_per_k / 1000
        decay = SLOT_H * self.tank_loss_kw_per_c / self.tank_kwh_per_c
        self.tank_c_per_kw = -math.expm1(-decay) / self.tank_loss_kw_per_c
        self.soc, self.tank_c, self.charged_kwh = self.battery.initial.soc, self.tank.initial_c, 0.0
        self.bill = self.missed_kwh = self.unasked_kwh = self.discomfort_c_h = self.refused_kwh = 0.0

    def session(self) -> ChargingSession:
        """The car that is here, or else the next."""
        return sessions_between(self.car.visits, self.site.site.timezone, self.now_s, self.now_s + 7 * DAY_S)[0]

    def outlook(self) -> Outlook:
        return self.engine.forecasts.outlook(slot_edges(self.now_s, HORIZON_SLOTS))

    def states(self) -> dict[str, State]:
        levels = {
            "roof": {},
            "battery": {"soc": self.soc},
            "car": {"charged_kwh": self.charged_kwh},
            "tank": {"temperature_c": self.tank_c},
        }
        assets = self.engine.assets
        return {name: assets[name].initial(self.now_s)._replace(**level) for name, level in levels.items()}

    def stored_kwh(self) -> float:
        """What need not be bought later."""
        in_battery_kwh = self.soc * self.battery.capacity_kwh * self.battery.discharge_efficiency
        in_car_kwh = min(self.charged_kwh, self.session().energy_kwh)
        return in_battery_kwh + in_car_kwh + self.tank_c * self.tank_kwh_per_c

    def advance(self, asked_kw: Mapping[str, float]) -> None:
        now = {name: float(values[0]) for name, values in self.outlook().series.items()}
        power_kw = {
            "roof": min(max(asked_kw["roof"], -now["roof"]), 0.0),
            "battery": self._run_battery(asked_kw["battery"]),
            "car": self._run_charger(asked_kw["car"]),
            "tank": self._run_heater(asked_kw["tank"], now["tank"]),
        }
        grid_kw = now["load"] + sum(power_kw.values())
        self.bill += grid_kw * now["buy" if grid_kw > 0 else "sell"] * SLOT_H
        self.bill += abs(power_kw["battery"]) * self.battery.wear_per_kwh * SLOT_H
        beyond_kw = max(grid_kw - self.import_kw, -grid_kw - self.export_kw, 0.0)
        self.refused_kwh += (beyond_kw + sum(abs(kw - asked_kw[name]) for name, kw in power_kw.items())) * SLOT_H
        self.now_s += SLOT_S

    def _run_battery(self, asked_kw: float) -> float:
        spec = self.battery
        asked_kw = min(max(asked_kw, -spec.discharge_kw), spec.charge_kw)
        efficiency = spec.charge_efficiency if asked_kw > 0 else 1 / spec.discharge_efficiency
        soc_per_kw, before = efficiency * SLOT_H / spec.capacity_kwh, self.soc
        self.soc = min(max(before + asked_kw * soc_per_kw, spec.soc_min), spec.soc_max)
        return (self.soc - before) / soc_per_kw

    def _run_charger(self, asked_kw: float) -> float:
        session = self.session()
        is_on = session.arrive_s <= self.now_s and asked_kw > self.car_min_kw - _ROUNDING
        power_kw = min(asked_kw, self.car.rated_kw) if is_on else 0.0
        self.charged_kwh += power_kw * SLOT_H
        if session.leave_s <= self.now_s + SLOT_S:
            self.missed_kwh += max(session.energy_kwh - self.charged_kwh, 0.0)
            self.unasked_kwh += max(self.charged_kwh - session.energy_kwh, 0.0)
            self.charged_kwh = 0.0
        return power_kw

    def _run_heater(self, asked_kw: float, draw_kw: float) -> float:
        spec = self.tank
        share = min(max(asked_kw / spec.power_kw, 0.0), 1.0)
        power_kw = spec.power_kw * (share if spec.modulating else round(share))
        self.tank_c += (power_kw - draw_kw - self.tank_loss_kw_per_c * (self.tank_c - ROOM_C)) * self.tank_c_per_kw
        self.discomfort_c_h += max(spec.min_c - self.tank_c, self.tank_c - spec.max_c, 0.0) * SLOT_H
        return power_kw


def first_slot(plan: Plan) -> dict[str, float]:
    return {name: float(track.power_kw[0]) for name, track in plan.tracks.items()}


def gridkeel(plant: Plant, exact_limit_s: float | None = None) -> Decision:
    states, started = plant.states(), time.perf_counter()
    problem = plant.engine.problem(plant.now_s, HORIZON_SLOTS, states)
    if exact_limit_s is not None:
        problem = replace(problem, integer_slots=HORIZON_SLOTS, limit_s=exact_limit_s)
    try:
        plan = solve_checked(problem)
    except PlanError as error:
        print(f"Gridkeel has no plan: {error}", file=sys.stderr)
        return Decision(None, time.perf_counter() - started, False)
    return Decision(first_slot(plan), time.perf_counter() - started, plan.status != "optimal")


class Emhass:
    """Talks to benchmarks/peer_emhass.py, which times itself: the pipe is not counted against it."""

    def __init__(self, process: subprocess.Popen[str], plant: Plant) -> None:
        self._process = process
        home = {
            "slots": HORIZON_SLOTS,
            "import_kw": plant.import_kw,
            "export_kw": plant.export_kw,
            "battery": plant.battery.model_dump(mode="json"),
            "car_min_kw": plant.car_min_kw,
            "car_max_kw": plant.car.rated_kw,
            "heater_kw": plant.tank.power_kw,
            "heater_is_on_off": not plant.tank.modulating,
            "tank_c_per_kw": plant.tank_c_per_kw,
            "tank_loss_kw_per_c": plant.tank_loss_kw_per_c,
            "tank_min_c": plant.tank.min_c,
            "tank_max_c": plant.tank.max_c,
            "room_c": ROOM_C,
        }
        self.version = self._ask(home)

    def decide(self, plant: Plant) -> Decision:
        outlook, session = plant.outlook(), plant.session()
        due_kwh = session.energy_kwh - plant.charged_kwh
        series = {"buy": "buy", "sell": "sell", "load": "load", "pv": "roof", "draw": "tank"}
        asked = {
            **{key: outlook[name].tolist() for key, name in series.items()},
            "at_s": plant.now_s,
            "soc": plant.soc,
            "tank_c": plant.tank_c,
            # It must hit the energy exactly, so rounding may not leave it less than the charger can give.
            "car_due_kwh": max(due_kwh, plant.car_min_kw * SLOT_H) if due_kwh > _ROUNDING else 0.0,
            "car_from_slot": max(round((session.arrive_s - plant.now_s) / SLOT_S), 0),
            "car_to_slot": round((session.leave_s - plant.now_s) / SLOT_S),
        }
        return Decision(**self._ask(asked))

    def _ask(self, question: Mapping[str, Any]) -> Any:
        assert self._process.stdin is not None and self._process.stdout is not None
        print(json.dumps(question), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            sys.exit("EMHASS stopped; its error is above")
        return json.loads(answer)


@dataclass
class Run:
    """One planner in closed loop."""

    name: str
    decide: Callable[[Plant], Decision]
    plant: Plant
    decisions: list[Decision] = field(default_factory=list)

    def step(self) -> None:
        plant = self.plant
        self.decisions.append(decision := self.decide(plant))
        power_kw = decision.power_kw
        if power_kw is None:
            power_kw = first_slot(plan_by_rules(plant.engine.problem(plant.now_s, HORIZON_SLOTS, plant.states())))
        plant.advance(power_kw)

    @property
    def times_ms(self) -> list[float]:
        return [1000 * decision.seconds for decision in self.decisions]

    def cost(self) -> float:
        """The bill and wear, less what was added to the stores, at the next day's median buying price."""
        gained_kwh = self.plant.stored_kwh() - Plant(self.plant.site).stored_kwh()
        return self.plant.bill - gained_kwh * float(np.median(self.plant.outlook()["buy"]))

    def figures(self, *, is_judged: bool) -> list[Figure]:
        plant, none = self.plant, 0 if is_judged else None
        figures = [
            Figure("solve, median", float(np.median(self.times_ms)), "ms"),
            Figure("solve, mean", float(np.mean(self.times_ms)), "ms"),
            Figure("solve, slowest", max(self.times_ms), "ms"),
            Figure("solves stopped by the time limit", sum(d.hit_limit for d in self.decisions), ""),
            Figure("solves with no plan", sum(d.power_kw is None for d in self.decisions), "", at_most=none),
            Figure("bill and wear", plant.bill, "EUR"),
            Figure("cost with the end state valued", self.cost(), "EUR"),
            Figure("missed at departures", round(plant.missed_kwh, 3), "kWh", at_most=none),
            Figure("charged beyond the car's need", round(plant.unasked_kwh, 3), "kWh"),
            Figure("out of comfort band", round(plant.discomfort_c_h, 3), "°C h", at_most=none),
            Figure("asked beyond a limit", round(plant.refused_kwh, 3), "kWh", at_most=none),
        ]
        return [replace(figure, name=f"{self.name}: {figure.name}") for figure in figures]


def comparison(ours: Run, peer: Run, others: list[Run]) -> list[Figure]:
    faster = [
        Figure(f"faster than {peer.name}, by {name}", float(of(peer.times_ms) / of(ours.times_ms)), "×", at_least=5)
        for name, of in (("median", np.median), ("mean", np.mean))
    ]
    dearer = [
        Figure(f"dearer than {run.name}", 100 * (ours.cost() - run.cost()) / abs(run.cost()), "%", at_most=0.5)
        for run in others
    ]
    return [Figure("quarter-hours", len(ours.decisions), ""), *faster, *dearer]


def close_the_loop(runs: list[Run], slots: int) -> None:
    for run in runs:  # not timed: loads the solvers, and lets EMHASS build the model that it keeps
        run.decide(run.plant)
    for slot in range(1, slots + 1):
        for run in runs:
            run.step()
        if slot % 8 == 0 or slot == slots:
            so_far = (f"{run.name} {run.plant.bill:.3f} EUR in {sum(run.times_ms) / 1000:.1f} s" for run in runs)
            print(f"{slot}/{slots}: {', '.join(so_far)}", file=sys.stderr)


def own_environment() -> Path:
    """EMHASS's Python, installed on first use."""
    python, installed = ENVIRONMENT / "bin/python", ENVIRONMENT / " ".join(PINS)
    if not installed.exists():
        print(f"installing EMHASS in {ENVIRONMENT}", file=sys.stderr)
        subprocess.run([sys.executable, "-m", "venv", "--clear", ENVIRONMENT], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *PINS], check=True, stdout=sys.stderr)
        installed.touch()
    return python


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peer", description="Gridkeel beside EMHASS.")
    parser.add_argument("--days", type=float, default=7, help="how long to run (default: 7)")
    parser.add_argument("--emhass-python", type=Path, metavar="PATH", help=f"default: the one in {ENVIRONMENT.name}")
    parser.add_argument("--exact-limit-s", type=float, default=3, help="per exact solve; 0 skips them (default: 3)")
    parser.add_argument("--on-off-heater", action="store_true", help="slow; use it with a fraction of a day")
    options = parser.parse_args()
    if not SLOT_S / DAY_S <= options.days <= 28:
        parser.error("--days must be between a quarter-hour and 28")
    if options.emhass_python and not options.emhass_python.is_file():
        parser.error(f"--emhass-python: there is no {options.emhass_python}")
    try:
        shared("data/markets/DK2_2021")
    except pytest.skip.Exception as missing:
        sys.exit(str(missing))

    site = load_site(SITE)
    if options.on_off_heater:
        tank = site.devices["tank"].model_copy(update={"modulating": False})
        site = site.model_copy(update={"devices": {**site.devices, "tank": tank}})
    command = [options.emhass_python or own_environment(), "-I", Path(__file__).with_name("peer_emhass.py")]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        emhass = Emhass(process, Plant(site))
        ours, peer = Run("Gridkeel", gridkeel, Plant(site)), Run(f"EMHASS {emhass.version}", emhass.decide, Plant(site))
        others = [peer]
        if options.exact_limit_s > 0:
            others.append(Run("--exact", partial(gridkeel, exact_limit_s=options.exact_limit_s), Plant(site)))
        close_the_loop([ours, *others], round(options.days * DAY_S / SLOT_S))
    each = [figure for run in (ours, *others) for figure in run.figures(is_judged=run is ours)]
    return report([*each, *comparison(ours, peer, others)])


if __name__ == "__main__":
    sys.exit(main())
