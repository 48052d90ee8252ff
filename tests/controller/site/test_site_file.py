from datetime import UTC, datetime
from importlib.resources import files
from zoneinfo import ZoneInfo

import pytest

from controller.runtime.offline.check import check_site
from controller.site.charger import Visit, sessions_between
from controller.site.model import load_site
from drivers.common.errors import InputError
from simulators.demo.day import EXAMPLES

STARTER = (files("controller.site") / "starter.toml").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "capacity_kwh",
            "capacity_kw",
            'devices.battery.capacity_kw: unknown key; did you mean "capacity_kwh"?',
        ),
        ("[prices]", "[price]", 'price: unknown key; did you mean "prices"?'),
        ("litres = 200", "", "devices.tank.litres: is missing; add it"),
        (
            'kind = "battery"',
            'kind = "batery"',
            'devices.battery.kind: "batery" is not known; did you mean "battery"?',
        ),
        ('kind = "pv"', "", "devices.roof.kind: is missing"),
        (
            "soc_max = 0.95",
            "soc_max = 95",
            "devices.battery.soc_max: should be less than or equal to 1, not 95",
        ),
        ("soc_min = 0.10", "soc_min = 0.99", "devices.battery.soc_min: 0.99 must be below soc_max"),
        ("peak_kw = 6.0", 'peak_kw = "6 kW"', "devices.roof.peak_kw: should be a number, without quotes"),
        ("peak_kw = 6.0", "peak_kw = nan", "devices.roof.peak_kw: should be a finite number"),
        ("peak_kw = 6.0", "peak_kw = 6,0", "not valid TOML"),
        (
            "Europe/Helsinki",
            "Europe/Helsinky",
            'site.timezone: "Europe/Helsinky" is not a time zone; did you mean',
        ),
        ('id = "home"', 'id = "a/#"', "site.id: 'a/#' appears in MQTT topics"),
        ('"17:30"', '"5 pm"', "devices.car.visits[0].arrive: '5 pm' is not a time of day"),
        (
            "12.0 }]",
            '12.0 }, { arrive = "06:00", leave = "09:00", energy_kwh = 1 }]',
            "visits: two visits overlap",
        ),
        ("target_c = 50", "target_c = 80", "devices.tank.target_c: put it between min_c (45) and max_c (65)"),
        (
            "tcp://127.0.0.1:5022/1",
            "127.0.0.1:5022",
            'devices.battery.modbus: "127.0.0.1:5022" is not a Modbus',
        ),
        ('"alfen-eve"', '"alfen"', "devices.car.profile:"),
        ('"alfen-eve"', '"intesis"', "devices.car.profile: intesis is for a air_conditioner"),
        ('mode = "heat"', 'mode = "heat"\noptions = { scale = 1 }', "devices.ac.options.scale:"),
        ("embedded://127.0.0.1", "embedded://0.0.0.0", "mqtt.url: the embedded broker has no passwords"),
        ("buy = 0.16", 'buy = { file = "nowhere.csv" }', "nowhere.csv: cannot be read"),
        ("buy = 0.16", 'buy = { value = 1, unit = "kW" }', 'prices.buy: unit: "kW" is not a unit of price'),
        ("outdoor_c = 8.0", "", "forecast.outdoor_c: is missing, and devices.ac needs it"),
        ("format = 1", "format = 2", "format: this version reads format 1"),
    ],
)
def test_fault_names_the_file_the_key_and_the_mend(tmp_path, old, new, message):
    assert old in STARTER
    (path := tmp_path / "site.toml").write_text(STARTER.replace(old, new))
    with pytest.raises(InputError) as caught:
        check_site(load_site(path))
    assert str(caught.value).startswith(str(path))
    assert message in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_site_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "plain.toml").write_text(STARTER)
    (tmp_path / "other.toml").write_text("# 21 °C\n" + STARTER, encoding=encoding, newline="\r\n")
    assert load_site(tmp_path / "other.toml").devices == load_site(tmp_path / "plain.toml").devices


def test_only_the_id_and_the_zone_are_always_required(tmp_path):
    (path := tmp_path / "site.toml").write_text('[site]\nid = "x"\ntimezone = "UTC"\n')
    assert check_site(load_site(path)) == ["`gridkeel run` also needs: a grid meter, mqtt.url, prices.buy"]


@pytest.mark.parametrize(("name", "devices"), [("home", 6), ("community", 13)])
def test_examples_are_complete(name, devices):
    site = load_site(EXAMPLES / f"{name}.toml")
    assert len(site.devices) == devices
    assert all("watchdog" in warning for warning in check_site(site))


def test_overnight_visit_follows_the_local_clock_through_the_end_of_summer_time():
    visit = Visit.model_validate({"arrive": "17:00", "leave": "07:00", "energy_kwh": 1, "days": ["Saturday"]})
    start_s = datetime(2026, 10, 20, tzinfo=UTC).timestamp()
    (session,) = sessions_between([visit], ZoneInfo("Europe/Helsinki"), start_s, start_s + 7 * 86400)
    assert session.arrive_s == datetime(2026, 10, 24, 14, tzinfo=UTC).timestamp()
    assert session.leave_s - session.arrive_s == 15 * 3600
