"""The demo's whole day, without its sockets."""

import pytest
from pytest import approx

from controller.domain.commitments import Direction, ReserveRequest
from controller.site.model import load_site
from simulators.bsp.script import load_script
from simulators.closed_loop import ClosedLoop
from simulators.demo.day import EXAMPLES, START


@pytest.mark.parametrize("example", ["home", "community"])
def test_every_order_is_delivered_and_every_kind_of_device_takes_part(example):
    site = load_site(EXAMPLES / f"{example}.toml")
    site = site.model_copy(update={"control": site.control.model_copy(update={"period_s": 10.0})})
    start_s = START.timestamp()
    loop = ClosedLoop(site, start_s)
    for kind, name, r in load_script(EXAMPLES / f"{example}-day.toml").in_order():
        loop.run_until(start_s + r.sent_s)
        span_s = start_s + r.start_s, start_s + r.end_s
        request = ReserveRequest(kind, name, 1, Direction(r.direction), r.power_kw, *span_s, 2 * r.half_ramp_s)
        assert loop.send(request).status == "accepted", name
    loop.run_until(start_s + 86400)

    assert [d.delivered_kwh / d.ordered_kwh for d in loop.deliveries] == approx([1] * 6, abs=0.05)
    moved = {n for d in loop.deliveries for n, kwh in d.device_kwh.items() if kwh > 0.02 * d.ordered_kwh}
    assert {site.devices[n].kind for n in moved} == {spec.kind for spec in site.devices.values()} - {"meter"}
    chargers = [name for name, spec in site.devices.items() if spec.kind == "ev_charger"]
    departures = [departure for name in chargers for departure in loop.world.departures(name)]
    assert len(departures) == len(chargers)
    assert all(departure.received_kwh >= departure.wanted_kwh - 0.01 for departure in departures)
