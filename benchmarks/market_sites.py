"""Site files for the Danish market of 2025, from public recordings that lie beside the checkout.

Prices and activations are Energinet's, and the temperature is DMI's. Load and PV are lemlab's quarter-hours of March
2021, and the cars are Norwegian sessions of September 2019. Both are moved by whole weeks. Hot water is generated.
"""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import simulators

DATA = Path(__file__).parents[2] / "shared" / "data"
COMMUNITY = Path(simulators.__file__).with_name("examples") / "community.toml"
_LEMLAB = DATA / "households" / "lemlab"
_LOAD_SHIFT_DAYS, _CAR_SHIFT_DAYS = 1638, 2191  # 8 March 2021 and 2 September 2019 become 1 September 2025
_COMMUNITY_LOAD_KW = 31.0  # the example's own mean
DRIVERS = (
    *("TRO_R_AdO1-3", "OSL_S_KT95", "OSL_S_KT146", "OSL_S_KT162", "OSL_S_KT45"),
    *("TRO_Plass25", "TRO_R_AsO2-1", "TRO_R_Bl2-2", "OSL_S_KT43", "OSL_S_KT59"),
)

_SITE = """
[site]
id = "{name}"
timezone = "Europe/Copenhagen"
import_limit_kw = 17
export_limit_kw = 11

[reserves.mfrr]
activation_hours_per_day = {hours}

[devices.grid]
kind = "meter"
"""
_BATTERY = """
[devices.battery]
kind = "battery"
capacity_kwh = 13.5
charge_kw = 5
discharge_kw = 5
soc_min = 0.1
soc_max = 0.95
wear_per_kwh = 0.014
"""
_CAR_AND_TANK = """
[devices.car]
kind = "ev_charger"
visits = [{{ arrive = "17:00", leave = "07:00", energy_kwh = 14 }}]

[devices.tank]
kind = "water_heater"
power_kw = 3
modulating = {modulating}
litres = 200
min_c = 45
target_c = 50
max_c = 70

[simulation.devices.tank]
draw_kw = {{ daily = [
  0, 0, 0, 0, 0, 0, 0.4, 1, 0.4, 0.1, 0.1, 0.1,
  0.2, 0.1, 0.1, 0.1, 0.1, 0.2, 0.4, 0.5, 0.7, 0.4, 0.1, 0,
] }}
"""
_HEAT_PUMP = """
[devices.ac]
kind = "air_conditioner"
mode = "heat"
power_kw = 3
time_constant_h = 30
gain_c_per_kw = 16
min_c = 20
target_c = 21
max_c = 24
"""


def _market(zone: str) -> str:
    folder = DATA / "markets" / "DK_2025"
    spot = f'file = "{folder}/spot_{zone}_2025.csv", column = "spot_price_eur", unit = "EUR/MWh"'
    text = f"[prices]\nbuy = {{ {spot}, add = 0.07 }}\nsell = {{ {spot} }}\n\n[simulation.mfrr]\nspot = {{ {spot} }}\n"
    energy, capacity = (f'file = "{folder}/mfrr_{kind}_{zone}_2025.csv"' for kind in ("act", "cap"))
    for direction in ("Up", "Down"):
        text += f"""
[simulation.mfrr.{direction.lower()}]
called = {{ {energy}, column = "mFRRSA{direction}ReqMW" }}
price = {{ {energy}, column = "mFRRSA{direction}EUR", unit = "EUR/MWh" }}
capacity_price = {{ {capacity}, column = "{direction}PriceEUR", unit = "EUR/MW" }}
"""
    return text


def _sessions(charger: str, driver: str) -> str:
    file = DATA / "ev_heat" / "norway_ev_sessions.csv"
    columns = 'arrive = "plugin_time", leave = "plugout_time", energy = "energy_session"'
    keys = f'file = "{file}", {columns}, where = {{ user_id = "{driver}" }}, shift_days = {_CAR_SHIFT_DAYS}'
    return f"\n[simulation.devices.{charger}]\nsessions = {{ {keys} }}\n"


def _load(household: str) -> str:
    keys = f'history = "{_LEMLAB}/{household}.csv", column = "power", unit = "Wh", shift_days = {_LOAD_SHIFT_DAYS}'
    return f"\n[forecast]\nload_kw = {{ {keys} }}\n"


def _sun(peak_kw: float) -> str:
    keys = f'history = "{_LEMLAB}/pv_1_pu.csv", unit = "kW", scale = {peak_kw}, shift_days = {_LOAD_SHIFT_DAYS}'
    return f"output_kw = {{ {keys} }}"


def lone_battery(zone: str, hours: float) -> str:
    return _SITE.format(name="battery", hours=hours) + _BATTERY + _market(zone)


def whole_home(folder: Path, zone: str, household: str = "hh_3876_0", driver: str = DRIVERS[0]) -> str:
    with (DATA / "weather" / "dmi_fyn_2025.csv").open() as file:
        rows = [f"{int(row['unixtime']) - 3600},{row['temp_mean_past1h']}" for row in csv.DictReader(file)]
    (folder / "outdoor.csv").write_text("\n".join(["timestamp,outdoor_c", *rows, ""]))
    text = _SITE.format(name="home", hours=2) + _BATTERY + _CAR_AND_TANK.format(modulating="true") + _HEAT_PUMP
    text += f'\n[devices.roof]\nkind = "pv"\npeak_kw = 6\n{_sun(6)}\n'
    return text + _load(household) + 'outdoor_c = { file = "outdoor.csv" }\n' + _sessions("car", driver) + _market(zone)


def small_home(zone: str, household: str = "hh_3876_0", driver: str = DRIVERS[0]) -> str:
    """A car and an on/off heater, and no battery."""
    text = _SITE.format(name="small-home", hours=2) + _CAR_AND_TANK.format(modulating="false")
    return text + _load(household) + _sessions("car", driver) + _market(zone)


def community(folder: Path, zone: str, drivers: Sequence[str] = DRIVERS) -> str:
    """The example, with the sum of 15 households scaled to its mean load. It still plans by its own `visits`."""
    tables = [np.loadtxt(path, delimiter=",", skiprows=1) for path in sorted(_LEMLAB.glob("hh_*.csv"))]
    load = np.sum([table[:, 1] for table in tables], axis=0)
    rows = (
        f"{at_s:.0f},{kw:.3f}"
        for at_s, kw in zip(tables[0][:, 0], load * _COMMUNITY_LOAD_KW / load.mean(), strict=True)
    )
    (folder / "homes.csv").write_text("\n".join(["timestamp,load_kw", *rows, ""]))
    text = COMMUNITY.read_text().replace("Europe/Helsinki", "Europe/Copenhagen")
    forecast = f'[forecast]\nload_kw = {{ history = "homes.csv", shift_days = {_LOAD_SHIFT_DAYS} }}\n\n'
    text = text[: text.index("[prices]")] + forecast + text[text.index("[reserves.mfrr]") :]
    text = re.sub(r"output_kw = \{.*?\}", _sun(100), text, flags=re.S)
    return text + "".join(_sessions(f"charger{n}", driver) for n, driver in enumerate(drivers, 1)) + _market(zone)
