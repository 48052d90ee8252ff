"""The dashboard in Chromium, on a daemon with simulated devices."""

import asyncio
import json
import re
from datetime import timedelta

import aiohttp
from playwright.async_api import async_playwright, expect
from pytest import approx

from controller.runtime.mqtt.connection import client_for
from simulators.demo.rig import rig
from tests.kit import METER, NOON, T0, battery, charger, message, program, site, tank

HOME = site(
    {"b": battery(end_soc=0.5, wear_per_kwh=0.01), "t": tank(), "car": charger("20:00", "07:00", 10)},
    limits={"timezone": "Europe/Helsinki"},
    load_kw=1,
    control={"period_s": 5},
    web={},
)
QUIET = "--disable-gpu --disable-quic --disable-background-networking --disable-component-update --disable-sync"
MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=60_000)


async def test_an_owner_watches_a_delivery_and_changes_a_departure(tmp_path):
    chromium, faults = program("chromium"), []
    async with asyncio.timeout(240), rig(HOME, T0, 1e6, tmp_path) as home, async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET.split())
        page = await browser.new_page(viewport={"width": 390, "height": 800}, timezone_id="America/New_York")
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("console", lambda said: said.type == "error" and "422" not in said.text and faults.append(said.text))
        async with home.daemon() as daemon:
            await page.goto(daemon.web.url)
            await watch_a_delivery(page, home)
            await change_a_departure(page, daemon)
            await boost_and_pause(page, daemon)
            await page.get_by_role("link", name="Plan").click()
            await expect(page.locator("[data-chart=power] .bars").first).to_be_attached()
            assert await page.evaluate("document.documentElement.scrollWidth") == 390
            assert faults == []
        await expect(page.locator("#lost")).to_contain_text("No contact with Gridkeel")
        await browser.close()


async def watch_a_delivery(page, home):
    await page.get_by_role("link", name="Reserves", exact=True).click()
    async with client_for(home.site.broker()) as client:
        await client.subscribe("gridkeel/test/order/response", 1)
        order = message("up", 3, 60, 660, id=MARKUP, ramp_s=60, price_per_mwh=400)
        await client.publish("gridkeel/test/order", json.dumps(order), 1)
        await anext(client.messages)
    await expect(page.get_by_role("region", name="Orders and awards")).to_contain_text("14:01–14:11")

    await home.clock.sleep(T0 + 300 - home.clock.now())
    live = page.get_by_role("region", name="Running now")
    await expect(live.locator("dt:text-is('Ordered') + dd")).to_have_text("3.00kW")
    await expect(live.locator("dt:text-is('Delivering') + dd")).to_have_text(re.compile(r"^(2\.[7-9]|3\.[0-2])\dkW$"))
    await expect(live.locator(".scatterlayer .js-fill")).to_be_attached()

    await home.clock.sleep(420)
    row = page.get_by_role("region", name="Activations").locator("tbody tr")
    await expect(row).to_contain_text("Delivered")
    name, _, _, ordered, metered, income, _ = await row.locator("td").all_text_contents()
    # 3 kW for 10 minutes is 0.5 kWh, and at 400 a MWh that is 0.20.
    assert (name, ordered, float(metered), income) == (MARKUP, "0.50", approx(0.5, abs=0.03), "0.20")
    await expect(live).to_have_count(0)


async def change_a_departure(page, daemon):
    await page.get_by_role("link", name="Now").click()
    await page.get_by_role("button", name="Set departure").press("Enter")
    await expect(page.get_by_label("Leaves at")).to_have_value("2026-03-04T07:00")
    await page.get_by_label("Leaves at").fill("2026-06-04T05:30")
    await page.get_by_role("button", name="Save").click()
    await expect(page.locator("#visit .refusal")).to_contain_text("more than 31 days away")
    await page.get_by_label("Leaves at").fill("2026-03-04T05:30")
    await page.get_by_label("Amount").fill("22")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("article", name="car")).to_contain_text("Leaves Wed 05:30 with 22 kWh")
    request = daemon.engine.tracker.last_known["car"].car.one_off.request
    # The site's 05:30 is 03:30 UTC, whatever the browser's zone.
    assert (request.leave_s, request.energy_kwh) == ((NOON + timedelta(hours=15.5)).timestamp(), 22)


async def boost_and_pause(page, daemon):
    await page.get_by_role("button", name="Boost").click()
    await expect(page.get_by_role("button", name="Stop boost")).to_be_visible()
    await page.get_by_role("button", name="Pause…").click()
    await page.get_by_role("button", name="Pause", exact=True).click()
    await expect(page.get_by_role("button", name="Resume")).to_be_visible()
    assert daemon.owner.boosts["t"] == daemon.owner.paused_until_s == approx(daemon.clock.now() + 3600, abs=10)


async def test_a_members_statement_stands_before_the_month_is_over(tmp_path):
    meters = {f"{name}-meter": {**METER, "role": "member", "member": name} for name in "ab"}
    members = {"a": {"load_kw": 2, "name": MARKUP}, "b": {"load_kw": 4}}
    street = site({**meters, "store": battery()}, members=members, control={"period_s": 10}, web={})
    async with asyncio.timeout(120), rig(street, T0, 1e6, tmp_path) as home, home.daemon() as daemon:
        await home.clock.sleep(930)
        async with aiohttp.ClientSession(daemon.web.url, raise_for_status=True) as client:
            month = await (await client.get("/api/community")).json()
            assert (await (await client.get("/healthz")).json())["healthy"]
    # A quarter-hour of 2 kW and of 4 kW, at 0.20.
    bills = {bill["name"]: bill["energy_bill"] for bill in month["members"].values()}
    assert (month["settled"], bills) == (False, {MARKUP: approx(0.1, abs=0.011), "b": approx(0.2, abs=0.011)})
