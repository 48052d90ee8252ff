"""Which asset stands for which kind of device."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from controller.assets.base import Asset
from controller.assets.battery.asset import Battery
from controller.assets.ev.asset import Charger
from controller.assets.pv import Pv
from controller.assets.thermal.air_conditioner import AirConditioner
from controller.assets.thermal.disinfected_heater import DisinfectedHeater
from controller.assets.thermal.water_heater import WaterHeater
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec, stays_between
from controller.site.device_table import DeviceTable
from controller.site.devices import PvSpec
from controller.site.model import Site
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec
from drivers.common.errors import InputError
from drivers.modbus.profile import load_profile

_FAST_S = 5.0


def assets_of(site: Site) -> dict[str, Asset]:
    """Every device of the site but its meters."""
    assets: dict[str, Asset] = {}
    for name, spec in site.devices.items():
        match spec:
            case BatterySpec():
                assets[name] = Battery(name, spec)
            case PvSpec():
                assets[name] = Pv(name, spec)
            case ChargerSpec():
                assets[name] = Charger(name, spec, partial(stays_between, spec.visits, site.site.timezone))
            case WaterHeaterSpec():
                kind = DisinfectedHeater if spec.legionella else WaterHeater
                assets[name] = kind(name, spec, site.site.timezone)
            case AirConditionerSpec():
                assets[name] = AirConditioner(name, spec, site.site.timezone)
    for name, asset in assets.items():
        _fit(asset, site.devices[name], site.folder)
    return assets


def _fit(asset: Asset, spec: DeviceTable, folder: Path) -> None:
    """To its wiring, and to what its profile knows. Commands that touch no hardware need no valid profile."""
    asset.phase_shares = tuple((phase in spec.on_phases) / len(spec.on_phases) for phase in (1, 2, 3))
    with suppress(InputError):
        if spec.profile is not None:
            profile = load_profile(spec.profile, folder)
            asset.reaction_s = max(asset.reaction_s, spec.reaction_s or profile.reaction_s, profile.file.modbus.poll_s)
            asset.is_fast &= asset.reaction_s <= _FAST_S
            if isinstance(asset, Charger):
                asset.take_steps_of(profile.current_step_a)
