"""A script of faults. Its times are seconds from the moment it is started."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from controller.site.devices import DEVICE_KINDS
from controller.site.fields import NonNegative, Positive
from controller.site.model import Site
from drivers.common.errors import InputError
from drivers.common.tomlfile import Table, key_error, read_toml, suggest
from simulators.devices.modbus.registers.catalogue import has_own_profile


class Fault(Table):
    """Something that goes wrong with one simulated device, from `start_s` on."""

    device_kinds: ClassVar[tuple[str, ...] | None] = None
    """The kinds of device, or of profile, that can have it. None if all can."""
    kind: str
    device: str
    start_s: NonNegative = 0.0
    duration_s: Positive | None = None
    """Left out, it lasts. A reboot or a dropped connection then takes no time."""


class Silence(Fault):
    """The device keeps its connection, but answers nothing."""

    kind: Literal["silence"] = "silence"


class Delay(Fault):
    """The device answers `delay_s` late."""

    kind: Literal["delay"] = "delay"
    delay_s: Annotated[float, Field(gt=0, le=600)]


class ModbusException(Fault):
    """The device refuses every request with this Modbus exception code."""

    kind: Literal["exception"] = "exception"
    code: Annotated[int, Field(ge=1, le=255)] = 4


class Drop(Fault):
    """The device closes its connections, and closes a new one at its first request."""

    kind: Literal["drop"] = "drop"


class Reboot(Fault):
    """The device restarts: it is silent meanwhile, and loses every setting that is not in flash."""

    kind: Literal["reboot"] = "reboot"
    reset_counters: bool = False


class Frozen(Fault):
    """The device's measurements stay as they were when the fault began."""

    kind: Literal["frozen"] = "frozen"


class NotAvailable(Fault):
    """The device's measurements read as its own code for a missing value."""

    kind: Literal["not_available"] = "not_available"


class SleepingCar(Fault):
    """The car takes no current although it is offered some."""

    device_kinds = ("ev_charger",)
    kind: Literal["sleeping_car"] = "sleeping_car"
    wakes: bool = True
    """Whether it wakes when the current is paused and then resumed."""


class SetpointReset(Fault):
    """The device's setpoint returns to its power-on value, every `every_s` seconds."""

    device_kinds = tuple(sorted(DEVICE_KINDS.keys() - {"meter"}))
    kind: Literal["setpoint_reset"] = "setpoint_reset"
    every_s: Annotated[float, Field(ge=0.1)] = 60.0


class Remote(Fault):
    """An occupant changes an air conditioner's settings, and puts them back at the fault's end."""

    device_kinds = ("air_conditioner",)
    kind: Literal["remote"] = "remote"
    setpoint_c: Annotated[float, Field(ge=16, le=32)] | None = None
    running: bool | None = None
    mode: Literal["heat", "cool"] | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if self.setpoint_c is None and self.running is None and self.mode is None:
            raise key_error("setpoint_c", "is missing; add it, running or mode")
        return self


AnyFault = Annotated[
    Silence | Delay | ModbusException | Drop | Reboot | Frozen | NotAvailable | SleepingCar | SetpointReset | Remote,
    Field(discriminator="kind"),
]


class FaultScript(Table):
    """The file that `gridkeel simulate --faults` takes."""

    format: Literal[1] = 1
    faults: list[AnyFault] = Field(default_factory=list)

    @model_validator(mode="after")
    def _has_a_fault(self) -> Self:
        if not self.faults:
            raise key_error("faults", "is missing; add a [[faults]] table")
        return self


def load_faults(path: Path, site: Site) -> Sequence[Fault]:
    """The faults of a script file, checked against the site. Raises InputError."""
    faults = read_toml(path, FaultScript).faults
    check_faults(faults, site, f"{path}: ")
    return faults


def check_faults(faults: Sequence[Fault], site: Site, source: str = "") -> None:
    """Raises InputError for a fault that none of the site's simulators can have."""
    for number, fault in enumerate(faults):
        name = fault.device
        spec = site.devices.get(name)
        if spec is None:
            problem = f'the site has no device "{name}"; {suggest(name, site.devices)}'
        elif has_own_profile(site, name):
            problem = f'"{name}" has a profile file of its own, and so no simulator; remove this fault'
        elif fault.device_kinds and {spec.kind, spec.profile_kind}.isdisjoint(fault.device_kinds):
            kinds = ", ".join(fault.device_kinds)
            problem = f'"{name}" is of the kind {spec.kind}; for "{fault.kind}" name a device of the kind {kinds}'
        else:
            continue
        raise InputError(f"{source}faults[{number}].device: {problem}")
