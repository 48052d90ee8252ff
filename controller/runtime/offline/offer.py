"""One day's offer from the site file's states, for callers that can wait for the solver."""

import time
from dataclasses import replace
from datetime import date, timedelta
from datetime import time as clock_time

import numpy as np

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.domain.offers import OfferSlot
from controller.domain.plan import PlanError
from controller.engine.capacity_bids import CapacityBidder
from controller.markets.offers.call_cost import call_costs
from controller.markets.offers.methods import make_offer
from controller.markets.offers.pricing import estimated_costs
from controller.markets.offers.request import OfferQuantities, OfferRequest
from controller.planning.holding import runs
from controller.planning.solve import with_rates
from controller.reports.messages import offer_document
from controller.runtime.offline.start import engine_for
from controller.site.fields import local_instant
from controller.site.model import Site
from controller.wire.outbound import OfferDocument

_STRETCH_SLOTS = 8  # at the most; a stretch also ends where a direction's bids begin or end


def offer_for(site: Site, day: date) -> tuple[list[OfferSlot], OfferDocument]:
    """The offer's slots, and its document. Raises InputError."""
    start_s, end_s = (local_instant(d, clock_time(0), site.site.timezone) for d in (day, day + timedelta(1)))
    engine, warnings = engine_for(site, start_s)
    began_s = time.perf_counter()
    bidder = CapacityBidder(engine)
    request = bidder.one_day(start_s, end_s, engine.start_from_initial(start_s))
    try:
        quantities = make_offer(request)
        quantities = replace(quantities, call_cost=_call_costs(request, quantities))
        slots, holding_cost = bidder.slots(request, quantities), quantities.holding_cost
    except PlanError as error:
        slots, holding_cost = bidder.awarded_only(request), None
        warnings.append(f"{error}, so nothing is offered; raise control.solve_limit_s")
    document = offer_document(site, slots, [*warnings, *request.warnings])
    measured = {
        "holding_cost": holding_cost and round(holding_cost, 6),
        "seconds": round(time.perf_counter() - began_s, 6),
    }
    return slots, document.model_copy(update=measured)


def _call_costs(request: OfferRequest, quantities: OfferQuantities) -> dict[Direction, Array]:
    """The model prices one slot of each stretch. The others differ from it as their estimates do."""
    problem = with_rates(request.problem)
    baseline_kw, power_kw = quantities.baseline_kw, quantities.power_kw
    costs = {
        direction: estimated_costs(problem, direction, baseline_kw, power_kw[direction]) for direction in Direction
    }
    planned_kw = problem.plan("feasible", quantities.tracks, {}).settlement_kw
    has_bids = [power_kw[direction] > 0 for direction in Direction]
    stretch = runs(np.arange(len(baseline_kw)) // _STRETCH_SLOTS, *(mask.astype(np.intp) for mask in has_bids))
    for slot in np.flatnonzero(np.diff(stretch, prepend=-1)).tolist():
        is_in_block = request.block[slot] >= 0
        called_kw = {direction: float(power_kw[direction][slot]) if is_in_block else 0.0 for direction in Direction}
        for direction, cost in call_costs(problem, planned_kw, slot, called_kw, float(baseline_kw[slot])).items():
            costs[direction][stretch == stretch[slot]] += cost - costs[direction][slot]
    return costs
