"""Which asset stands for which kind of device."""

from functools import partial

from controller.assets.air_conditioner import AirConditioner
from controller.assets.base import Asset
from controller.assets.battery import Battery
from controller.assets.charger import Charger
from controller.assets.disinfected_heater import DisinfectedHeater
from controller.assets.pv import Pv
from controller.assets.water_heater import WaterHeater
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec, stays_between
from controller.site.devices import PvSpec
from controller.site.model import Site
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec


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
    return assets
