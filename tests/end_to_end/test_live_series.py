"""New prices reach a running daemon."""

import asyncio
import json

from pytest import approx

from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import ask, retained, until
from tests.kit import T0, battery, csv_text, site


def home_with(buy, tmp_path):
    return rig(site({"b": battery()}, buy=buy, load_kw=1, control={"period_s": 5}), T0, 1e6, tmp_path)


async def planned_prices(home, *wanted):
    """Waits until the published plan has these prices for its first hours."""
    async with asyncio.timeout(30):
        while True:
            slots = (await retained(home, "plan"))["slots"]
            if [slot["buy_per_kwh"] for slot in slots[: 4 * len(wanted) : 4]] == approx(wanted):
                return
            await home.clock.sleep(5)


async def test_prices_on_mqtt_end_the_fallback_and_survive_a_restart(tmp_path):
    span = {"start": "2026-03-03T12:00:00Z", "end": "2026-03-03T14:00:00Z"}
    message = {"unit": "EUR/MWh", "intervals": [{**span, "value": 40}]}
    async with home_with({"mqtt": True, "add": 0.06, "fallback": 0.5}, tmp_path) as home:
        async with home.daemon():
            assert home.player.status.state == "degraded"
            assert "using the fallback of 0.5" in home.player.status.problems[0]
            assert await ask(home, message, "series/buy") == {"status": "accepted"}
            await planned_prices(home, 0.1, 0.1, 0.5)
            await until(home, 60)
            assert await home.player.until(lambda: home.player.status.state == "ready")

            for name, payload, reason in (("by", message, 'did you mean "buy"'), ("buy", b"{", "series/buy")):
                assert reason in (await ask(home, payload, f"series/{name}"))["reason"]
            assert "unit" in (await ask(home, json.dumps({**message, "unit": "kW"}).encode(), "series/buy"))["reason"]
        async with home.daemon():
            assert home.player.status.state == "ready"
            await planned_prices(home, 0.1, 0.1, 0.5)


async def test_file_replaced_by_tomorrows_keeps_todays_and_a_broken_one_keeps_both(tmp_path):
    (path := tmp_path / "spot.csv").write_text(csv_text([0.1, 0.2]))
    async with home_with({"file": str(path), "fallback": 0.9}, tmp_path) as home:
        async with home.daemon():
            path.write_text(csv_text([0.3, 0.4], T0 + 7200))
            await planned_prices(home, 0.1, 0.2, 0.3, 0.4, 0.9)
            path.write_text("Service unavailable")
            await home.clock.sleep(20)
            assert await home.player.until(lambda: home.player.status.state == "degraded")
            await planned_prices(home, 0.1, 0.2, 0.3, 0.4, 0.9)
            path.write_text(csv_text([0.3, 0.4], T0 + 7200))
        async with home.daemon():
            await planned_prices(home, 0.1, 0.2, 0.3, 0.4, 0.9)


async def test_url_is_retried_until_it_answers_and_its_last_good_copy_outlives_it(web, tmp_path):
    web.is_down = True
    async with home_with({"url": f"http://127.0.0.1:{web.server_port}/spot"}, tmp_path) as home:
        async with home.daemon():
            await until(home, 100)
            assert len(web.paths) == 4  # after 0, 10, 30 and 70 s
            assert any("503" in problem for problem in home.player.status.problems)
            web.is_down = False
            await planned_prices(home, 0.1, 0.3)
        web.is_down = True
        async with home.daemon():
            await planned_prices(home, 0.1, 0.3)
