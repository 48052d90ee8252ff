import json
from datetime import date

import pytest
from pytest import approx

from controller.assets.catalogue import assets_of
from controller.domain.commitments import Direction
from controller.engine.engine import Engine
from controller.markets.flex.device_day import LocalDay
from controller.markets.flex.estimate import unpriced
from drivers.common.errors import InputError
from simulators.studies import khajeh, khajeh_case, khajeh_income
from simulators.studies.base import Inputs
from tests import kit


@pytest.mark.parametrize(("room_c", "outdoor_c", "power_kw"), [(24, 10, 1.2), (21, 15, 0), (26, -5, 2)])
def test_the_room_ends_an_hour_where_eq_9_does(room_c, outdoor_c, power_kw):
    room = assets_of(khajeh_case.home(1))["ac"]
    assert room.next_level(room_c, power_kw, 1.0, outdoor_c) == approx(0.1 * room_c + 0.9 * outdoor_c + 11 * power_kw)


def test_the_devices_are_those_of_table_3():
    site = khajeh_case.home(1)
    assert {name: spec.rated_kw for name, spec in site.devices.items()} == approx(
        {"ac": 2, "tank": 2.4, "car": 7.6, "battery": 5}
    )
    assert assets_of(site)["tank"].kwh_per_c == approx(0.17)


def test_eq_6_keeps_a_heater_from_living_on_its_stored_heat():
    site = unpriced(kit.site({"tank": kit.tank(target_c=50, draw_kw=1.5)}))
    day = khajeh.follow(Engine(site), LocalDay(date(2026, 3, 3), site.site.timezone), [Direction.UP] + [None] * 23)
    assert (day.percent("water_heater")[0], day.percent("water_heater_eq6")[0]) == approx((50, 0), abs=1e-6)


def test_the_study_gives_the_papers_battery_figures_and_follows_its_seed():
    first, again, other = (khajeh.run(Inputs(seed=seed)) for seed in (1, 1, 2))
    assert first.document["full_battery_percent"]["here"] == approx([100, 100, 70])
    assert first.document["inputs"] == "generated"
    assert json.dumps(first.document, allow_nan=False) == json.dumps(again.document)
    assert first.records != other.records


def test_the_study_runs_on_a_users_site_over_a_change_of_the_clocks():
    site = kit.site({"store": kit.battery(capacity_kwh=1000)}, limits={"timezone": "Europe/Helsinki"})
    study = khajeh.run(Inputs(site, date(2026, 3, 28), date(2026, 3, 29)))
    assert len(study.records) == 24 + 23
    assert study.document["appliances"]["battery"]["mean_percent"] == 100
    assert {(r["call"], r["flexible_kw"]) for r in study.records} == {("up", -5), ("down", 5), (None, 0)}


def test_a_site_without_devices_is_bad_input():
    with pytest.raises(InputError, match="devices: there is none"):
        khajeh.run(Inputs(kit.site({})))


@pytest.mark.parametrize(("product", "kw", "price"), [("fcr-n", 3.7, 37.07), ("mfrr", 5, 17.99), ("fcr-d", 5, 39.61)])
def test_the_battery_earns_capacity_and_balancing_energy_less_wear(product, kw, price):
    earning = khajeh_income.earning(product)  # FCR-N keeps 34 % on top free
    margin = 0.09724 - 0.013889
    assert earning.power_kw == approx(kw)
    assert earning.income == approx([kw * (price / 1000 + share * margin) for share in (0.1, 0.5, 1)], abs=1e-4)
