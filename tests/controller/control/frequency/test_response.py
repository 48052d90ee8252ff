"""Frequency products in the closed loop, against values worked out by hand."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from controller import api
from controller.control.frequency.score import availability_factor, spm
from controller.domain.clock import to_text
from controller.journal.store import Store
from controller.runtime.mqtt.setpoint_stream import SetpointStream
from controller.wire.inbound import parse_request
from simulators.closed_loop import ClosedLoop
from tests.kit import NOON, T0, award, battery, charger, hourly, message, order, site, surprise

CELL = battery(end_soc=0.5, wear_per_kwh=0.01)


def stacked(product, power_kw, direction=None, start_s=0, end_s=7200):
    return replace(
        award(direction or "up", power_kw, start_s, end_s, id=product), product=product, is_symmetric=not direction
    )


def holding(*awards, cell=CELL, devices=None, fast_s=0.1, **keys):
    loop = ClosedLoop(site({"b": cell, **(devices or {})}, **{"load_kw": 1, **keys}), T0)
    loop.fast_s = fast_s
    assert [loop.send(request).status for request in awards] == ["accepted"] * len(awards)
    return loop


def up_kw(loop, hz, until_s):
    """What the grid meter shows below the 1 kW baseline."""
    loop.world.meter.follow_frequency(lambda at_s: hz)
    loop.run_until(T0 + until_s)
    return 1 - loop.world.grid_kw


@pytest.mark.parametrize(
    ("product", "direction", "responses"),
    [
        ("fcr-n", None, {50: 0, 49.95: 1, 49.8: 2, 50.025: -0.5, 50.1: -2}),
        ("fcr-d", "up", {49.95: 0, 49.7: 1, 49.4: 2, 50.3: 0}),
        ("fcr-d", "down", {49.7: 0, 50.2: -0.5, 50.6: -2}),
        ("fcr-d", None, {49.7: 1, 50.3: -1}),
        ("efr", None, {49.96: 0, 49.75: 0.889, 50.5: -2}),
    ],
)
def test_meter_follows_the_curve_within_a_second_and_stays_there(product, direction, responses):
    loop = holding(stacked(product, 2, direction))
    for number, (hz, expected_kw) in enumerate(responses.items()):
        assert up_kw(loop, hz, 15 * number + 1) == approx(expected_kw, abs=0.02)
        assert up_kw(loop, hz, 15 * number + 15) == approx(expected_kw, abs=0.02)


def test_response_begins_and_ends_with_the_award_and_stacked_ones_add():
    loop = holding(stacked("fcr-n", 1, end_s=20), stacked("fcr-d", 2, "up", 10, 30))
    assert [up_kw(loop, 49.7, at_s) for at_s in (9, 12, 22, 32)] == approx([1, 2, 1, 0], abs=0.02)


@pytest.mark.parametrize("hz", [0.0, 4.995, 499.5, 60.0, None])
def test_implausible_frequency_drives_nothing_and_scores_nothing(hz):
    loop, reading = holding(stacked("fcr-n", 1), stacked("ffr", 1)), None
    reading, loop.world.reading = loop.world.reading, lambda name: replace(reading(name), frequency_hz=hz)
    assert [up_kw(loop, 50, at_s) for at_s in (1, 5)] == approx([0, 0], abs=0.01)
    assert loop.engine.responder.latest.score == 0


def test_one_wild_sample_does_not_trigger_ffr():
    loop = holding(stacked("ffr", 2))
    loop.world.meter.follow_frequency(lambda at_s: 49.0 if abs(at_s - T0 - 2.5) < 0.04 else 50.0)
    loop.run_until(T0 + 4)
    assert loop.world.grid_kw == approx(1, abs=0.01)


def test_ffr_triggers_holds_for_its_time_whatever_the_frequency_and_rests():
    loop = holding(stacked("ffr", 2))
    story = [(49.71, 5, 0), (49.69, 6.2, 2), (50, 34, 2), (50, 37, 0), (49.6, 90, 0), (49.6, 97, 2)]
    assert [up_kw(loop, hz, at_s) for hz, at_s, _ in story] == approx([kw for *_, kw in story], abs=0.02)


def test_afrr_follows_its_stream_within_the_award_and_ramps_out_when_that_stops():
    loop = holding(stacked("afrr", 2, "up"), fast_s=1)
    stream = SetpointStream(loop.engine)

    def tell(power_kw, age_s=0):
        payload = json.dumps({"time": to_text(loop.now_s - age_s), "power_kw": power_kw}).encode()
        return stream.take("afrr", payload, loop.now_s, loop.now_s)

    seen_kw = []
    for number, power_kw in enumerate((1.5, -1, 9), start=1):
        assert tell(power_kw) is None
        seen_kw.append(up_kw(loop, 50, 4 * number))
    assert "from the time here" in tell(0, age_s=3600) and "later one" in tell(0, age_s=20)
    assert [*seen_kw, *(up_kw(loop, 50, 8 + s) for s in (29, 61, 95))] == approx([1.5, 0, 2, 2, 1, 0], abs=0.04)


def test_low_store_recovers_only_inside_the_band_and_fades_out_before_it_is_empty():
    # An hour of 2 kW is half of this battery. Nothing may be imported for the plan to recover with.
    cell = battery(capacity_kwh=4.4, wear_per_kwh=0.01, end_soc=0.5)
    loop = holding(stacked("fcr-n", 2), cell=cell, fast_s=1, control={"period_s": 5}, mfrr={"gate_minutes": 120})
    loop.replan = lambda: None

    def product():
        return loop.engine.responder.latest.products["fcr-n"]

    assert up_kw(loop, 49.89, 40 * 60) == approx(2, abs=0.02)
    assert (product().endurance_minutes, product().recovery_flag) == (approx(26, abs=0.5), 0)
    assert up_kw(loop, 49.91, 42.5 * 60) == approx(1.8 - 0.34, abs=0.03)  # half of the five-minute mean
    assert up_kw(loop, 49.91, 46 * 60) == approx(1.8 - 0.68, abs=0.03)
    assert up_kw(loop, 49.89, 75 * 60) == approx(0, abs=0.05)
    assert (product().is_alert, product().endurance_minutes) == (True, 0)
    assert loop.engine.states["b"].soc > 0.01


def test_mfrr_is_delivered_beside_the_response_and_measured_net_of_it():
    loop = holding(stacked("fcr-n", 1))
    assert loop.send(order("up", 9, 10, 310)).power_kw == approx(5 - 1.34, abs=0.02)
    assert up_kw(loop, 49.9, 100) == approx(3.66 + 1, abs=0.04)
    loop.run_until(T0 + 315)
    assert loop.deliveries[0].delivered_kwh == approx(3.66 / 12, rel=0.015)


@pytest.mark.parametrize(
    ("cell", "product", "direction", "granted_kw"),
    [
        (battery(), "fcr-n", None, 5 / 1.34),
        (battery(capacity_kwh=4), "fcr-n", None, 2),
        (battery(capacity_kwh=2), "fcr-d", "up", 3),
        (battery(charge_kw=0.5), "fcr-d", "up", 2.5),
        (battery(), "fcr-d", None, 5 / 1.2),
        (battery(initial={"soc": 0}), "efr", None, 0),
    ],
)
def test_award_is_cut_to_the_power_and_energy_that_it_needs(cell, product, direction, granted_kw):
    loop = holding(cell={**cell, "end_soc": cell.get("initial", {"soc": 0.5})["soc"], "wear_per_kwh": 0.01})
    assert loop.send(stacked(product, 9, direction)).power_kw == approx(granted_kw, abs=0.011)


def test_no_kilowatt_is_sold_twice():
    loop = holding(stacked("fcr-n", 2), cell=battery(capacity_kwh=100, end_soc=0.5, wear_per_kwh=0.01))
    assert loop.send(award("up", 9, 0, 900)).power_kw == approx(5 - 2.68, abs=0.011)
    assert loop.send(stacked("ffr", 1)).status == "rejected"


def test_plan_and_loop_leave_the_reserved_power_alone():
    full = battery(capacity_kwh=100, initial={"soc": 0.9}, end_soc=0)
    awards = [message("up", 2, 0, 3600, product="fcr-n")]

    slots = api.plan(site({"b": full}, load_kw=10), NOON, hours=2, awards=awards)["slots"]
    assert [slot["devices"]["b"]["power_kw"] for slot in slots] == approx([-2.32] * 4 + [-5] * 4)
    loop = holding(stacked("fcr-n", 2), simulation={"load_kw": hourly([9], 1)})
    loop.run_until(T0 + 10)
    assert (loop.world.power_kw("b"), loop.engine.setpoints["b"].limit) == (approx(-2.32, abs=0.02), "frequency")


def test_response_does_not_pass_the_connection_limit():
    loop = surprise(holding(stacked("fcr-n", 1), limits={"import_limit_kw": 3}, mfrr={"metered": ["b"]}), 2.8)
    up_kw(loop, 50.1, 20)
    assert loop.world.grid_kw == approx(3, abs=0.03)


@pytest.mark.parametrize(
    ("devices", "product", "reason"),
    [
        ({"b": {**CELL, "profile": "sma-sunny-boy-storage"}}, "fcr-d", "within 2.2 s (b takes 10.1 s)"),
        ({"b": {**CELL, "reaction_s": 1.5}}, "ffr", "within 1.3 s"),
        ({"b": CELL, "grid": {"kind": "meter", "profile": "carlo-gavazzi-em24-e1"}}, "fcr-n", "steps of 0.1 Hz"),
        ({"car": charger("11:00", "20:00", 9)}, "fcr-n", "needs a battery"),
        ({"b": CELL}, "fcrn", 'did you mean "fcr-n"'),
    ],
)
def test_what_the_site_cannot_give_is_refused_with_the_reason(devices, product, reason):
    answer = ClosedLoop(site(devices), T0).send(stacked(product, 1))
    assert (answer.status, reason in answer.reason) == ("rejected", True), answer.reason


def test_another_countrys_product_is_a_few_lines():
    fcr = {"like": "fcr-n", "curve": [[49.8, 1], [49.99, 0], [50.01, 0], [50.2, -1]], "endurance_minutes": 15}
    loop = holding(stacked("fcr", 2), reserves={"products": {"fcr": fcr}, "mfrr": {}})
    assert up_kw(loop, 49.895, 3) == approx(1, abs=0.02)
    with pytest.raises(ValidationError, match="rising frequency"):
        site({}, reserves={"products": {"fcr-n": {"curve": [[49.9, -1], [50.1, 1]]}}})


def test_offer_goes_to_the_product_that_pays_best_for_the_battery_it_takes():
    def offered(fcr_n, fcr_d, mfrr):
        products = {"fcr-n": {"capacity_price": fcr_n}, "fcr-d": {"up_price": fcr_d}}
        reserves = {"products": products, "mfrr": {"down": {"capacity_price": mfrr}, "offer": {"step_kw": 0.01}}}
        cell = battery(capacity_kwh=100, end_soc=0.5, wear_per_kwh=0.03)
        slots = api.offer(site({"b": cell}, reserves=reserves), date(2026, 3, 3))["slots"]
        return np.median(
            [(s["products_kw"]["fcr-n"], s["products_kw"]["fcr-d-up"], s["down_kw"]) for s in slots], axis=0
        )

    assert offered(0.05, 0.01, 0.01) == approx([5 / 1.34, 0, 0], abs=0.011)
    assert offered(0.02, 0.01, 0.012) == approx([0, 5, 4], abs=0.011)


def test_scores_are_those_of_the_paper():
    assert [spm(kw, 1, 1.2, 2) for kw in (1.1, 1.219, 1.4, 0.5, -3)] == approx([1, 1, 0.9, 0.75, 0])
    assert [availability_factor(score) for score in (0.49, 0.5, 0.75, 0.949, 0.95)] == [0, 0.5, 0.75, 0.75, 1]


def test_seconds_and_their_scores_are_saved_and_a_clock_that_jumps_ahead_deletes_none(tmp_path):
    loop, store = holding(stacked("fcr-n", 2)), Store(tmp_path / "j.sqlite")
    up_kw(loop, 49.97, 59.5)
    store.save_seconds(seconds := loop.engine.take_response_log())
    store.save_seconds([replace(seconds[0], at_s=T0 + 14 * 86400 + 30)])
    assert store.db.execute("SELECT count(*) FROM seconds").fetchone() == (61,)
    assert store.db.execute("SELECT * FROM scores").fetchone() == (T0, "fcr-n", 60, approx(60))


def test_only_mfrr_needs_a_direction_and_only_mfrr_is_ordered():
    def parsed(kind, product):
        fields = {
            key: value
            for key, value in message("up", 1, 0, 900, product=product).items()
            if key != "direction" or kind == "order"
        }
        return parse_request(kind, json.dumps(fields).encode(), 0.0)

    assert parsed("award", "fcr-n").is_symmetric
    assert "direction" in parsed("award", "mfrr").reason and "act on their awards" in parsed("order", "ffr").reason
