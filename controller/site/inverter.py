"""Hybrid inverters in the site file."""

from dataclasses import dataclass

from controller.site.device_table import DeviceTable
from controller.site.fields import Positive
from drivers.common.tomlfile import Table


class InverterTable(Table):
    """An inverter that PV and batteries share."""

    ac_kw: Positive
    """What its devices can pass together, in either direction."""


class BehindInverter(DeviceTable):
    """A device that may share an inverter with others."""

    inverter: str | None = None


@dataclass(frozen=True, slots=True)
class Inverter:
    """The sum of these devices' powers lies within ± `ac_kw`. So a battery can take sun beyond that limit."""

    name: str
    ac_kw: float
    plants: tuple[str, ...]
    batteries: tuple[str, ...]

    @property
    def devices(self) -> tuple[str, ...]:
        return self.plants + self.batteries
