"""The frequency tests, against values worked out by hand. Most holds are shortened: a battery settles in seconds."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import typer
from pytest import approx

from controller import api
from controller.domain.commitments import Direction
from drivers.common.errors import InputError
from simulators.bsp.cli import drill
from simulators.bsp.frequency import fcr, ffr, sine
from simulators.bsp.frequency.bench import Run, run_test
from simulators.bsp.frequency.catalogue import TESTS
from tests.kit import T0, battery, pv, shared, site

STARTER = Path(api.__file__).parent / "site/starter.toml"
UP = (Direction.UP,)


def small(cell=None, products=None, **speed):
    tables = {"simulation": {"devices": {"b": speed}}, "reserves": {"mfrr": {"ramp_s": 0}, "products": products or {}}}
    return site({"b": cell or battery()}, control={"period_s": 5}, **tables)


def judged(home, test, power_kw=None):
    checks, _ = run_test(home, test, T0, power_kw)
    return {c.check for c in checks if not c.passed}, {c.check: c.value for c in checks}


@pytest.mark.parametrize(
    ("where", "test"),
    [
        ("starter", fcr.steps_test(hold_s=10)),
        ("starter", replace(sine.FCR_D, periods_s=(10,)).test()),
        ("home", fcr.ramps_test(hold_s=10)),
        ("home", replace(sine.FCR_N, periods_s=(15, 10)).test()),
    ],
)
def test_example_sites_pass(where, test):
    checks, runs = run_test(api.load_site(STARTER if where == "starter" else shared("sites/home.toml")), test, T0, None)
    assert [c for c in checks if not c.passed] == []
    assert [run.capacity_kw for run in runs] == ([3.73] if test.product == "fcr-n" else [5, 5])


def test_noise_clouds_and_a_wrong_forecast_cancel_out():
    clouds = {"output_kw": {"daily": [0, 4] * 720}}
    real = {"load_kw": 3, "load_noise_kw": 1, "devices": {"roof": clouds}}
    home = site({"b": battery(), "roof": pv(1)}, control={"period_s": 5}, simulation=real)
    _, (run,) = run_test(home, fcr.steps_test(hold_s=10), T0, 2)
    assert np.ptp(run.baseline_kw) > 3
    assert [run.at(at_s) for at_s in (29, 59, 69, 79, 89, 99)] == approx([0, 0.5, 0, 1, -1, 0], abs=0.003)


def test_slow_battery_fails_the_steps():
    failed, values = judged(small(ramp_s=150), fcr.steps_test(hold_s=60), 2)
    assert "power at 60 s" in failed
    assert values["power at 60 s"] < 55  # 2 kW a minute, and the longest step is 4 kW


def test_slow_battery_fails_the_ramps():
    failed, values = judged(small(delay_s=1, ramp_s=10), replace(fcr.ramps_test(hold_s=60), directions=UP))
    assert failed == {"power at 7.5 s", "energy at 7.5 s"}
    # It starts 1.1 s in, and gains 10 % a second.
    assert (values["power at 7.5 s"], values["energy at 7.5 s"]) == approx((64, 0.64 * 6.4 / 2), rel=0.02)


def test_power_that_outlasts_the_dip_fails_the_deactivation():
    test, at_s = fcr.ramps_test(), np.arange(10501) / 10
    grid_kw = -2.0 * ((at_s > 31) & (at_s < 40.45))  # 6 s beyond the nadir, at half of the capacity too much
    deactivation = test.judge(Run("fcr-d-up", Direction.UP, 2, at_s, 0 * at_s, grid_kw, 0 * at_s))[-1]
    assert (deactivation.value, deactivation.passed) == (approx(3), False)


@pytest.mark.parametrize(
    ("sines", "delay_s", "expected"),
    [(sine.FCR_N, 2.2, {"stability margin"}), (sine.FCR_D, 2.9, {"stability", "stability margin"})],
)
def test_dead_time_fails_the_sine_test(sines, delay_s, expected):
    sines = replace(sines, periods_s=(25, 10), directions=UP)
    admitting = {sines.test().product: {"response_s": 5}}  # or so slow a battery would be refused the award
    slow = small(battery(reaction_s=delay_s), admitting, delay_s=delay_s, ramp_s=0)
    checks, (run,) = run_test(slow, sines.test(), T0, 2)
    assert {c.check for c in checks if not c.passed} == expected
    assert sines.response(run) == approx(np.exp(-2j * np.pi * delay_s / np.array([25, 10])), abs=0.07)


@pytest.mark.parametrize(("gain", "percent"), [(1, 87.8), (0.5, 164.9)])
def test_sine_performance_is_that_of_the_model(gain, percent):
    # At 3000 s, G is 14.29 / (1 + 0.038j) and the limit 1.011.
    test = replace(sine.FCR_N, periods_s=(3000,)).test()
    at_s, hz = test.signal.at_s, test.signal.hz
    performance = test.judge(Run("fcr-n", Direction.UP, 1, at_s, hz, gain * (hz - 50) / 0.1, 0 * hz))[-1]
    assert (performance.value, performance.passed) == (approx(percent, rel=0.002), gain == 1)


def test_slow_battery_fails_ffr():
    home = small(delay_s=1)
    failed, values = judged(home, ffr.ffr_test(home, ready_s=100))
    assert (failed, values["full activation"]) == ({"full activation", "ready again"}, approx(0.1 + 1 + 0.4))


def test_command_passes_ffr_and_writes_the_samples_and_the_page(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(TESTS, "ffr", lambda home: ffr.ffr_test(home, ready_s=100))
    drill(STARTER, test="ffr", power_kw=4, html=tmp_path / "d.html", csv=tmp_path / "d.csv", as_json=True)
    result = json.loads(capsys.readouterr().out)
    assert (result["passed"], result["awards_kw"], "Unconfirmed" in " ".join(result["notes"])) == (
        True,
        {"ffr": 4},
        True,
    )
    rows = list(csv.DictReader((tmp_path / "d.csv").read_text().splitlines()))
    assert (len(rows), rows[210]["frequency_hz"], rows[210]["up_kw"]) == (1801, "49.6900", "4.0000")
    assert "Response at the meter" in (tmp_path / "d.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "flags", "reason"),
    [("eastron-sdm630", "carlo-gavazzi-em24-e1", {}, "too coarse"), ("", "", {"power_kw": 9}, "only 3.73 kW")],
)
def test_site_that_cannot_give_it_fails_with_the_reason(tmp_path, capsys, old, new, flags, reason):
    (path := tmp_path / "site.toml").write_text(STARTER.read_text().replace(old, new))
    with pytest.raises(typer.Exit) as stop:
        drill(path, test="fcr-n", as_json=True, **flags)
    (check,) = json.loads(capsys.readouterr().out)["checks"]
    assert (stop.value.exit_code, check["passed"], reason in check["note"]) == (1, False, True)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"test": "mfrr", "power_kw": 1}, "--power-kw: sizes"),
        ({"test": "ffr", "power_kw": float("nan")}, "out of range"),
        ({"test": "ffr", "ramp_s": 60}, "--ramp-s"),
        ({"test": "ffr", "script_file": STARTER}, "its own award"),
    ],
)
def test_flags_that_do_not_fit_are_refused(flags, message):
    with pytest.raises(InputError, match=message):
        drill(STARTER, **flags)
