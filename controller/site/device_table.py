"""What every `[devices.ID]` table has."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from drivers.address import Address
from drivers.tomlfile import Table


def _address(value: Any) -> Address:
    return value if isinstance(value, Address) else Address.parse(str(value))


class DeviceTable(Table):
    """How a device is reached. Commands that touch no hardware need none of it."""

    member: str | None = None
    """Left out, the device is shared."""
    profile: str | None = None
    modbus: Annotated[Address, PlainValidator(_address)] | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    """Settings that the profile declares, and checks."""

    @property
    def rated_kw(self) -> float | None:
        return None
