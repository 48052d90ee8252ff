"""One day's offer from the site file's states, for callers that can wait for the solver."""

import time
from datetime import date, timedelta
from datetime import time as clock_time

from controller.bidding.bidder import Bidder
from controller.bidding.methods import make_offer
from controller.messaging.outbound import OfferDocument
from controller.messaging.views import offer_document
from controller.oneoff import dispatch_for
from controller.planning.plan import PlanError
from controller.reserves.offers import OfferSlot
from controller.site.fields import local_instant
from controller.site.model import Site


def offer_for(site: Site, day: date) -> tuple[list[OfferSlot], OfferDocument]:
    """Raises InputError."""
    start_s, end_s = (local_instant(d, clock_time(0), site.site.timezone) for d in (day, day + timedelta(1)))
    dispatch, warnings = dispatch_for(site, start_s)
    began_s, bidder, holding_cost = time.perf_counter(), Bidder(dispatch), None
    request = bidder.one_day(start_s, end_s, dispatch.start_from_initial(start_s))
    try:
        quantities = make_offer(request)
        slots, holding_cost = bidder.slots(request, quantities), quantities.holding_cost
    except PlanError as error:
        slots = bidder.awarded_only(request)
        warnings.append(f"{error}, so nothing is offered; raise control.solve_limit_s")
    document = offer_document(site, slots, [*warnings, *request.warnings])
    measured = {
        "holding_cost": holding_cost and round(holding_cost, 6),
        "seconds": round(time.perf_counter() - began_s, 6),
    }
    return slots, document.model_copy(update=measured)
