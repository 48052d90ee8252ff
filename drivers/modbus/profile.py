"""Loads device profiles: the shipped ones by name, a user's own by path."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import cast

from drivers.common.errors import InputError
from drivers.common.tomlfile import read_toml, suggest
from drivers.modbus.crosscheck import problems
from drivers.modbus.schema import ProfileFile
from drivers.traits import DeviceTraits

_SHIPPED = Path(__file__).parents[1] / "profiles"


@dataclass(frozen=True, slots=True)
class Profile:
    """A profile file that has passed every check."""

    name: str
    file: ProfileFile = field(repr=False, hash=False)

    @property
    def kind(self) -> str:
        return self.file.kind

    @property
    def reaction_s(self) -> float:
        return self.file.reaction_s

    @property
    def watchdog_s(self) -> float | None:
        """None where the last command stays in force for good."""
        return self.file.watchdog_s

    @property
    def when_abandoned(self) -> str | None:
        """What the device does once commands stop. None where it takes none."""
        return self.file.when_abandoned

    @property
    def estimates_power(self) -> bool:
        """Whether its power is its rating times its state, or not given at all."""
        return "power_kw" not in self.file.read

    @property
    def current_step_a(self) -> float:
        return self.file.current_step_a

    @property
    def is_on_off(self) -> bool:
        return self.file.on_off

    @property
    def frequency_step_hz(self) -> float | None:
        """None where it is unknown, as is `frequency_refresh_s`."""
        return self.file.frequency_step_hz

    @property
    def frequency_refresh_s(self) -> float | None:
        return self.file.frequency_refresh_s

    @property
    def unit(self) -> int:
        """The unit id for addresses that name none."""
        return self.file.modbus.unit

    @property
    def traits(self) -> DeviceTraits:
        file = self.file
        return DeviceTraits(
            reaction_s=file.reaction_s,
            refresh_s=file.modbus.poll_s,
            current_step_a=file.current_step_a,
            watchdog_s=file.watchdog_s,
            reports_frequency="frequency_hz" in file.read,
            frequency_step_hz=file.frequency_step_hz,
            frequency_refresh_s=file.frequency_refresh_s,
        )

    def check_options(self, options: Mapping[str, object]) -> None:
        """Raises InputError, with a message that starts with the option's key and a colon."""
        for key, value in options.items():
            if problem := self._option_problem(key, value):
                raise InputError(f"{key}: {problem}")

    def with_defaults(self, options: Mapping[str, object]) -> dict[str, float]:
        """Every option's value, once `options` has been checked."""
        self.check_options(options)
        return {key: cast(float, options.get(key, option.default)) for key, option in self.file.options.items()}

    def _option_problem(self, key: str, value: object) -> str | None:
        declared, points = self.file.options, self.file.points.values()
        if key not in declared:
            mend = suggest(key, declared) if declared else "it takes none, so remove it"
            return f'not an option of the profile "{self.name}"; {mend}'
        option = declared[key]
        if isinstance(option.default, bool):
            return None if isinstance(value, bool) else f"should be true or false, not {value!r:.60}"
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= 1e12:
            return f"should be a number, not {value!r:.60}"
        allowed = [f"{choice:g}" for choice in option.choices]
        if option.range:
            allowed.append("from {:g} to {:g}".format(*option.range))
        is_in_range = option.range and option.range[0] <= value <= option.range[1]
        if allowed and value not in option.choices and not is_in_range:
            return f"should be {' or '.join(allowed)}, not {value:g}"
        if option.whole and value != int(value):
            return f"should be a whole number, not {value:g}"
        for point in points:
            if point.channel == key and value not in range(1, (0x10000 - (point.address or 0)) // point.size + 1):
                return f"should be a channel, counted from 1, not {value:g}"
        if any(point.unit == key for point in points) and value not in range(256):
            return f"should be a unit id from 0 to 255, not {value:g}"
        if any(point.scale == key for point in points) and value == 0:
            return "is a scale, so it cannot be zero"
        return None


def shipped_names() -> list[str]:
    return sorted(path.stem for path in _SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path) -> Profile:
    """A shipped profile, or a path ending in .toml, taken from `folder`. Raises InputError."""
    if name.endswith(".toml") and "\0" not in name:
        return _load(folder / name)
    return _load_shipped(name)


@cache
def _load_shipped(name: str) -> Profile:
    if name not in (names := shipped_names()):
        raise InputError(f'"{name}" is neither a shipped profile nor a .toml file; {suggest(name, names)}')
    return _load(_SHIPPED / f"{name}.toml")


def _load(path: Path) -> Profile:
    file = read_toml(path, ProfileFile)
    if problem := next(problems(file), None):
        raise InputError(f"{path}: {problem}")
    profile = Profile(path.stem, file)
    try:
        profile.check_options({key: option.default for key, option in file.options.items()})
    except InputError as error:
        raise InputError(f"{path}: options.{error} (its default)") from None
    return profile
