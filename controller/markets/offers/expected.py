"""The `expected` offer: stage I of Firoozi, Khajeh and Laaksonen (2020). It runs in the solver process.

Up is the site's surplus with the batteries' discharge, and down is what batteries and cars charge. Each scenario
gets the schedule with the most of both, as if calls came in the order that suits it, and the mean is offered.
So this is an estimate and no promise: `firm` is the method that can be delivered.
"""

from collections.abc import Mapping

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.plan import Plan
from controller.markets.offers.battery_dp import BatteryModel, best_schedules
from controller.markets.offers.request import OfferQuantities, OfferRequest
from controller.planning.solve import solve_plan

_SEED = 2020  # the same request always gets the same offer


def expected_quantities(request: OfferRequest) -> OfferQuantities:
    """The mean flexibility over scenarios of the forecast error, around the cheapest plan. Raises PlanError."""
    plan = solve_plan(request.problem)
    return OfferQuantities(plan.baseline_kw, _expected_kw(request, plan), tracks=plan.tracks)


def _expected_kw(request: OfferRequest, plan: Plan) -> Mapping[Direction, Array]:
    """`plan` gives the power of tanks and rooms, and the SOC at which the first block begins."""
    problem, block = request.problem, request.block
    if not request.sells:
        return {direction: np.zeros(len(block)) for direction in Direction}
    is_within = np.unique(block[request.in_block])[:, None] == block
    slot_hours = is_within * problem.outlook.hours  # so `slot_hours @ kw` is each block's energy
    cars_kw, others_kw = _demand_kw(request, plan)
    errors = np.random.default_rng(_SEED).standard_normal((len(is_within), request.rules.offer.scenarios))
    demand_kwh = (slot_hours @ (cars_kw + others_kw))[:, None] + (slot_hours @ request.sigma_kw)[:, None] * errors
    battery_kwh = best_schedules(_pooled(request, plan, slot_hours), demand_kwh)
    offered_kwh = {
        Direction.UP: ((-battery_kwh).clip(0.0) - demand_kwh).clip(0.0).mean(axis=1),  # eq. 2, 10 and 18
        Direction.DOWN: battery_kwh.clip(0.0).mean(axis=1) + slot_hours @ cars_kw,  # eq. 4, 11 and 19
    }
    return {direction: kwh / slot_hours.sum(axis=1) @ is_within for direction, kwh in offered_kwh.items()}


def _counted(request: OfferRequest) -> list[str]:
    """The devices whose power is part of the settlement power."""
    return [name for name in request.problem.assets if name in (request.rules.metered or request.problem.assets)]


def _demand_kw(request: OfferRequest, plan: Plan) -> tuple[Array, Array]:
    """What cars take, and what all else but batteries takes, with PV uncurtailed."""
    problem = request.problem
    cars_kw, others_kw = np.zeros((2, len(problem.outlook)))
    if not request.rules.metered:
        others_kw += np.add.reduce(list(problem.net_kw({}).values()))
    for name in _counted(request):
        asset = problem.assets[name]
        if (steady_kw := asset.steady_kw(problem.states[name], problem.outlook)) is not None:
            cars_kw += steady_kw
        elif asset.generation:
            others_kw += problem.bounds[name].low_kw
        elif not asset.storage:
            others_kw += plan.tracks[name].power_kw
    return cars_kw, others_kw


def _pooled(request: OfferRequest, plan: Plan, slot_hours: Array) -> BatteryModel:
    """All batteries as the paper's one. They rest between blocks."""
    problem = request.problem
    first = int(request.in_block.argmax())
    low_soc, high_soc = request.rules.offer.soc_window or (0.0, 1.0)
    rise_kwh, fall_kwh = np.zeros((2, len(slot_hours)))
    window_kwh = start_kwh = taken_kwh = given_kwh = 0.0
    for name in _counted(request):
        if (battery := problem.assets[name].storage) is None:
            continue
        bounds, levels = problem.bounds[name], plan.tracks[name].level
        floor_soc = max(low_soc, battery.floor_soc)
        own_kwh = max(min(high_soc, battery.ceiling_soc) - floor_soc, 0.0) * battery.capacity_kwh
        soc = problem.level(name) if first == 0 or levels is None else float(levels[first - 1])
        window_kwh += own_kwh
        # From outside the window, it moves as far as it could from the nearer edge.
        start_kwh += min(max((soc - floor_soc) * battery.capacity_kwh, 0.0), own_kwh)
        rise_kwh += np.minimum(slot_hours @ bounds.high_kw * battery.charge_efficiency, own_kwh)
        fall_kwh += np.minimum(slot_hours @ -bounds.low_kw / battery.discharge_efficiency, own_kwh)
        taken_kwh += own_kwh / battery.charge_efficiency
        given_kwh += own_kwh * battery.discharge_efficiency
    efficiencies = (window_kwh / taken_kwh, given_kwh / window_kwh) if window_kwh else (1.0, 1.0)
    return BatteryModel(window_kwh, start_kwh, rise_kwh, fall_kwh, *efficiencies)
