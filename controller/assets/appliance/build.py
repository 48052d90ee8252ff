"""Chooses the model of an appliance."""

from zoneinfo import ZoneInfo

from controller.assets.appliance.base import Appliance
from controller.assets.appliance.interruptible import InterruptibleAppliance
from controller.assets.appliance.single_run import SingleRunAppliance
from controller.site.appliance import ApplianceSpec


def build_appliance(id: str, spec: ApplianceSpec, zone: ZoneInfo) -> Appliance:
    return InterruptibleAppliance(id, spec, zone) if spec.interruptible else SingleRunAppliance(id, spec, zone)
