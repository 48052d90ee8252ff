"""What every `[devices.ID]` table has."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import AfterValidator, Field, PlainValidator

from drivers.common.tomlfile import Table
from drivers.registry import parse_address
from drivers.transport import DeviceAddress


def _address(value: object) -> DeviceAddress:
    return parse_address(str(value))


def _each_once(phases: list[int]) -> list[int]:
    if len(set(phases)) < len(phases):
        raise ValueError("names a phase twice; write it as [2] or [1, 2, 3]")
    return phases


class OwnSeries(NamedTuple):
    """A key of a device's table that holds a time series, and how that series is learned from measurements."""

    key: str
    learned_as: Literal["pv", "draw"]


class DeviceTable(Table):
    """What the table of every kind of device has. Commands that touch no hardware need no profile or address.

    The class variables tell the rest of the program what it must know of every kind, such as its label.
    """

    label: ClassVar[str]
    """What tables and plots call the devices of this kind."""
    colour: ClassVar[str] = "#8a94a0"
    can_produce: ClassVar[bool] = False
    measures_power: ClassVar[bool] = True
    needs_outdoor_temperature: ClassVar[bool] = False
    own_series: ClassVar[OwnSeries | None] = None

    kind: str
    member: str | None = None
    """Left out, the device is shared."""
    profile: str | None = None
    modbus: Annotated[DeviceAddress, PlainValidator(_address)] | None = None
    """The device's address. Only its protocol looks inside it."""
    options: dict[str, Any] = Field(default_factory=dict)
    """Settings that the profile declares, and checks."""
    reaction_s: Annotated[float, Field(gt=0, le=3600)] | None = None
    """As measured, in place of the profile's figure."""
    wired_to: Annotated[list[Literal[1, 2, 3]], Field(min_length=1), AfterValidator(_each_once)] | None = None
    """The phases of the grid meter that share its power."""

    @property
    def on_phases(self) -> tuple[int, ...]:
        return tuple(self.wired_to or (1, 2, 3))

    @property
    def phase_shares(self) -> tuple[float, ...]:
        """How its power is shared between L1, L2 and L3."""
        return tuple(1 / len(self.on_phases) if phase in self.on_phases else 0.0 for phase in (1, 2, 3))

    @property
    def rated_kw(self) -> float | None:
        return None

    @property
    def profile_kind(self) -> str:
        """The kind of profile that can steer it."""
        return self.kind

    @property
    def reported(self) -> tuple[str, ...]:
        """The fields of its telemetry beside its power."""
        return ()
