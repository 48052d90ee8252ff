"""Income and penalties, against sums done by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.domain.commitments import Commitment, Direction, Order, ReserveRequest
from controller.domain.offers import OfferSlot, ProductOffer
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.delivery import measure_delivery
from controller.markets.reserves.ledger import ledger
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.revisions import as_granted

UP, DOWN = Direction
CONTRACT = Contract("UTC", "EUR", "schedule", 0.1, (), 25.0, 2.0, {})
BASELINE = {s: BaselineSlot(s, 0.0, {}) for s in range(0, 3600, 900)}


def said(kind, kw, start_s, end_s, *, granted=None, at_s=-1000, revision=1, direction=UP, ramp_s=0, price=None, id="a"):
    granted = kw if granted is None else granted
    status = "accepted" if granted == kw else "partial" if granted else "rejected"
    return Commitment(
        ReserveRequest(kind, id, revision, direction, kw, start_s, end_s, ramp_s, price), at_s, status, granted
    )


def metered(power_at, step_s=10):
    powers = ((s, power_at(s + step_s / 2)) for s in range(0, 3600, step_s))
    return [Interval(s, s + step_s, kw, {}, {}) for s, kw in powers if kw is not None]


def books(commitments, power_at=lambda _: 0.0, offers=(), **more):
    orders = as_granted(commitments, "order")
    deliveries = [d for o in orders if (d := measure_delivery(o, orders, BASELINE, metered(power_at), 0.1))]
    return ledger(np.arange(0.0, 3601, 900), commitments, deliveries, {o.start_s: o for o in offers}, CONTRACT, **more)


AWARD = said("award", 4, 0, 3600, price=100)  # 0.1 a kW and hour, so 0.1 a quarter


def test_capacity_is_paid_on_what_was_granted_through_the_revisions():
    first = said("award", 8, 0, 3600, granted=4, price=100)
    halved, refused = said("award", 2, 0, 3600, at_s=1350, revision=2), said("award", 9, 0, 3600, granted=0, at_s=2000)
    cancelled = said("award", 0, 0, 0, at_s=2700, revision=4)
    result = books([cancelled, refused, halved, first])
    assert result[UP].awarded_kw == approx([4, 3, 2, 0])
    assert result.capacity_income == approx([0.1, 0.075, 0.05, 0])
    assert not result[DOWN].awarded_kw.any()


@pytest.mark.parametrize(("meter_kw", "paid_kwh"), [(4, 1), (6, 1), (2, 0.5), (-1, 0)])
def test_energy_is_paid_between_nothing_and_the_order(meter_kw, paid_kwh):
    result = books([said("order", 4, 900, 1800, direction=DOWN, price=-50)], lambda _: meter_kw)
    assert result[DOWN].delivered_kwh == approx([0, meter_kw / 4, 0, 0])
    assert result.energy_income == approx([0, -0.05 * paid_kwh, 0, 0])
    assert not result.penalties.any()


def test_a_missing_price_is_estimated_from_the_offer_or_left_unpriced():
    offers = [OfferSlot(0, 0, ProductOffer(4, 0.2, 0.3), ProductOffer())]
    up = books([said("award", 4, 0, 1800), said("order", 4, 0, 1800)], lambda _: -4, offers)[UP]
    for money, amount in ((up.capacity, 0.2), (up.energy, 0.3)):
        assert money.amount == approx([amount, 0, 0, 0])
        assert money.is_estimate.tolist() == [True, False, False, False]
        assert money.is_unpriced.tolist() == [False, True, False, False]


@pytest.mark.parametrize(
    ("order", "meter_kw", "missed_kw", "passed"),
    [
        (said("order", 4, 900, 1800), 3.7, 0, True),
        (said("order", 4, 900, 1800), 3, 1, False),
        (said("order", 4, 900, 1800), -2, 4, False),
        (said("order", 4, 900, 1800, granted=1), 1, 3, False),
        (said("order", 4, 900, 1800, granted=3.9), 3.9, 0, True),
        (said("order", 10, 900, 1800, granted=0), 0, 4, False),
        (said("order", 10, 900, 1800), 5, 0, False),
    ],
)
def test_a_failed_call_is_fined_up_to_the_award(order, meter_kw, missed_kw, passed):
    result = books([AWARD, order], lambda _: -meter_kw)
    assert result.penalties == approx([0, 25 * 0.1 * missed_kw / 4, 0, 0])
    assert result[UP].is_ordered.tolist() == [False, True, False, False]
    assert result[UP].passed[1] == passed


def test_late_calls_and_conflicting_repeats_are_no_calls():
    late = said("order", 4, 0, 900, granted=0, at_s=900, ramp_s=600, id="late")
    repeat = said("order", 4, 1800, 2700, granted=0, at_s=1000)
    result = books([AWARD, late, said("order", 1, 1800, 2700), repeat], lambda _: -1)
    assert result[UP].requested_kwh == approx([0, 0, 0.25, 0])
    assert result[UP].passed[2] and not result.penalties.any()


def test_the_whole_award_delivered_on_a_larger_call_is_not_fined_on_its_ramps():
    order = said("order", 12, 900, 1800, granted=4, ramp_s=600)
    result = books([AWARD, order], lambda s: -4 * order.request.share_at(s))
    assert result[UP].delivered_kwh == approx([1 / 12, 10 / 12, 1 / 12, 0])
    assert not result.penalties.any()


def test_a_kilowatt_is_never_fined_twice():
    offers = [OfferSlot(s, 0, ProductOffer(1), ProductOffer()) for s in (0, 900)]
    result = books([AWARD, said("order", 2, 900, 1800, granted=0)], offers=offers)
    assert result.penalties == approx([2 * 0.1 * 3 / 4, (25 * 2 + 2 * 1) * 0.1 / 4, 0, 0])


def test_a_gap_earns_nothing_and_counts_once_under_two_orders():
    orders = [said("order", 2, 0, 900, price=1000, id=name) for name in "ab"]
    result = books(orders, lambda s: None if 300 < s < 600 else -4)
    assert (result[UP].gap_s[0], result.energy_income[0]) == approx((300, 2 / 3))


def test_nothing_is_earned_or_fined_ahead_of_time():
    result = books([AWARD, said("order", 4, 2700, 3600, granted=0)], until_s=1350)
    assert result.capacity_income == approx([0.1, 0.05, 0, 0])
    assert result[UP].awarded_kw == approx([4] * 4)
    assert not result.penalties.any()


STANDARD = said("order", 4, 900, 1800, ramp_s=600, at_s=450)


def on_the_ramp(at_s):
    return -4 * STANDARD.request.share_at(at_s)


@pytest.mark.parametrize(
    ("at_s", "power_at", "expected_s"),
    [
        (450, on_the_ramp, 150 + 540),
        (0, on_the_ramp, 150 + 540),
        (550, on_the_ramp, 50 + 540),
        (450, lambda s: on_the_ramp(s - 100), 150 + 640),
        (450, lambda s: -4 if 700 < s < 720 else on_the_ramp(s), 150 + 540),
        (450, lambda s: 0 if 1170 < s < 1180 else on_the_ramp(s), 150 + 540),
        (450, lambda s: -4 if 1490 < s < 1500 else 0, None),
        (450, lambda s: 0.8 * on_the_ramp(s), None),
        (450, lambda s: None if 1100 < s < 1250 else on_the_ramp(s), None),
    ],
)
def test_time_to_full_activation(at_s, power_at, expected_s):
    order = Order((replace(STANDARD, received_s=at_s),))
    assert measure_delivery(order, [order], BASELINE, metered(power_at), 0.1).full_after_s == expected_s


def test_metered_devices_are_judged_instead_of_the_grid():
    order = Order((said("order", 4, 0, 900),))
    intervals = [Interval(0, 600, 9, {"a": -3, "b": -1, "c": 7}, {}), Interval(600, 900, 9, {"a": -4}, {})]
    delivery = measure_delivery(order, [order], BASELINE, intervals, 0.1, ("a", "b"))
    assert (delivery.delivered_kwh, delivery.gap_s) == approx((2 / 3, 300))
    assert delivery.device_kwh == approx({"a": 1 / 2, "b": 1 / 6})
