"""The bound on what reserves can earn: one LP over the whole period, which knows every call, price and recording.

It is the plan's own model with its choices relaxed. In an activated quarter-hour it may also choose any baseline that
the devices could have run, and is paid for the distance to it. It has no gates, ramps or forecast errors.
"""

import time
from dataclasses import replace

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array, Mask
from controller.domain.commitments import Direction
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.planning.formulation import SiteModel
from controller.planning.holding import require_room
from controller.planning.search import objective
from controller.planning.solvers import solve_integer
from controller.site.battery import BatterySpec
from controller.site.model import Site
from simulators.replay.knowledge import foresight_engine
from simulators.replay.outcome import MfrrActivity, Run, Strategy, mean_buying_price
from simulators.replay.period import SLOT_H
from simulators.replay.recording import MarketRecording

_LIMIT_S = 3600.0


def run_hindsight(site: Site, edges_s: Array) -> Run:
    """Raises InputError."""
    began_s = time.perf_counter()
    slots = len(edges_s) - 1
    site_model = _whole_period(foresight_engine(_without_end_soc(site)), edges_s)
    model, problem = site_model.model, site_model.problem
    stored = [
        (block.level[-1:] - problem.level(name)) * problem.assets[name].kwh_per_level
        for name, block in site_model.blocks.items()
        if block.level is not None
    ]
    stored_kwh = Expr.sum([Expr.of(np.zeros(1)), *stored])
    model.pay(stored_kwh * -mean_buying_price(site, problem.outlook))
    mfrr_model = _MfrrModel(site_model, site)
    try:
        values = solve_integer(model, objective(model, problem.price), _LIMIT_S, 0.0, None).values
    except PlanError as error:
        raise site.error("simulation.mfrr", f"hindsight could not be solved ({error}); replay fewer days") from None

    tracks = site_model.tracks(values)
    net_kw = problem.net_kw({name: track.power_kw for name, track in tracks.items()})
    wear = (asset.wear_per_kwh * np.abs(tracks[name].power_kw) * SLOT_H for name, asset in problem.assets.items())
    levels = {name: t.level for name, t in tracks.items() if t.level is not None and problem.assets[name].level_name}
    socs = [levels[name] for name, asset in problem.assets.items() if asset.storage]
    cars = [name for name in tracks if site.devices[name].kind == "ev_charger"]
    return Run(
        strategy=Strategy.HINDSIGHT,
        edges_s=edges_s,
        grid_kwh=np.add.reduce(list(net_kw.values())) * SLOT_H,
        load_kwh={name: problem.outlook[node.load] * SLOT_H for name, node in problem.network.nodes.items()},
        planned_kw={},
        device_kwh={name: track.power_kw * SLOT_H for name, track in tracks.items()},
        levels=levels,
        wear=sum(wear, np.zeros(slots)),
        capacity_income=mfrr_model.capacity_income.value(values),
        energy_income=mfrr_model.energy_income.value(values),
        penalties=np.zeros(slots),
        mfrr={direction: mfrr_model.activity(direction, values) for direction in Direction},
        stored_kwh=float(stored_kwh.value(values)[0]),
        missed_kwh=sum(s.amount for s in problem.shortfalls(tracks, {}) if s.kind == "departure"),
        charged_kwh=sum(float(tracks[name].power_kw.sum()) * SLOT_H for name in cars),
        deliveries=[],
        half_hours=[],
        soc_range=(float(np.min(socs)), float(np.max(socs))) if socs else None,
        notes=[],
        failed_plans=0,
        seconds=time.perf_counter() - began_s,
    )


def _without_end_soc(site: Site) -> Site:
    """What is left in store is valued as for every other strategy, and not by the plan's own rule."""
    devices = {
        name: spec.model_copy(update={"end_soc": 0.0}) if isinstance(spec, BatterySpec) else spec
        for name, spec in site.devices.items()
    }
    return site.model_copy(update={"devices": devices})


def _whole_period(engine: Engine, edges_s: Array) -> SiteModel:
    """The model counts money, comfort and departures. It leaves out mere preferences and the other goals."""
    start_s = float(edges_s[0])
    engine.count_tiers_from_initial(start_s)
    states = {name: asset.initial(start_s) for name, asset in engine.assets.items()}
    site_model = SiteModel(replace(engine.problem(start_s, len(edges_s) - 1, states), goals={}))
    site_model.model.preferences.clear()
    return site_model


class _MfrrModel:
    """Adds awards and calls to the model."""

    def __init__(self, site_model: SiteModel, site: Site) -> None:
        self._site_model, self._rules = site_model, site.mfrr
        model, problem = site_model.model, site_model.problem
        edges_s = problem.outlook.edges_s
        every_slot = np.ones(len(problem.outlook), dtype=bool)
        nothing = Expr.of(np.zeros(len(problem.outlook)))
        self._names = [name for name in problem.movable_devices(every_slot) if name not in site.mfrr.offer.without]
        self._called, self._awarded = dict.fromkeys(Direction, nothing), dict.fromkeys(Direction, nothing)
        self.capacity_income = self.energy_income = nothing
        if site.simulation.mfrr is None:
            return
        recording = MarketRecording(site, site.simulation.mfrr)
        calls = {direction: dict.fromkeys(self._names, nothing) for direction in Direction}
        for direction in recording.sides:
            calls[direction] = self._shares(recording.is_activated(direction, edges_s))
            self._called[direction] = Expr.sum([nothing, *calls[direction].values()])
            premium = np.nan_to_num(recording.premium(direction, edges_s))
            self.energy_income += self._called[direction] * (premium * SLOT_H)
        for direction in Direction:
            price = nothing.const
            if direction in recording.sides:
                price = np.nan_to_num(recording.capacity_price(direction, edges_s))
            awards = self._shares(price > 0)
            self._require_endurance(direction, awards)
            self._awarded[direction] = Expr.sum([nothing, *awards.values()])
            self.capacity_income += self._awarded[direction] * (price * SLOT_H)
            # The baseline lies as far from the devices' power as was called. An award needs its room beyond that.
            moves = {
                name: calls[direction.opposite][name] - calls[direction][name] + awards[name] for name in self._names
            }
            require_room(site_model, direction, every_slot, moves)
            if len(recording.sides) == 2:  # where both are activated, the two calls must not cancel each other
                require_room(site_model, direction, every_slot, calls[direction.opposite])
        model.pay(-(self.capacity_income + self.energy_income))

    def _shares(self, slots: Mask) -> dict[str, Expr]:
        """A variable for each device's power in each of `slots`. In the other slots it is zero."""
        where = np.flatnonzero(slots)
        return {name: self._site_model.model.variables(len(where)).gathered(where, len(slots)) for name in self._names}

    def _require_endurance(self, direction: Direction, awards: dict[str, Expr]) -> None:
        """Each device keeps the energy for its share, for the activation hours."""
        for name, share in awards.items():
            spare_kwh = self._site_model.spare_kwh(name, direction)
            if spare_kwh is not None and len(share.rows):
                self._site_model.model.require((spare_kwh - share * self._rules.endurance_h)[share.rows] >= 0.0)

    def activity(self, direction: Direction, values: Array) -> MfrrActivity:
        awarded_kw, called_kw = (kw[direction].value(values).round(6) + 0.0 for kw in (self._awarded, self._called))
        no_price = np.full(len(called_kw), np.nan)
        return MfrrActivity(awarded_kw, np.maximum(awarded_kw, called_kw), no_price, called_kw, called_kw > 0)
