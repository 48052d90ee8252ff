"""What every `[devices.ID]` table has."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, PlainValidator

from drivers.common.tomlfile import Table
from drivers.modbus.address import Address


def _address(value: Any) -> Address:
    return value if isinstance(value, Address) else Address.parse(str(value))


def _each_once(phases: list[int]) -> list[int]:
    if len(set(phases)) < len(phases):
        raise ValueError("names a phase twice; write it as [2] or [1, 2, 3]")
    return phases


class DeviceTable(Table):
    """How a device is reached. Commands that touch no hardware need none of it."""

    member: str | None = None
    """Left out, the device is shared."""
    profile: str | None = None
    modbus: Annotated[Address, PlainValidator(_address)] | None = None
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
    def rated_kw(self) -> float | None:
        return None
