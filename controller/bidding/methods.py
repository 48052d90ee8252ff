"""Makes an offer by the method that the site names. It runs in the solver process."""

from controller.bidding.expected import expected_quantities
from controller.bidding.firm import firm_quantities
from controller.bidding.request import OfferRequest, Quantities


def make_offer(request: OfferRequest) -> Quantities:
    """Raises PlanError."""
    return firm_quantities(request) if request.rules.offer.method == "firm" else expected_quantities(request)
