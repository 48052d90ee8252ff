"""`simulate`, `run` and `drill` against Mosquitto, in real time, seen through outside tools."""

import json
from datetime import UTC, datetime

import pytest

from tests.end_to_end.processes import Processes, eventually
from tests.kit import gridkeel, gridkeel_json, message, shared


@pytest.fixture
def home(tmp_path):
    with Processes(tmp_path, shared("sites/home.toml").read_text()) as processes:
        yield processes


def is_off_baseline_by(home, change_kw):
    return abs(home.meter_kw() - home.read("baseline")["slots"][0]["baseline_kw"] - change_kw) < 0.15


def test_order_from_mosquitto_pub_moves_the_register_that_mbpoll_reads_and_outlives_a_kill(home):
    home.mosquitto(), home.simulate()
    daemon = home.run()
    eventually(lambda: is_off_baseline_by(home, 0))
    home.publish("order", message("up", 3, 0, 600, origin=datetime.now(UTC), ramp_s=0))
    eventually(lambda: is_off_baseline_by(home, -3))

    daemon.kill()
    home.await_state("offline")  # the last will
    daemon = home.run()
    assert home.read("telemetry")["ordered_kw"] == 3
    eventually(lambda: is_off_baseline_by(home, -3))

    daemon.terminate()
    assert daemon.wait(20) == 0
    events = [json.loads(line)["event"] for line in (home.folder / "run.log").read_text().splitlines()]
    assert events.count("order_accepted") == 1
    assert "device_released" in events


def test_default_drill_passes(home):
    home.mosquitto(), home.simulate(), home.run()
    result = gridkeel_json("drill", home.site, timeout=240)
    assert result["passed"]
    assert [report["direction"] for report in result["deliveries"]] == ["up", "down"]


def test_daemon_outlasts_its_broker_and_its_devices(home):
    broker, devices = home.mosquitto(), home.simulate()
    home.run()
    broker.kill()
    broker.wait()
    home.mosquitto()  # with no memory of sessions or retained messages
    home.await_state("ready")
    home.publish("order", message("down", 1, 0, 600, origin=datetime.now(UTC), ramp_s=0))
    eventually(lambda: home.read("telemetry").get("ordered_kw") == -1)

    devices.kill()
    home.await_state("degraded")
    eventually(lambda: any("battery is silent" in problem for problem in home.read("status")["problems"]))
    home.simulate()
    home.await_state("ready")


def test_drill_asks_first_when_nothing_shows_the_devices_to_be_simulated(home):
    home.mosquitto(), home.run("degraded")
    refused = gridkeel("drill", home.site)
    assert (refused.returncode, "--yes" in refused.stderr) == (2, True)
    assert "order_" not in (home.folder / "run.log").read_text()
