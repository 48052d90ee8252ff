"""What a late meter keeps the site from promising: whatever it could not prove, or could not respond to in time."""

from controller.control.frequency.products import FrequencyProduct
from controller.domain.clock import SLOT_S
from controller.domain.commitments import ReserveRequest
from controller.domain.products import is_called_by_orders, products_in
from controller.engine.engine import Engine

_POLL_S = 1.0  # a lag is known only to within this
_ORDINARY_LAG_S = 3.0  # of a quick meter and battery, which can prove any order of a minute


def refusal_by_lag(engine: Engine, request: ReserveRequest) -> str | None:
    if request.kind == "order":
        return _why_unprovable(engine, request.end_s - request.start_s, request.ramp_s)
    if is_called_by_orders(request):
        return why_no_mfrr(engine)
    refusals = (why_too_late(engine, product) for product in products_in(request, engine.position.frequency_products))
    return next(filter(None, refusals), None)


def why_no_mfrr(engine: Engine) -> str | None:
    """Why not even a call of a whole quarter-hour could be proved."""
    return _why_unprovable(engine, SLOT_S, engine.position.rules.ramp_s)


def why_too_late(engine: Engine, product: FrequencyProduct) -> str | None:
    """A meter whose power is late is taken to be as late with the frequency."""
    lag_s = engine.loads.lag_s(product.meter) if product.meter else 0.0
    if lag_s <= product.rules.response_s + _POLL_S:
        return None
    return f"{product.meter} is {lag_s:.0f} s late, and {product.family} must respond in {product.rules.response_s:g} s"


def _why_unprovable(engine: Engine, length_s: float, ramp_s: float) -> str | None:
    """The meter shows an order late. What it shows after the order's end, or in the next quarter-hour, is lost."""
    seen_s, back_off_s = engine.meter_lag_s + engine.battery_lag_s, engine.oscillation.smoothing_s
    if seen_s <= _ORDINARY_LAG_S and not back_off_s:
        return None
    # A meter has seldom been caught at its latest, nor a battery at a step as large as an order's.
    lag_s = seen_s + max(seen_s - 2 * _POLL_S, 0.0) + _POLL_S + back_off_s
    tolerance = engine.position.rules.tolerance
    lost_s = lag_s - ramp_s / 2 if lag_s >= ramp_s else lag_s**2 / (2 * ramp_s)
    who = "the meter and the batteries are"
    if engine.oscillation.smoothing_s:
        who = "control has backed off after an oscillation, and is"
    is_late = f"{who} up to {lag_s:.0f} s late"
    if lag_s > tolerance * SLOT_S:
        return f"{is_late}, so no quarter-hour could be proved within the tolerance"
    if lost_s > tolerance * length_s:
        return f"{is_late}, so this order could be proved only if it lasted {lost_s / tolerance:.0f} s or more"
    return None
