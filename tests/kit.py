"""Small sites, orders and outside programs for the tests."""

import json
import os
import shutil
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from controller.domain.commitments import Direction, ReserveRequest
from controller.series.model import Constant
from controller.site.model import Site
from simulators.physics.trace import Trace

NOON = datetime(2026, 3, 3, 12, tzinfo=UTC)
T0 = NOON.timestamp()
GRIDKEEL = [sys.executable, "-m", "controller"]

METER = {"kind": "meter", "profile": "eastron-sdm630"}


def battery(**keys):
    lossless = {"charge_efficiency": 1, "discharge_efficiency": 1}
    size = {"capacity_kwh": 10, "charge_kw": 5, "discharge_kw": 5}
    return {"kind": "battery", "profile": "sunspec-storage", **size, **lossless, **keys}


def pv(output_kw, **keys):
    return {"kind": "pv", "profile": "sunspec-pv", "peak_kw": 10, "output_kw": output_kw, **keys}


def charger(arrive, leave, energy_kwh, **keys):
    visits = [{"arrive": arrive, "leave": leave, "energy_kwh": energy_kwh}]
    return {"kind": "ev_charger", "profile": "alfen-eve", "visits": visits, **keys}


def tank(**keys):
    """860 litres hold 1 kWh per °C."""
    size = {"power_kw": 3, "modulating": True, "litres": 860, "loss_w_per_k": 0, "min_c": 40, "max_c": 60}
    return {"kind": "water_heater", "profile": "mypv-elwa2", **size, **keys}


def ac(**keys):
    size = {
        "power_kw": 2,
        "time_constant_h": 10,
        "gain_c_per_kw": 10,
        "min_c": 19,
        "target_c": 21,
        "max_c": 24,
    }
    return {"kind": "air_conditioner", "profile": "intesis", "mode": "heat", **size, **keys}


def hourly(values, otherwise):
    """A daily shape in which `values` start at noon."""
    day = [otherwise] * 24
    day[12 : 12 + len(values)] = values
    return {"daily": day}


def surprise(loop, load_kw, node="site"):
    """Changes the real load after the plan was made, and lets the meters and the control loop notice."""
    household = loop.world.households[node]
    household._load_kw = Trace(Constant(load_kw))
    household._reconsider()
    loop.run_until(loop.now_s + 10)
    return loop


def with_a_buyer(loop):
    """The baseline is kept as if an offer stood, whether or not the devices have anything to offer."""
    loop.engine.position.has_a_buyer = lambda now_s: True
    return loop


def csv_text(values, from_s=T0):
    """Hourly rows."""
    rows = (f"{datetime.fromtimestamp(from_s + 3600 * i, UTC).isoformat()},{value}" for i, value in enumerate(values))
    return "\n".join(["time,value", *rows, ""])


def site(devices, *, buy=0.2, sell=0.0, load_kw=0.0, outdoor_c=11.0, limits=None, mfrr=None, **tables):
    return Site.model_validate(
        {
            "site": {"id": "test", "timezone": "UTC", **(limits or {})},
            "prices": {"buy": buy, "sell": sell},
            "forecast": {"load_kw": load_kw, "outdoor_c": outdoor_c},
            "reserves": {"mfrr": {"ramp_s": 0, **(mfrr or {})}},
            "devices": {"grid": METER, **devices},
            **tables,
        }
    )


def order(direction, power_kw, start_s, end_s, *, id="o", revision=1, ramp_s=0.0, kind="order"):
    """Times are seconds after noon."""
    return ReserveRequest(kind, id, revision, Direction(direction), power_kw, T0 + start_s, T0 + end_s, ramp_s)


def award(*request, id="a", **keys):
    return order(*request, id=id, kind="award", **keys)


def message(direction, power_kw, start_s, end_s, *, origin=NOON, **fields):
    start, end = ((origin + timedelta(seconds=s)).isoformat() for s in (start_s, end_s))
    request = {"direction": direction, "power_kw": power_kw, "start": start, "end": end}
    return {"id": "o", "revision": 1, "product": "mfrr", **request, **fields}


def need(found, what):
    """Skips where something from outside is missing, but fails in CI, which must have it."""
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"{what} is not here")
    return found


def program(name):
    return need(shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin"), f"the program {name}")


def shared(name):
    """A file from the folder of outside test data, which lies beside the checkout."""
    path = Path(__file__).parents[2] / "shared" / name
    need(path.exists(), f"the outside test file {name}")
    return path


def gridkeel(*arguments, timeout=120):
    command = [*GRIDKEEL, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL)


def gridkeel_json(*arguments, timeout=120):
    result = gridkeel(*arguments, "--json", timeout=timeout)
    assert result.returncode == 0, result.stdout + result.stderr
    return json.loads(result.stdout)
