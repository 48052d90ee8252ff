"""A point that is sold is delivered, by the simulated meter."""

from dataclasses import replace
from functools import partial

import pytest
from pytest import approx

from controller.domain.commitments import Direction
from controller.engine import curve_sale
from controller.engine.curve_sale import SaleRefusedError
from controller.engine.engine import Engine
from controller.markets.local.curve import make_curve
from simulators.closed_loop import ClosedLoop, Planning
from tests.kit import T0, award, battery, charger, hourly, order, pv, site, tank

SLOTS = 12
WINDOW_S = T0 + 5400, T0 + 7200
CELL = battery(capacity_kwh=4, end_soc=0.5, initial={"soc": 0.1}, charge_efficiency=0.95, discharge_efficiency=0.95)
HOMES = {
    "battery": {"b": CELL, "pv": pv(hourly([0.5, 2, 1], 0))},
    "steps": {"c": charger("12:00", "15:00", 9), "t": tank(litres=200, draw_kw=1, modulating=False)},
}


class ShortDay(Engine):
    def problem(self, now_s, slots=SLOTS, states=None, *, is_hypothetical=False):
        return super().problem(now_s, SLOTS, states, is_hypothetical=is_hypothetical)


def running(devices):
    home = site(devices, sell=0.05, load_kw=1, mfrr={"gate_minutes": 0}, control={"period_s": 10})
    return ClosedLoop(home, T0, ShortDay(home), Planning(slots=SLOTS))


def ask(loop, tolerance_kwh=2.0):
    enquiry = curve_sale.enquire(loop.engine, loop.now_s, WINDOW_S, tolerance_kwh, 60)
    return enquiry, make_curve(enquiry.request)


def sell(loop, enquiry, curve, point, now_s):
    return curve_sale.sell(loop.engine, now_s, "x", enquiry, curve, point, point.price)


@pytest.mark.parametrize("name", HOMES)
def test_every_point_is_delivered(name):
    enquiry, curve = ask(running(HOMES[name]))
    assert {point.direction for point in curve.points} == set(Direction)
    for point in curve.points:
        loop = running(HOMES[name])
        sale = loop.sell(partial(sell, loop, enquiry, curve, point))
        loop.run_until(sale.orders[-1].request.end_s + 20)
        inside = [d for d in loop.deliveries if WINDOW_S[0] <= d.order.request.start_s < WINDOW_S[1]]
        assert {d.order.request.direction for d in inside} == {point.direction}
        assert sum(d.delivered_kwh for d in inside) == approx(point.energy_kwh, rel=0.04)
        assert [d.passed for d in loop.deliveries] == [True] * len(sale.orders)
        agreed_kw = [loop.engine.baseline.at(slot.start_s) for slot in sale.baseline]
        assert agreed_kw == approx(curve.baseline_kw[1 : len(agreed_kw) + 1].tolist(), abs=1e-3)


def test_curve_leaves_earlier_promises_alone():
    loop = running({"b": battery(end_soc=0.5)})
    loop.send(order("up", 2, 5400, 6300))
    loop.send(award("down", 1, 6300, 7200))
    _, curve = ask(loop, 10)
    assert curve.side(Direction.DOWN) == []
    assert curve.side(Direction.UP)[-1].energy_kwh > 0.5
    assert [point.moved_kw[6] for point in curve.points] == approx([0] * len(curve.points), abs=1e-6)


def test_stale_curve_is_not_sold():
    loop = running({"b": battery(end_soc=0.5)})
    enquiry, curve = ask(loop)
    with pytest.raises(SaleRefusedError, match="expired"):
        curve_sale.sell(loop.engine, T0 + 61, "x", enquiry, curve, curve.points[0], 0.1)
    loop.send(order("up", 5, 0, 3600))
    with pytest.raises(SaleRefusedError, match="changed"):
        curve_sale.sell(loop.engine, T0, "x", enquiry, curve, curve.points[0], 0.1)


def test_point_is_chosen_by_energy_or_by_price():
    _, curve = ask(running({"pv": pv(3)}))  # 1 kWh of export at 0.05, then 0.5 kWh of own use at 0.2

    def chosen(energy_kwh, price):
        point, paid = curve_sale.choose(curve, Direction.DOWN, energy_kwh, price)
        return round(point.energy_kwh, 4), paid

    assert chosen(None, 0.1) == (1.0, 0.1)
    assert chosen(1.5, None) == (1.5, 0.2)
    for energy_kwh, price in ((1.2, None), (1.5, 0.1), (None, 0.01)):
        with pytest.raises(SaleRefusedError):
            chosen(energy_kwh, price)
    with pytest.raises(SaleRefusedError, match="nothing"):
        curve_sale.choose(replace(curve, points=[]), Direction.DOWN, 1.0, None)
