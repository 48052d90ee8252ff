"""What every device profile has, whatever its protocol. docs/reference/profiles.md describes the keys."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

from pydantic import Field, PlainValidator

from drivers.common.errors import InputError
from drivers.common.tomlfile import Table, suggest
from drivers.kinds import KINDS
from drivers.traits import DeviceTraits

DEFAULT_PROTOCOL = "modbus"
"""Of a profile that names none."""

Seconds = Annotated[float, Field(gt=0)]
if TYPE_CHECKING:
    KindName = str
else:
    KindName = Literal[*KINDS]


def one_of_types(wanted: str, *types: type) -> PlainValidator:
    """A choice of types that fails with one message, where a union would give one for each."""

    def check(value: Any) -> Any:
        if type(value) not in types:
            raise ValueError(f"should be {wanted}, not {value!r:.60}")
        return value

    return PlainValidator(check)


class Option(Table):
    """A setting that the site file may give. It has the type of its default."""

    about: str
    default: Annotated[float, one_of_types("true, false or a number", bool, int, float)]
    choices: list[float] = Field(default_factory=list)
    range: Annotated[list[float], Field(min_length=2, max_length=2)] | None = None
    """The minimum and the maximum, besides any `choices`."""
    whole: bool = False

    def problem_with(self, value: object) -> str | None:
        """What is wrong with a value for this option, if anything."""
        if isinstance(self.default, bool):
            return None if isinstance(value, bool) else f"should be true or false, not {value!r:.60}"
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e12:
            return f"should be a number, not {value!r:.60}"
        allowed = [f"{choice:g}" for choice in self.choices]
        if self.range:
            allowed.append("from {:g} to {:g}".format(*self.range))
        is_in_range = self.range and self.range[0] <= value <= self.range[1]
        if allowed and value not in self.choices and not is_in_range:
            return f"should be {' or '.join(allowed)}, not {value:g}"
        if self.whole and value != int(value):
            return f"should be a whole number, not {value:g}"
        return None


class ProfileHeader(Table):
    """The keys that every profile file has. Each protocol adds its own in a subclass."""

    format: Literal[1]
    protocol: str = DEFAULT_PROTOCOL
    title: str
    kind: KindName
    sources: Annotated[list[str], Field(min_length=1)]
    tested_on_hardware: bool = False
    reaction_s: Seconds
    watchdog_s: Seconds | None = None
    when_abandoned: str | None = None
    on_off: bool = False
    frequency_step_hz: Annotated[float, Field(gt=0)] | None = None
    frequency_refresh_s: Seconds | None = None
    options: dict[str, Option] = Field(default_factory=dict)

    def traits(
        self,
        *,
        reads: tuple[str, ...],
        is_steerable: bool,
        refresh_s: float = 0.0,
        current_step_a: float = 0.1,
        watchdog_is_optional: bool = False,
        switches_phases: bool = False,
    ) -> DeviceTraits:
        """Joins what these keys say with what only the protocol can tell."""
        return DeviceTraits(
            reads=reads,
            refresh_s=refresh_s,
            frequency_step_hz=self.frequency_step_hz,
            frequency_refresh_s=self.frequency_refresh_s,
            is_steerable=is_steerable,
            is_on_off=self.on_off or KINDS[self.kind].is_on_off,
            reaction_s=self.reaction_s,
            current_step_a=current_step_a,
            watchdog_s=self.watchdog_s,
            watchdog_is_optional=watchdog_is_optional,
            when_abandoned=self.when_abandoned,
            switches_phases=switches_phases,
        )


@dataclass(frozen=True)
class Profile(ABC):
    """The description of one model of device, which has passed every check. Each protocol has its own subclass."""

    name: str
    file: ProfileHeader = field(repr=False, hash=False)
    is_shipped: bool = field(compare=False)
    """False for a user's own file."""

    @property
    def kind(self) -> str:
        return self.file.kind

    @property
    @abstractmethod
    def traits(self) -> DeviceTraits:
        """All that the controller may know of such a device."""

    def check_options(self, options: Mapping[str, object]) -> None:
        """Raises InputError, with a message that starts with the option's key and a colon."""
        declared = self.file.options
        for key, value in options.items():
            if key not in declared:
                advice = suggest(key, declared) if declared else "it takes none, so remove it"
                raise InputError(f'{key}: not an option of the profile "{self.name}"; {advice}')
            if problem := declared[key].problem_with(value) or self._problem_in_use(key, cast(float, value)):
                raise InputError(f"{key}: {problem}")

    def with_defaults(self, options: Mapping[str, object]) -> dict[str, float]:
        """Every option's value, once `options` has been checked."""
        self.check_options(options)
        return {key: cast(float, options.get(key, option.default)) for key, option in self.file.options.items()}

    def details(self) -> dict[str, object]:
        """What `gridkeel profiles NAME --json` adds to the summary."""
        return {"options": {name: option.model_dump() for name, option in self.file.options.items()}}

    def remarks(self) -> list[str]:
        """Sentences that `gridkeel profiles NAME` shows about how the device is reached."""
        return []

    def point_rows(self) -> list[dict[str, str]]:
        """The table that `gridkeel profiles NAME` shows of the device's values. A row's keys are the headings."""
        return []

    def _problem_in_use(self, key: str, value: float) -> str | None:
        """Why the protocol cannot use a value that the option itself allows."""
        return None
