"""What Home Assistant, Prometheus and a validator see of a running daemon."""

import asyncio
import json
import re
from contextlib import asynccontextmanager
from dataclasses import replace

from aiomqtt import Topic
from jinja2 import StrictUndefined
from jinja2.sandbox import ImmutableSandboxedEnvironment
from jsonschema import Draft202012Validator
from prometheus_client.parser import text_string_to_metric_families
from pytest import approx

from controller.reports.schemas import SUBJECTS, schema_of
from controller.runtime.mqtt.connection import client_for
from controller.wire.home_assistant import entities
from simulators.demo.rig import rig
from tests.end_to_end.test_daemon import until
from tests.kit import T0, battery, charger, message, site, tank

STEM = "gridkeel/test/"
DEVICES = {"b": battery(end_soc=0.5, wear_per_kwh=0.01), "vesi.ä": tank(initial={"temperature_c": 45})}
HOME = site(DEVICES, load_kw=1, control={"period_s": 5}, home_assistant={})
TEMPLATES = ImmutableSandboxedEnvironment(undefined=StrictUndefined)


def render(template, document):
    return TEMPLATES.from_string(template).render(value_json=document)


class Listener:
    """Stands in for Home Assistant: it knows only what discovery tells it."""

    def __init__(self, client):
        self.client, self.heard, self.latest = client, [], {}

    async def listen(self):
        async for got in self.client.messages:
            is_json = got.payload and got.topic.value != "homeassistant/status"
            self.heard.append((got.topic.value, json.loads(got.payload) if is_json else None))
            self.latest.update(self.heard[-1:])

    @property
    def configs(self):
        return {c["name"]: c for topic, c in self.latest.items() if topic.endswith("/config") and c}

    def state(self, name):
        config = self.configs[name]
        if any(
            render(a["value_template"], self.latest[a["topic"]]) != "online" for a in config.get("availability", [])
        ):
            return "unavailable"
        return render(config["value_template"], self.latest[config["state_topic"]])

    async def sees(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await asyncio.sleep(0.01)

    async def ask(self, topic, payload, answers=None):
        answers = STEM + (answers or f"{topic}/response")
        self.latest.pop(answers, None)
        await self.client.publish(STEM + topic, payload if isinstance(payload, str) else json.dumps(payload), 1)
        await self.sees(lambda: answers in self.latest)
        return self.latest[answers]

    async def press(self, name, key):
        config = self.configs[name]
        return await self.ask(config["command_topic"].removeprefix(STEM), config[key])

    def offered_kw(self):
        return sum(slot["up_kw"] + slot["down_kw"] for slot in self.latest[STEM + "offer"]["slots"])


@asynccontextmanager
async def listening(tmp_path):
    async with asyncio.timeout(90), rig(HOME, T0, 1e6, tmp_path) as home, client_for(home.site.broker()) as client:
        await client.subscribe([("gridkeel/#", 1), ("homeassistant/#", 1)])
        task = asyncio.create_task((listener := Listener(client)).listen())
        try:
            yield home, listener
        finally:
            task.cancel()


def closed(schema):
    """So that a field that the schema does not know of fails too."""
    if isinstance(schema, dict) and "properties" in schema:
        schema = {"additionalProperties": False, **schema}
    return {key: closed(value) for key, value in schema.items()} if isinstance(schema, dict) else schema


async def test_home_assistant_boosts_and_pauses_across_a_restart(tmp_path):
    async with listening(tmp_path) as (home, ha):
        async with home.daemon():
            await until(home, 10)
            await ha.sees(lambda: STEM + "offer" in ha.latest and STEM + "telemetry" in ha.latest)
            assert ha.offered_kw() > 0
            shown = [ha.state(name) for name in ("Status", "Problems", "Pause reserves", "b connection")]
            assert shown == ["ready", "0", "OFF", "ON"]
            values = [float(ha.state(name)) for name in ("Grid power", "b state of charge", "vesi.ä temperature")]
            assert values == approx([1, 50, 45], abs=0.1)
            assert await ha.press("vesi.ä boost", "payload_press") == {"status": "accepted"}
            assert await ha.press("Pause reserves", "payload_on") == {"status": "accepted"}
            await until(home, 30)
            await ha.sees(lambda: ha.offered_kw() == 0 and len(ha.latest[STEM + "status"].get("notices", [])) == 2)
            assert "boosted" in ha.latest[STEM + "plan"]["slots"][0]["devices"]["vesi.ä"]["reason"]
            window = {"start": "2026-03-03T14:00:00Z", "end": "2026-03-03T15:00:00Z"}
            assert "paused" in (await ha.ask("bid/request", {"id": "x", **window}, "bid/response"))["reason"]
            assert "paused" in (await ha.ask("bid/accept", {"id": "x", "direction": "up", "energy_kwh": 1}))["reason"]
            assert "JSON object" in (await ha.ask("owner/pause", '"ON"'))["reason"]
            assert "untill" in (await ha.ask("owner/pause", {"paused": True, "untill": 1}))["reason"]
            assert "minutes" in (await ha.ask("owner/boost", {"device": "vesi.ä", "minutes": -1}))["reason"]
            before = len(ha.heard)
            await ha.client.publish("homeassistant/status", "online", 1)
            await ha.sees(lambda: sum(t.endswith("/config") for t, _ in ha.heard[before:]) == len(ha.configs))
        await ha.sees(lambda: ha.state("Status") == "offline")
        assert ha.state("Grid power") == "unavailable"

        fewer = home.site.model_copy(update={"devices": {n: d for n, d in home.site.devices.items() if n != "b"}})
        async with replace(home, site=fewer).daemon() as daemon:
            assert daemon.owner.boosts == {"vesi.ä": approx(T0 + 3610)}
            assert "paused" in (await ha.ask("order", message("down", 1, 60, 120)))["reason"]
            await until(home, 60)
            assert home.world.power_kw("vesi.ä") == approx(3, abs=0.05)
            assert [ha.state("Pause reserves"), ha.state("vesi.ä boosting")] == ["ON", "ON"]
            assert not any(name.startswith("b ") for name in ha.configs)
            await ha.press("vesi.ä end boost", "payload_press")
            await ha.press("Pause reserves", "payload_off")
            await ha.sees(lambda: ha.offered_kw() > 0)
            assert [ha.state("Pause reserves"), ha.state("vesi.ä boosting")] == ["OFF", "OFF"]


async def test_real_messages_fit_their_schemas_and_the_metrics_count_them(tmp_path):
    async with listening(tmp_path) as (home, ha), home.daemon() as daemon:
        await ha.ask("order", message("up", 2, 0, 90))
        await ha.ask("order", {"id": "none", "power_kw": 0})
        await ha.ask("award", message("up", 1, 7200, 8100))
        await ha.ask("ev/none/visit", {"soc": 0.5})
        await ha.ask("setpoint/none", {"time": "2026-03-03T12:00:00Z", "power_kw": 1})
        await ha.ask("bid/accept", {"id": "x", "direction": "up", "energy_kwh": 1})
        window = {"start": "2026-03-03T16:00:00Z", "end": "2026-03-03T16:15:00Z", "tolerance_kwh": 5}
        assert (await ha.ask("bid/request", {"id": "x", **window}, "bid/response"))["status"] == "offered"
        await ha.ask("owner/boost", {"device": "vesi.ä", "minutes": 0})
        await ha.ask("owner/pause", {"paused": False})
        hour = {"start": "2026-03-03T12:00:00Z", "end": "2026-03-03T13:00:00Z"}
        prices = {"unit": "EUR/MWh", "intervals": [{**hour, "value": 200}]}
        assert await ha.ask("series/buy", prices) == {"status": "accepted"}
        await until(home, 100)
        await ha.sees(lambda: STEM + "delivery" in ha.latest)
        text = daemon.metrics.render()[0].decode()
        is_healthy, health = daemon.metrics.health()
    assert (is_healthy, health["state"], health["problems"]) == (True, "ready", [])
    samples = {(s.name, *s.labels.values()): s.value for f in text_string_to_metric_families(text) for s in f.samples}
    assert samples["gridkeel_delivered_kwh_total", "up"] == approx(2 * 90 / 3600, rel=0.1)
    assert samples["gridkeel_responses_total", "order", "rejected"] == 1
    assert samples["gridkeel_device_errors_total", "b"] == 0
    assert samples["gridkeel_tick_seconds_count",] >= 20
    assert samples["gridkeel_solve_seconds_count",] >= 2
    assert 0 <= samples["gridkeel_plan_gap_ratio",] <= 0.005
    assert 0 < samples["gridkeel_plan_age_seconds",] <= 100

    filters = {name: STEM + s.topic for name, s in SUBJECTS.items() if s.topic} | {"discovery": "homeassistant/#"}
    validators = {}
    for topic, document in ha.heard:
        (name,) = (name for name, wildcard in filters.items() if Topic(topic).matches(wildcard))
        if name not in validators:
            schema = schema_of(name)
            validators[name] = Draft202012Validator(closed(schema) if SUBJECTS[name].direction == "out" else schema)
        validators[name].validate(document)
    unheard = {"site", "settlement", "cooperation", "cooperation-message"}
    assert validators.keys() == SUBJECTS.keys() - unheard


def test_any_device_name_has_its_own_safe_id_and_unknown_stays_unknown():
    names = ["a.b", "a-b", "a_b", "ä", "ö", "items", "status"]
    car = charger("18:00", "07:00", 5, capacity_kwh=50)
    odd = site({**{name: battery() for name in names}, "car": car}, home_assistant={"discovery_prefix": "ha/x"})
    found = entities(odd, odd.home_assistant)
    assert all(re.fullmatch(r"ha/x/[a-z_]+/test/[a-zA-Z0-9_-]+/config", topic) for topic in found)
    assert len({entity.unique_id for entity in found.values()}) == len(found) == 10 + 2 + 3 * len(names) + 5
    by_name = {entity.name: entity for entity in found.values()}
    soc = by_name["items state of charge"]
    assert (soc.device_class, soc.state_class, soc.unit_of_measurement) == ("battery", "measurement", "%")
    assert render(soc.value_template, {"devices": {"items": {"soc": 0.0}}}) == "0.0"
    for name in ("items state of charge", "car plug", "ä power", "Baseline"):
        assert render(by_name[name].value_template, {"devices": {"car": {"ok": False}, "ä": {"ok": False}}}) == "None"
