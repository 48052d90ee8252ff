"""Whatever the site and its state, the solver's plan comes back and passes the independent check."""

import random

import pytest

from controller.domain.commitments import Commitment
from controller.engine.engine import Engine
from controller.planning.solve import solve_checked
from tests.kit import T0, ac, award, battery, charger, order, pv, site, tank


def random_site(draw):
    def shape(low, high):
        return draw.choice(
            [draw.uniform(low, high), {"daily": [draw.uniform(low, high) for _ in range(draw.choice([24, 96]))]}]
        )

    def maybe(chance=0.3, **keys):
        return keys if draw.random() < chance else {}

    def time():
        return f"{draw.randrange(24):02}:{draw.choice([0, 7, 30, 45]):02}"

    def limits():
        return maybe(0.5, import_limit_kw=shape(0, 20)) | maybe(0.4, export_limit_kw=draw.choice([0, 2, 11]))

    def times():
        return maybe(min_on_minutes=draw.choice([10, 30, 60])) | maybe(min_off_minutes=draw.choice([10, 45]))

    kinds = [
        lambda: battery(
            capacity_kwh=draw.uniform(1, 20),
            charge_efficiency=draw.uniform(0.7, 1),
            discharge_efficiency=0.9,
            soc_min=0.2,
            soc_max=0.8,
            wear_per_kwh=draw.choice([0, 0.02]),
            initial={"soc": draw.random()},
            **maybe(end_soc=0.8),
            **maybe(backup_soc=0.4),
            **maybe(charge_limits=[{"soc": 0.6, "kw": 1.0}]),
        ),
        lambda: pv(shape(0, 12), curtailable=draw.random() < 0.7),
        lambda: charger(
            time(), time(), draw.uniform(0, 70), phases=draw.choice([1, 3]), max_a=draw.choice([6, 16, 32])
        ),
        lambda: tank(
            litres=draw.choice([30, 150, 800]),
            modulating=draw.random() < 0.5,
            loss_w_per_k=2,
            draw_kw=shape(0, 2),
            initial={"temperature_c": draw.uniform(10, 75)},
            **times(),
            **maybe(bands=[{"from": time(), "to": time(), "min_c": 55}]),
            **maybe(legionella={"temperature_c": 65, "day": "tue"}),
        ),
        lambda: ac(mode=draw.choice(["heat", "cool"]), initial={"temperature_c": draw.uniform(10, 32)}, **times()),
    ]
    members = {
        f"m{n}": {"load_kw": shape(0, 6), **limits(), **maybe(buy=shape(-0.1, 0.5)), **maybe(connection="own")}
        for n in range(draw.choice([0, 0, 0, 0, 2, 3, 10]))
    }
    owners = [*members, *draw.choices([None, *members], k=draw.randint(1, 4))]
    devices = {f"d{n}": {**draw.choice(kinds)(), "member": owner} for n, owner in enumerate(owners)}
    prices = {
        "buy": shape(draw.choice([-0.2, 0.05]), 0.5),
        "sell": shape(-0.1, draw.choice([0.04, 0.3])),
        **maybe(peak={"per_kw": 6, "minutes": draw.choice([15, 60])}),
    }
    community = maybe(0.7, community={"buy": 0.1, "sell": draw.uniform(0, 0.12)}) if members else {}
    return site(
        devices,
        load_kw=shape(0, 8),
        outdoor_c=shape(-20, 38),
        limits=limits() | maybe(zero_export_below=0.0),
        prices=prices,
        members=members,
        **community,
    )


@pytest.mark.parametrize("seed", [*range(60), 170, 216, 222, 231, 248])
def test_a_plan_always_comes_back_and_passes_the_check(seed, monkeypatch):
    monkeypatch.setattr("controller.planning.problem._WHOLE_UP_TO", 0)  # so that ten members are planned in parts
    draw = random.Random(seed)
    engine, now_s = Engine(random_site(draw)), T0 + draw.uniform(-12, 12) * 3600
    states, slots = engine.start_from_initial(now_s), draw.choice([8, 24, 48])
    engine.adopt(solve_checked(engine.problem(now_s, slots, states)), now_s)
    for make in (order, award):
        start_s = now_s - T0 + draw.uniform(0, 3600)
        request = make(draw.choice(["up", "down"]), draw.uniform(0.5, 20), start_s, start_s + draw.uniform(60, 3000))
        engine.enter(Commitment(request, now_s, "accepted", request.power_kw))
    assert solve_checked(engine.problem(now_s + 1, slots, states)).status != "rules"
