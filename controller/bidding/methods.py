"""Makes an offer by the method that the site names. It runs in the solver process."""

from dataclasses import replace

from controller.bidding.expected import expected_quantities
from controller.bidding.firm import firm_quantities
from controller.bidding.request import OfferRequest, Quantities
from controller.planning.solve import with_rates


def make_offer(request: OfferRequest) -> Quantities:
    """Raises PlanError."""
    request = replace(request, problem=with_rates(request.problem))
    return firm_quantities(request) if request.rules.offer.method == "firm" else expected_quantities(request)
