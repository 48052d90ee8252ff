"""The `[devices.ID]` tables of the site file."""

from typing import Annotated, Literal, get_args

from pydantic import Field

from controller.site.appliance import ApplianceSpec
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec
from controller.site.device_table import DeviceTable, OwnSeries
from controller.site.fields import (
    Positive,
)
from controller.site.inverter import BehindInverter
from controller.site.series import SeriesField
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec


class MeterSpec(DeviceTable):
    """A meter at a connection point, or at a member."""

    label = "Meters"

    kind: Literal["meter"]
    role: Literal["grid", "member"] | None = None
    """A member's meter with the role "grid" is a connection point of its own."""


class PvSpec(BehindInverter):
    """A PV plant."""

    label, colour = "PV", "#f2b705"
    can_produce = True
    own_series = OwnSeries("output_kw", "pv")

    kind: Literal["pv"]
    peak_kw: Positive
    output_kw: SeriesField | None = None
    curtailable: bool = True

    @property
    def rated_kw(self) -> float:
        return self.peak_kw


_AnySpec = MeterSpec | PvSpec | BatterySpec | ChargerSpec | WaterHeaterSpec | AirConditionerSpec | ApplianceSpec
DeviceSpec = Annotated[_AnySpec, Field(discriminator="kind")]

DEVICE_KINDS: dict[str, type[DeviceTable]] = {
    get_args(spec.model_fields["kind"].annotation)[0]: spec for spec in get_args(_AnySpec)
}
