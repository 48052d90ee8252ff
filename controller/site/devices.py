"""The `[devices.ID]` tables of the site file."""

from typing import Annotated, Literal

from pydantic import Field

from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec
from controller.site.device_table import DeviceTable
from controller.site.fields import (
    Positive,
)
from controller.site.series import SeriesField
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec


class MeterSpec(DeviceTable):
    kind: Literal["meter"]
    role: Literal["grid", "member"] | None = None
    """A member's meter with the role "grid" is a connection point of its own."""


class PvSpec(DeviceTable):
    kind: Literal["pv"]
    peak_kw: Positive
    output_kw: SeriesField | None = None
    curtailable: bool = True

    @property
    def rated_kw(self) -> float:
        return self.peak_kw


DeviceSpec = Annotated[
    MeterSpec | PvSpec | BatterySpec | ChargerSpec | WaterHeaterSpec | AirConditionerSpec,
    Field(discriminator="kind"),
]
