"""The web API's own documents. It also passes on those of MQTT. docs/owners/dashboard.md is the reference."""

from datetime import datetime
from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from controller.domain.commitments import Direction, Kind
from controller.wire.inbound import Instant
from controller.wire.outbound import Document, Number
from controller.wire.owner import LONGEST_BOOST_MINUTES
from drivers.common.tomlfile import key_error


class DeviceEntry(Document):
    """One device, as the dashboard lists it."""

    kind: str
    label: str
    member: str | None = None
    capacity_kwh: float | None = None


class SiteDocument(Document):
    """What does not change while the daemon runs: the site's settings, devices and members."""

    id: str
    timezone: str
    currency: str
    tolerance: float
    devices: dict[str, DeviceEntry]
    members: dict[str, str]
    """Names by id."""


class CarEntry(Document):
    """A car's present charging session, or else the next one."""

    arrive: datetime
    leave: datetime
    energy_kwh: Number
    target_soc: Number | None = None
    one_off: bool


class CommitmentEntry(Document):
    """An order or award that is running or still to come."""

    kind: Kind
    id: str
    product: str
    direction: Direction | None
    power_kw: Number
    start: datetime
    end: datetime
    running: bool


class NowDocument(Document):
    """The site at this moment. `status` and `telemetry` are added as they were published."""

    time: datetime
    broker_connected: bool
    paused_until: datetime | None = None
    boosts: dict[str, datetime]
    cars: dict[str, CarEntry]
    commitments: list[CommitmentEntry]


class Message(BaseModel):
    """The body of a request. Unknown keys are refused."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False, extra="forbid", defer_build=True)


class BoostRequest(Message):
    """Heats a water heater to its maximum now, for at most this long."""

    minutes: Annotated[float, Field(gt=0, le=LONGEST_BOOST_MINUTES)] = 60


class PauseRequest(Message):
    """Pauses the sale of reserves, for some minutes or until a time."""

    minutes: Annotated[float, Field(gt=0, le=1e6)] | None = None
    until: Instant | None = None

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if (self.minutes is None) == (self.until is None):
            raise key_error("minutes", "or until is needed, and not both")
        return self
