import numpy as np
import pytest
from pytest import approx

from controller.site.devices import DEVICE_KINDS
from drivers.common.errors import InputError
from drivers.signals import Command
from simulators.physics.world import PHYSICS, World
from tests.simulators.bench import AC, BATTERY, CAR, HOUR_S, METER, PV, START_S, TANK, site_of

COMMANDS = {
    "battery": Command(power_kw=5),
    "pv": Command(limit_kw=3.5),
    "car": Command(current_a=16),
    "tank": Command(power_kw=2),
    "ac": Command(setpoint_c=22),
}


def busy_home(step_s, span_s):
    devices = {
        "grid": METER,
        "battery": BATTERY,
        "pv": {**PV, "output_kw": {"daily": [1, 5, 2] * 48}},
        "car": CAR,
        "tank": {**TANK, "draw_kw": {"daily": [0, 1.5] * 72}},
        "ac": AC,
    }
    world = World(site_of(devices, simulation={"load_kw": 0.8, "load_noise_kw": 0.2}), START_S)
    for device_id, command in COMMANDS.items():
        world.command(device_id, command)
    for step in range(1, round(span_s / step_s) + 1):
        world.advance(START_S + step * step_s)
    return world


def load_of(world):
    [household] = world.households.values()
    return household


def loads_kw(count, **simulation):
    world = World(site_of({}, simulation=simulation), START_S)
    return np.array([world.advance(START_S + 60 * minute) or load_of(world).power_kw for minute in range(count)])


@pytest.mark.parametrize(("fine_s", "coarse_s", "span_s"), [(0.001, 6, 6), (1, 900, 2 * HOUR_S)])
def test_step_size_changes_nothing(fine_s, coarse_s, span_s):
    fine, coarse = busy_home(fine_s, span_s), busy_home(coarse_s, span_s)
    assert load_of(fine).energy_kwh == approx(load_of(coarse).energy_kwh)
    for device_id in COMMANDS:
        assert fine.energy_kwh(device_id) == approx(coarse.energy_kwh(device_id))
        assert fine.power_kw(device_id) == approx(coarse.power_kw(device_id))
        assert fine.reading(device_id).temperature_c == approx(coarse.reading(device_id).temperature_c)
    assert fine.reading("battery").soc == approx(coarse.reading("battery").soc)


def test_meter_sums_the_load_and_every_device():
    world = busy_home(60, 6 * HOUR_S)
    meter = world.meter
    assert meter.power_kw == approx(load_of(world).power_kw + sum(map(world.power_kw, COMMANDS)))
    assert world.grid_kwh == approx(load_of(world).energy_kwh + sum(map(world.energy_kwh, COMMANDS)))
    assert meter.import_kwh - meter.export_kwh == approx(world.grid_kwh)
    assert (meter.at_s, meter.frequency_hz) == (START_S + 6 * HOUR_S, 50)


def test_meter_counts_import_and_export_apart_within_one_step():
    devices = {"grid": METER, "pv": {**PV, "output_kw": {"daily": [4, 0]}}}
    world = World(site_of(devices, forecast={"load_kw": 1}), START_S)
    world.advance(START_S + 24 * HOUR_S)
    meter = world.reading("grid")
    assert (meter.import_kwh, meter.export_kwh) == approx((12, 36), abs=0.001)


def test_time_never_runs_backwards():
    world = busy_home(60, 60)
    before = world.reading("grid")
    world.advance(START_S)
    assert world.reading("grid") == before


def test_noise_has_its_deviation_and_a_memory_of_a_minute():
    load_kw = loads_kw(3000, load_kw=2, load_noise_kw=0.3)
    assert (load_kw.mean(), load_kw.std()) == approx((2, 0.3), abs=0.025)
    assert np.corrcoef(load_kw[1:], load_kw[:-1])[0, 1] == approx(np.exp(-1), abs=0.06)


def test_noise_neither_reverses_nor_raises_a_small_load():
    load_kw = loads_kw(3000, load_kw=0.1, load_noise_kw=1)
    assert load_kw.min() == 0
    assert load_kw.mean() == approx(0.1, abs=0.01)


def test_seed_decides_the_noise():
    first, again, other = (list(loads_kw(5, load_kw=2, load_noise_kw=0.3, seed=s)) for s in (1, 1, 2))
    assert first == again != other


def test_recording_holds_its_last_known_value(tmp_path):
    path = tmp_path / "load.csv"
    path.write_text("2026-01-05T00:01Z,2\n2026-01-05T00:02Z,\n2026-01-05T00:03Z,3\n2026-01-05T00:04Z,\n")
    assert list(loads_kw(7, load_kw={"file": path})) == [0, 2, 2, 3, 3, 3, 3]
    assert load_of(World(site_of({}, forecast={"load_kw": {"file": path}}), START_S + 150)).power_kw == 2


def test_air_conditioner_needs_an_outdoor_temperature():
    with pytest.raises(InputError, match=r"forecast\.outdoor_c: is missing.*devices\.ac"):
        World(site_of({"ac": AC}, forecast={}), START_S)


def test_every_kind_but_the_meter_has_physics():
    assert PHYSICS.keys() == DEVICE_KINDS.keys() - {"meter"}


def test_kind_without_physics_is_refused_by_name(monkeypatch):
    monkeypatch.delitem(PHYSICS, "pv")
    with pytest.raises(InputError, match=r'devices\.roof\.kind: "pv" has no simulator'):
        World(site_of({"roof": PV}), START_S)


def test_upstream_meter_is_the_nearest_one():
    devices = {"grid": METER, "own": {**METER, "member": "a"}} | {f"{m}1": {**BATTERY, "member": m} for m in "ab"}
    world = World(site_of(devices, members={"a": {}, "b": {}}), START_S)
    assert [world.upstream_meter(name) for name in ("a1", "b1")] == [world.meter_of(m).meter for m in ("own", "grid")]
