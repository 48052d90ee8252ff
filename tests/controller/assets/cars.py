"""A home with one charger of 11.04 kW, whose simulated car may differ from what the controller is told."""

import json

import numpy as np

from controller.domain.arrays import runs_of
from controller.domain.clock import to_text
from controller.engine.engine import Engine
from controller.journal.store import Store
from controller.runtime.mqtt.visits import take_visit
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, site


def visit(arrive, leave, energy_kwh):
    return {"arrive": arrive, "leave": leave, "energy_kwh": energy_kwh}


def home(told, real=None, *, others=None, period_s=10, slots=32, start_s=T0, simulation=None, **keys):
    simulation = {"devices": {"car": real or {}}, **(simulation or {})}
    keys = {"reserves": {}, **keys}
    house = site({"car": told, **(others or {})}, simulation=simulation, **keys)
    house = house.model_copy(update={"control": house.control.model_copy(update={"period_s": period_s})})
    return ClosedLoop(house, start_s, planning=Planning(slots=slots))


def planned_kw(loop):
    return loop.engine.plan.tracks["car"].power_kw


def offered(loop):
    return loop.engine.setpoints["car"].command


def starts(power_kw):
    """The first slot of each run of charging."""
    return [first for first, _ in runs_of(np.asarray(power_kw) > 0.01)]


def learned(loop):
    return loop.engine.assets["car"].report(loop.engine.states["car"]).learned


def name_departure(loop, leave_s, energy_kwh):
    message = json.dumps({"leave": to_text(leave_s), "energy_kwh": energy_kwh}).encode()
    assert take_visit(loop.engine, "car", message, loop.now_s).status == "accepted"
    loop.replan()


def restart(loop, folder):
    """A new engine, with nothing but what the journal holds."""
    store = Store(folder / "journal.sqlite")
    store.save_measurements([], loop.engine.tracker.last_known)
    restored = store.restore(loop.now_s)
    loop.engine = Engine(loop.engine.site)
    loop.engine.restore(restored.position, store.states_of(restored.states, loop.engine.assets))
    store.close()
    loop.run_until(loop.now_s + 1)
    loop.replan()
