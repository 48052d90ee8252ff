"""EMHASS's side of benchmarks/peer.py. It runs in EMHASS's environment and imports nothing of Gridkeel.

The first line on stdin describes the home, and is answered with EMHASS's version. Each later line asks
for a plan, and is answered with its first slot. Lines are JSON, in Gridkeel's units and signs.
"""

import json
import logging
import os
import sys
import time
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import pandas as pd
from emhass.optimization import Optimization

SLOT = pd.Timedelta(minutes=15)
SLOT_H = 0.25
W_PER_KW = 1000


class Peer:
    """One Optimization for the whole run, as EMHASS's own cache keeps it: built once, then warm-started."""

    def __init__(self, home: dict[str, Any]) -> None:
        self.home, battery, slots = home, home["battery"], home["slots"]
        # EMHASS takes Euler steps. These two rates make its step the exact one.
        thermal = {
            "heating_rate": home["tank_c_per_kw"] * home["heater_kw"] / SLOT_H,
            "cooling_constant": home["tank_c_per_kw"] * home["tank_loss_kw_per_c"] / SLOT_H,
            "min_temperatures": [home["tank_min_c"]] * slots,
            "max_temperatures": [home["tank_max_c"]] * slots,
        }
        config = json.loads((files("emhass") / "data/config_defaults.json").read_text()) | {
            "optimization_time_step": SLOT,
            "time_zone": "UTC",
            "maximum_power_from_grid": W_PER_KW * home["import_kw"],
            "maximum_power_to_grid": W_PER_KW * home["export_kw"],
            "set_use_pv": True,
            "set_use_battery": True,
            "set_nodischarge_to_grid": False,
            "battery_nominal_energy_capacity": W_PER_KW * battery["capacity_kwh"],
            "battery_charge_power_max": W_PER_KW * battery["charge_kw"],
            # It takes the discharge limit before losses, but the charge limit at the terminals.
            "battery_discharge_power_max": W_PER_KW * battery["discharge_kw"] / battery["discharge_efficiency"],
            "battery_charge_efficiency": battery["charge_efficiency"],
            "battery_discharge_efficiency": battery["discharge_efficiency"],
            "battery_minimum_state_of_charge": battery["soc_min"],
            "battery_maximum_state_of_charge": battery["soc_max"],
            "weight_battery_charge": battery["wear_per_kwh"],
            "weight_battery_discharge": battery["wear_per_kwh"],
            "number_of_deferrable_loads": 2,
            "nominal_power_of_deferrable_loads": [W_PER_KW * home["car_max_kw"], W_PER_KW * home["heater_kw"]],
            "minimum_power_of_deferrable_loads": [W_PER_KW * home["car_min_kw"], 0.0],
            "treat_deferrable_load_as_semi_cont": [False, home["heater_is_on_off"]],
            "def_load_config": [{}, {"thermal_config": thermal}],
        }
        logger = logging.getLogger("emhass")
        self.optimization = Optimization(config, config, config, "buy", "sell", "profit", {}, logger, None, slots)

    def plan(self, asked: dict[str, Any]) -> dict[str, Any]:
        home = self.home
        index = pd.date_range(pd.Timestamp(asked["at_s"], unit="s", tz="UTC"), periods=home["slots"], freq=SLOT)
        data = pd.DataFrame({name: asked[name] for name in ("buy", "sell", "load", "pv", "draw")}, index)
        # This model has no hot-water draw, but a colder room takes the same heat from the tank.
        data["outdoor_temperature_forecast"] = home["room_c"] - data["draw"] / home["tank_loss_kw_per_c"]
        pv_w, load_w = W_PER_KW * data["pv"], W_PER_KW * data["load"]
        self.optimization.optim_conf["def_load_config"][1]["thermal_config"]["start_temperature"] = asked["tank_c"]

        started = time.perf_counter()
        self.optimization.update_thermal_start_temps(self.optimization.optim_conf)
        result = self.optimization.perform_naive_mpc_optim(
            data,
            pv_w,
            load_w,
            home["slots"],
            soc_init=asked["soc"],
            soc_final=home["battery"]["end_soc"],
            def_total_hours=[asked["car_due_kwh"] / home["car_max_kw"], 0],
            def_start_timestep=[asked["car_from_slot"], 0],
            def_end_timestep=[asked["car_to_slot"], 0],
        )
        seconds = time.perf_counter() - started

        first, power_kw = result.iloc[0], None
        # Its last resort drops the on/off rule, and so is no plan for this home.
        if first["optim_status"] in ("Optimal", "Optimal (Incumbent)"):
            power_kw = {
                "roof": -first["P_PV"] / W_PER_KW,
                "battery": -first["P_batt"] / W_PER_KW,
                "car": first["P_deferrable0"] / W_PER_KW,
                "tank": first["P_deferrable1"] / W_PER_KW,
            }
        return {"power_kw": power_kw, "seconds": seconds, "hit_limit": first["optim_status"] == "Optimal (Incumbent)"}


def main() -> None:
    with os.fdopen(os.dup(1), "w", buffering=1) as answers:
        os.dup2(2, 1)  # whatever the solver prints must not be taken for an answer
        peer = Peer(json.loads(sys.stdin.readline()))
        print(json.dumps(version("emhass")), file=answers)
        for line in sys.stdin:
            print(json.dumps(peer.plan(json.loads(line))), file=answers)


if __name__ == "__main__":
    main()
