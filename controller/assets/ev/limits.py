"""The power that a charger may be given right now: within what its car takes, and enough for its departure."""

from dataclasses import replace

from controller.assets.ev.demands import REMAINDER_KWH, may_top_up
from controller.assets.ev.power import ONE_PHASE_MAX_A, PowerModel, PowerRange
from controller.assets.ev.rate import KW_PER_A
from controller.assets.ev.state import ChargerState
from controller.assets.operation import Envelope, Span, clamp
from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.site.charger import ChargerSpec

DEPARTURE_MARGIN_S = 30.0
_NOTHING_KW = 1e-3
_SLOW_CAR_A = 10.0  # the lowest limit that is common in cars
_LONGEST_TEST_S = 90.0  # in case the full current never lasts for a whole window


def envelope_of(spec: ChargerSpec, power: PowerModel, state: ChargerState, span: Span, planned_kw: float) -> Envelope:
    """The plan chooses between one phase and three. Orders and limits move the car only within that choice."""
    if state.session is None:
        return Envelope((0.0, 0.0), (0.0, 0.0))
    car, left_kwh = state.car, state.remaining_kwh
    own, phases = power.full(car), car.switch.phases
    # A car that is to charge anyway first shows its phases by doing so, and no test takes it off one phase.
    may_test = planned_kw <= _NOTHING_KW or (car.estimate.rate is not None and planned_kw >= own.min_kw - _NOTHING_KW)
    is_test_due = may_test and _is_test_due(spec, power, state)
    if power.can_switch:
        if not power.is_switch_locked(state, span.start_s) or car.switch.has_failed:
            phases = power.position_for(car, own.max_kw if is_test_due else planned_kw)
        own = power.in_position(car, phases)
    safe, shares = (0.0, own.max_kw), power.phase_shares(own.phases)

    def within(low_kw: float, high_kw: float, unplanned_kw: float = 0.0) -> Envelope:
        return Envelope(safe, (low_kw, high_kw), own.min_kw, unplanned_kw, shares)

    if left_kwh <= 0:
        # Go on as planned, but never count on a car that may be full.
        if may_top_up(spec, state):  # also once it has stopped: it may have paused, or been swapped unseen
            return within(0.0, clamp(planned_kw, own.min_kw, own.max_kw), own.min_kw)
        return within(0.0, own.min_kw if planned_kw > 0 and left_kwh > -own.min_slot_kwh else 0.0)
    if car.refuses_current:  # current stays on offer, so that the car can wake
        return within(own.min_kw, own.min_kw)
    due_kw = _due_kw(left_kwh, state.session.leave_s - DEPARTURE_MARGIN_S, power.full(car), span)
    min_kw = clamp(due_kw, own.min_kw, own.max_kw) if due_kw > 0 else 0.0
    max_kw = clamp(left_kwh / span.hours, own.min_kw, own.max_kw)
    is_switching = power.can_switch and (phases != car.switch.phases or car.switch.is_starting(span.start_s))
    if is_switching and not car.is_counted_out:
        min_kw, max_kw = min(min_kw, own.min_kw), own.min_kw
    return within(min_kw, max_kw, own.max_kw if is_test_due else own.min_kw if left_kwh <= REMAINDER_KWH else 0.0)


def _due_kw(left_kwh: float, ready_s: float, full: PowerRange, span: Span) -> float:
    """The least power that still has the car ready in time.

    In its last quarter-hour that is an even power, because a burst at the very end would spoil an order.
    """
    hours_left = max((ready_s - span.start_s) / HOUR_S, span.hours)
    if slot_of(span.start_s) >= slot_of(ready_s):
        return left_kwh / hours_left
    return (left_kwh - full.max_kw * (hours_left - span.hours)) / span.hours


def _is_test_due(spec: ChargerSpec, power: PowerModel, state: ChargerState) -> bool:
    """Whether a car must now show what it takes at the full current.

    Either an offer would count on one that has not charged yet, or a slow car could not wait any longer.
    """
    session, car = state.session, state.car
    if session is None or car.estimate.is_tested or car.is_counted_out or state.remaining_kwh <= REMAINDER_KWH:
        return False
    is_offered_unseen = power.setting.makes_offers and not session.is_estimated and car.estimate.rate is None
    if car.estimate.testing_s or is_offered_unseen:
        return True
    if car.estimate.rate is None:
        slowest_kw, margin_s = min(spec.max_a, ONE_PHASE_MAX_A) * KW_PER_A, SLOT_S
    else:
        slowest_kw, margin_s = min(spec.max_a, _SLOW_CAR_A) * car.estimate.rate.phases * KW_PER_A, 0
    past_kw = (rate.phases * (rate.max_a or spec.max_a) * KW_PER_A for rate in car.past_rates)
    slowest_kw = min(slowest_kw, min(past_kw, default=slowest_kw))
    return (
        state.at_s + HOUR_S * state.remaining_kwh / max(slowest_kw, car.estimate.top_kw) + margin_s >= session.leave_s
    )


def with_test_time(spec: ChargerSpec, power: PowerModel, state: ChargerState, passed_s: float) -> ChargerState:
    """Counts the time for which a car under test has been charging, and ends a test that shows nothing."""
    estimate = state.car.estimate
    if estimate.window is None or state.car.switch.phases != 3 or not _is_test_due(spec, power, state):
        return state
    testing_s = estimate.testing_s + clamp(passed_s, 0.0, _LONGEST_TEST_S / 3)
    estimate = replace(estimate, testing_s=testing_s, is_tested=testing_s >= _LONGEST_TEST_S)
    return state._replace(car=replace(state.car, estimate=estimate))
