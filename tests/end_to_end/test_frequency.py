"""Frequency products through the real daemon, over real sockets, on a virtual clock."""

import asyncio
import json

from pytest import approx

from controller.domain.clock import to_text
from controller.runtime.mqtt.connection import client_for
from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import ask, rows, until
from tests.kit import T0, battery, message, site

HOME = site({"b": battery(end_soc=0.5, wear_per_kwh=0.01)}, load_kw=1)


def award(product, power_kw):
    fields = message("up", power_kw, 0, 1800, id=product, product=product)
    return {key: value for key, value in fields.items() if key != "direction"}


async def test_award_moves_the_meter_with_the_frequency_survives_a_restart_and_is_logged(tmp_path):
    async def up_kw(hz):
        home.world.meter.follow_frequency(lambda at_s: hz)
        await until(home, home.clock.now() - T0 + 3)
        return 1 - home.world.grid_kw

    async with asyncio.timeout(90), rig(HOME, T0, 1e6, tmp_path) as home:
        async with home.daemon():
            assert (await ask(home, award("fcr-n", 2), "award"))["status"] == "accepted"
            assert [await up_kw(hz) for hz in (50.0, 49.95, 50.1)] == approx([0, 1, -2], abs=0.02)
        stopped_s = home.clock.now()
        assert await up_kw(49.9) == approx(0, abs=0.02)
        async with home.daemon():
            assert await up_kw(49.9) == approx(2, abs=0.02)
            assert (await ask(home, award("afrr", 1), "award"))["status"] == "accepted"
            async with client_for(home.site.broker()) as client:
                await client.subscribe("gridkeel/test/setpoint/afrr/response", 1)
                # The second is refused, and that answer shows that the first has been taken.
                for payload in (json.dumps({"time": to_text(home.clock.now()), "power_kw": -0.7}), "{}"):
                    await client.publish("gridkeel/test/setpoint/afrr", payload, 1)
                await anext(client.messages)
            assert [await up_kw(hz) for hz in (50.0, 49.9)] == approx([-0.7, 2 - 0.7], abs=0.02)

    seconds = rows(tmp_path, "SELECT second, frequency_hz, power_kw, score FROM seconds ORDER BY second")
    before = [row for row in seconds if row[0] <= stopped_s]
    assert len(before) == before[-1][0] - before[0][0] + 1 >= 8
    assert before[-1][1:] == approx((50.1, 2, 1), abs=0.02)
    assert seconds[-1][1:] == approx((49.9, -1.3, 1), abs=0.02)
