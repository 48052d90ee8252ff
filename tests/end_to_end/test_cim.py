"""The TSO's documents through the real daemon, on a virtual clock."""

import asyncio

from pytest import approx

from controller.runtime.mqtt.connection import client_for
from simulators.demo.rig import rig
from tests.controller.wire.cim.tso import CIM, activation, series, statuses, texts, valid
from tests.kit import T0, battery, site

HOME = site({"b": battery(end_soc=0.5)}, load_kw=1, mfrr={"ramp_s": 600, "cim": CIM}, control={"period_s": 10})


async def tell(home, payload):
    async with client_for(home.site.broker()) as client:
        await client.subscribe("gridkeel/test/cim/out", 1)
        await client.publish("gridkeel/test/cim/in", payload, 1)
        acknowledgement, response = [valid((await anext(client.messages)).payload) for _ in range(2)]
    assert texts(acknowledgement, "Reason/code") == ["A01"]
    return statuses(response)


async def grid_kw(home, minutes):
    await home.clock.sleep(T0 + 60 * minutes - home.clock.now())
    home.world.advance(home.clock.now())
    return home.world.grid_kw


async def test_order_is_answered_ramped_deactivated_early_and_reported(tmp_path):
    others = series(id="sideways", flow="A03"), series(id="theirs", resource="OTHER")
    async with asyncio.timeout(90), rig(HOME, T0, 1e6, tmp_path) as home, home.daemon():
        assert await tell(home, activation(series(0, id="ACTIVATION_HEARTBEAT"), order="beat")) == ["A07"]
        assert await tell(home, activation(series(0.002, 6, 21), *others)) == ["A07", "A11", "A11"]
        assert await grid_kw(home, 6) == approx(0, abs=0.1)
        await grid_kw(home, 8)
        assert await tell(home, activation(series(0.002, 6, 11), revision=2)) == ["A07"]
        # The rise goes on to 1.6 kW at minute 9, and the fall takes four minutes from there.
        assert [await grid_kw(home, minutes) for minutes in (9, 11, 13.5)] == approx([-0.6, 0.2, 1], abs=0.1)
        assert await home.player.until(lambda: home.player.deliveries)
    (delivery,) = home.player.deliveries.values()
    assert (delivery.id, delivery.passed) == ("cim/order/bid", True)
    assert delivery.ordered_kwh == approx(1.6 * 12 / 2 / 60, rel=0.01)
