"""Makes capacity offers by the method that the site names, and energy bids. It runs in the solver process."""

from dataclasses import replace

from controller.markets.offers.bid_request import EnergyBidAnswer, EnergyBidRequest
from controller.markets.offers.call_cost import call_costs
from controller.markets.offers.capacity_price import priced, priced_offer
from controller.markets.offers.expected import expected_quantities
from controller.markets.offers.firm import firm_quantities
from controller.markets.offers.request import OfferQuantities, OfferRequest
from controller.planning.solve import with_rates


def make_offer(request: OfferRequest) -> OfferQuantities:
    """Raises PlanError."""
    request = replace(request, problem=with_rates(request.problem))
    if request.rules.offer.method == "expected":
        return priced(request, expected_quantities(request))
    return priced_offer(request, firm_quantities)


def make_bids(request: EnergyBidRequest) -> EnergyBidAnswer:
    answer = request.volumes()
    costs = call_costs(request.problem, request.planned_kw, request.slot, answer.power_kw, request.baseline_kw)
    return replace(answer, cost=costs)
