import csv
import json
from datetime import date

import pytest
from pytest import approx

from controller.cli.flex import flex
from controller.domain.commitments import Direction
from controller.engine.engine import Engine
from controller.markets.flex.device_day import DeviceDay, LocalDay
from controller.markets.flex.estimate import Scenarios, estimate, unpriced
from controller.reports import flex as flex_report
from controller.series.forecasts import Forecasts
from controller.site.model import Site
from drivers.common.errors import InputError
from tests import kit

UP, DOWN = Direction.UP, Direction.DOWN
TUESDAY, SUNDAY = date(2026, 3, 3), date(2026, 3, 8)
HELSINKI = {"timezone": "Europe/Helsinki"}


def found(devices, called=range(0), on=TUESDAY, scenarios=None, **keys):
    return estimate(Forecasts(unpriced(kit.site(devices, **keys))), on, called, scenarios or Scenarios())


def one(device, *arguments, **keys):
    return found({"it": device}, *arguments, **keys).devices["it"]


def followed(device, signal, **keys):
    engine = Engine(kit.site({"it": device}, **keys))
    asset, day = engine.assets["it"], LocalDay(TUESDAY, engine.site.site.timezone)
    return DeviceDay(asset, day, engine.forecasts.outlook(day.edges_s)[asset.disturbance_series]).follow(signal)


def test_a_full_battery_gives_100_100_and_70_percent_over_three_called_hours():
    battery = one(kit.battery(capacity_kwh=13.5, initial={"soc": 1}), range(8, 11))
    assert battery.percent(battery.kw[UP])[7:12] == approx([100, 100, 100, 70, 100])
    assert battery.kw[DOWN] == approx(0)


def test_discharge_is_divided_by_the_efficiency_and_charge_multiplied():
    battery = one(kit.battery(charge_efficiency=0.8, discharge_efficiency=0.8), range(2))
    assert battery.kw[UP][:2] == approx([5 * 0.8, 0])
    assert battery.kw[DOWN][:2] == approx([5, 5 / 0.8 - 5])


def test_a_battery_keeps_its_backup_and_its_charge_limits():
    battery = one(kit.battery(backup_soc=0.4, charge_limits=[{"soc": 0.75, "kw": 1}]))
    assert (battery.kw[UP][0], battery.kw[DOWN][0]) == approx((1, 2.5 + 0.5))


def test_a_car_charges_fast_from_its_arrival_and_gives_that_up():
    car = one(kit.charger("08:20", "16:00", 20))
    assert car.normal_kw[7:12] == approx([0, 7.36, 11.04, 1.6, 0])
    assert car.kw[UP] == approx(car.normal_kw)
    assert car.kw[DOWN] == approx(0)


def test_a_car_that_is_called_up_throughout_catches_up_before_it_leaves():
    car = one(kit.charger("08:00", "11:00", 11.04), range(8, 11))
    assert car.kw[UP][8:11].sum() == approx(0, abs=1e-9)
    # It aims to be done 30 s early, which takes five minutes at 6 A in the hour before.
    assert car.kw[UP][8:11] == approx([11.04, -4.14 / 12, -11.04 + 4.14 / 12])


def test_pv_gives_down_only_where_it_can_be_curtailed():
    devices = found({"free": kit.pv(kit.hourly([4], 0)), "fixed": kit.pv(4, curtailable=False)}).devices
    assert devices["free"].percent(devices["free"].kw[DOWN])[11:14] == approx([0, 40, 0])
    assert not (devices["free"].kw[UP].any() or devices["fixed"].kw[DOWN].any())


def test_a_tank_lives_on_its_stored_heat_until_the_band_ends():
    tank = one(kit.tank(target_c=43, draw_kw=2), range(3))
    assert tank.normal_kw == approx(2)
    assert tank.kw[UP][:4] == approx([2, 1, 0, 2], abs=1e-3)


def test_robust_is_the_least_draw_for_up_and_the_most_for_down():
    tank = one(kit.tank(target_c=50, draw_kw=1), scenarios=Scenarios(spread=0.4))
    assert (tank.kw[UP], tank.robust_kw[UP]) == (approx(1), approx(0.6))
    assert (tank.kw[DOWN], tank.robust_kw[DOWN]) == (approx(2), approx(1.6))


def test_the_seed_decides_the_scenarios():
    tank = kit.tank(target_c=43, draw_kw=1)
    first, again, other = (one(tank, range(8), scenarios=Scenarios(seed=n)).robust_kw[UP] for n in (1, 1, 2))
    assert first.tolist() == again.tolist() != other.tolist()


def test_a_learned_draw_takes_its_scenarios_from_its_quantiles(tmp_path):
    """Mornings drew 2 kW on every other day, and evenings 1 kW on every day."""
    history_kw = [kw for day in range(28) for kw in [2 * (day % 2)] * 12 + [1] * 12]
    (path := tmp_path / "draw.csv").write_text(kit.csv_text(history_kw, kit.T0 - 28.5 * 86400))
    tank = one(kit.tank(target_c=50, draw_kw={"history": str(path), "unit": "kW"}), scenarios=Scenarios(spread=0))
    assert tank.kw[UP][[7, 19]] == approx(1, abs=0.15)
    assert tank.robust_kw[UP][[7, 19]] == approx([0, 1], abs=0.15)


def test_an_on_off_heater_stays_off_for_its_minimum_time():
    heater = kit.tank(modulating=False, target_c=50, min_off_minutes=90, draw_kw=0)
    hours = followed(heater, [DOWN, UP, DOWN])
    assert [hour.power_kw for hour in hours] == [approx([3] * 4), approx([0] * 4), approx([0, 0, 3, 3])]


def test_a_legionella_cycle_is_not_given_up():
    heater = kit.tank(target_c=50, draw_kw=0, legionella={"day": "sun"})
    tank = one(heater, on=SUNDAY)
    assert (tank.normal_kw[0], tank.kw[UP][0]) == approx((3, 0))


@pytest.mark.parametrize(("mode", "outdoor_c"), [("heat", 11), ("cool", 31)])
def test_a_heavy_room_can_rest_or_run_flat_out_for_an_hour(mode, outdoor_c):
    room = one(kit.ac(mode=mode, time_constant_h=100), outdoor_c=outdoor_c)
    assert (room.normal_kw[5], room.kw[UP][5], room.kw[DOWN][5]) == approx((1, 1, 1))


def test_a_light_room_is_never_carried_out_of_its_band():
    hours = followed(kit.ac(time_constant_h=0.2), [UP, UP, DOWN, DOWN])
    assert [hour.state.temperature_c for hour in hours] == approx([19, 19, 24, 24])
    assert (hours[1].power_kw, hours[3].power_kw) == (approx([0.8] * 4), approx([1.3] * 4))


def test_limits_cut_the_sum_at_the_member_and_at_the_connection():
    devices = {"a": kit.battery(member="a"), "b": kit.battery()}
    members = {"a": {"import_limit_kw": 2, "export_limit_kw": 1}}
    result = found(devices, members=members, load_kw=1, limits={"import_limit_kw": 7})
    assert result.summed(devices).kw[UP] == approx(10)
    assert result.connection_kw[UP] == approx(1 + 5)
    assert result.connection_kw[DOWN] == approx(7 - 1)


@pytest.mark.parametrize(("on", "hours", "called"), [(date(2026, 3, 29), 23, 2), (date(2026, 10, 25), 25, 4)])
def test_called_hours_are_on_the_clock_when_it_changes(on, hours, called):
    result = found({"it": kit.battery(capacity_kwh=35)}, range(2, 5), on, limits=HELSINKI)
    assert len(set(flex_report.hour_labels(result.day))) == hours
    assert result.devices["it"].kw[UP][list(result.called)] == approx([5, 5, 5, 2.5][:called])


def test_an_hour_that_the_clocks_skip_cannot_be_called():
    with pytest.raises(InputError, match="--called: the clocks skip"):
        found({}, range(3, 4), date(2026, 3, 29), limits=HELSINKI)


def test_a_community_is_shown_by_kind_and_listed_in_full():
    devices = {f"b{n}": kit.battery(member=f"m{n}") for n in range(12)}
    result = found(devices, members={f"m{n}": {} for n in range(12)})
    head, first, *_ = flex_report.hourly_tables(result)["Up: less consumption, kW"]
    assert (head[:3], first[:3]) == (["hour", "Batteries (12)", "sum"], ["00:00", "60.00", "60.00"])
    assert flex_report.document(result)["hours"][0]["devices"].keys() == devices.keys()


def test_a_draw_that_nobody_knows_is_warned_of():
    site = Site.model_validate({"site": {"id": "x", "timezone": "UTC"}, "devices": {"boiler": kit.tank()}})
    [warning] = estimate(Forecasts(unpriced(site)), TUESDAY, range(0), Scenarios()).warnings
    assert warning.startswith("boiler: no output or draw has been learned")


def test_prices_that_are_out_of_reach_play_no_part():
    gone = {"file": "gone.csv"}
    prices = {"buy": gone, "sell": gone}
    tables = {"mfrr": {"up": {"capacity_price": gone}}, "members": {"m": prices}, "community": prices}
    assert one(kit.battery(member="m"), **prices, **tables).kw[UP] == approx(5)


@pytest.fixture
def bare_site(tmp_path):
    (path := tmp_path / "site.toml").write_text('[site]\nid = "bare"\ntimezone = "Europe/Helsinki"\n')
    return path


def test_the_command_needs_no_prices_and_writes_every_form(bare_site, tmp_path, capsys):
    battery = '[devices.store]\nkind = "battery"\ncapacity_kwh = 10\ncharge_kw = 5\ndischarge_kw = 5\n'
    bare_site.write_text(bare_site.read_text() + battery)
    flex(bare_site, "2026-03-03", "08:00-10:00", html=tmp_path / "f.html", csv=tmp_path / "f.csv", as_json=True)
    hour = json.loads(capsys.readouterr().out)["hours"][8]
    assert (hour["start"], hour["called"]) == ("2026-03-03T08:00:00+02:00", True)
    assert (hour["up_kw"], hour["devices"]["store"]["up_percent"]) == (4.75, 95)
    rows = list(csv.DictReader((tmp_path / "f.csv").read_text().splitlines()))
    assert [float(row["up_kw"]) for row in rows[8:11]] == [4.75, 0, 4.75]
    assert "<td>95 / 100</td>" in (tmp_path / "f.html").read_text()


def test_a_site_without_devices_has_none(bare_site, tmp_path, capsys):
    flex(bare_site, "2026-03-03", html=tmp_path / "f.html", csv=tmp_path / "f.csv")
    assert "no flexibility" in capsys.readouterr().out
    flex(bare_site, "2026-03-03", as_json=True)
    assert [hour["up_kw"] for hour in json.loads(capsys.readouterr().out)["hours"]] == [0] * 24


@pytest.mark.parametrize(
    ("flag", "value"),
    [
        *(("called", text) for text in ("8", "11-8", "8-8", "8-25", "8:30-11", "")),
        ("scenarios", 1),
        ("spread", float("nan")),
        ("seed", -1),
    ],
)
def test_a_bad_flag_is_named(bare_site, flag, value):
    with pytest.raises(InputError, match=f"^--{flag}: "):
        flex(bare_site, "2026-03-03", **{flag: value})
