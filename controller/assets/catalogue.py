"""Which asset stands for which kind of device."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

from controller.assets.appliance.build import build_appliance
from controller.assets.base import Asset
from controller.assets.battery.asset import Battery
from controller.assets.ev.asset import Charger
from controller.assets.ev.power import Setting
from controller.assets.pv import Pv
from controller.assets.thermal.air_conditioner import AirConditioner
from controller.assets.thermal.disinfected_heater import DisinfectedHeater
from controller.assets.thermal.water_heater import WaterHeater
from controller.series.sessions import recorded_sessions
from controller.site.model import Site
from drivers.common.errors import InputError
from drivers.registry import load_profile
from drivers.traits import DeviceTraits

A = TypeVar("A", bound=Asset)

ASSET_KINDS: Mapping[str, Callable[[str, Any, ZoneInfo], Asset]] = {
    "pv": lambda id, spec, zone: Pv(id, spec),
    "battery": lambda id, spec, zone: Battery(id, spec),
    "ev_charger": Charger,
    "water_heater": lambda id, spec, zone: (DisinfectedHeater if spec.legionella else WaterHeater)(id, spec, zone),
    "air_conditioner": AirConditioner,
    "appliance": build_appliance,
}
"""By the site file's `kind`: what builds the asset from its id, its table and the site's time zone."""


def assets_of(site: Site) -> dict[str, Asset]:
    """Every device of the site but its meters. Commands that touch no hardware need no valid profile."""
    assets = {}
    for name, spec in site.devices.items():
        if spec.kind == "meter":
            continue
        asset = assets[name] = ASSET_KINDS[spec.kind](name, spec, site.site.timezone)
        asset.phase_shares = spec.phase_shares
        if traits := traits_of(site, name):
            asset.fit(traits)
    setting = Setting(has_fuse=bool(site.network().fused), makes_offers=site.makes_offers)
    for name, charger in of_kind(assets, Charger).items():
        charger.power.setting = setting
        if charger.spec.history is not None:
            charger.learn_from(recorded_sessions(site, f"devices.{name}.history", charger.spec.history))
    return assets


def traits_of(site: Site, name: str) -> DeviceTraits | None:
    """From a device's profile, with its measured `reaction_s` if there is one. None without a valid profile."""
    spec = site.devices[name]
    if spec.profile is None:
        return None
    try:
        traits = load_profile(spec.profile, site.folder).traits
    except InputError:
        return None
    return replace(traits, reaction_s=max(spec.reaction_s or traits.reaction_s, traits.refresh_s))


def of_kind(assets: Mapping[str, Asset], kind: type[A]) -> dict[str, A]:
    """For a request that names one kind, such as a car's visit or a tank's boost."""
    return {name: asset for name, asset in assets.items() if isinstance(asset, kind)}
