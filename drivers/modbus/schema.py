"""The tables of a Modbus profile. docs/reference/profiles.md describes every key."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from drivers.common.tomlfile import Table, key_error
from drivers.modbus import sunspec
from drivers.modbus.codec import TableName, TypeName, words_in
from drivers.profile import ProfileHeader, one_of_types

WordOrder = Literal["high_first", "low_first"]

SAVED = "saved"
"""The input that stands for what a register held before control was taken."""
SHORTEST_FEED_S = 0.5


def _known_to_sunspec(name: str) -> str:
    sunspec.definition(name)
    return name


State = Annotated[int | str, one_of_types("a whole number or text", int, str)]
Condition = dict[str, Annotated[list[bool | float], BeforeValidator(lambda one: one if type(one) is list else [one])]]
"""Names of options or inputs, each with the value or values that it must have."""
Three = Annotated[list[str], Field(min_length=3, max_length=3)]


def is_met(condition: Condition, values: Mapping[str, object]) -> bool:
    return all(values.get(name) in wanted for name, wanted in condition.items())


class Modbus(Table):
    """What the device's server can take."""

    unit: Annotated[int, Field(ge=0, le=255)] = 1
    max_read: Annotated[int, Field(ge=1, le=125)] = 125
    max_gap: Annotated[int, Field(ge=0, le=125)] = 0
    write_function: Literal[6, 16] = 16
    word_order: WordOrder = "high_first"
    swap_bytes: bool = False
    pause_s: Annotated[float, Field(ge=0, le=10)] = 0.0
    """Between one reply and the next request."""
    poll_s: Annotated[float, Field(ge=0, le=600)] = 0.0
    """The shortest time between polls."""
    command_pause_s: Annotated[float, Field(ge=0, le=600)] = 0.0
    """The shortest time between one command and a different one."""
    connect_delay_s: Annotated[float, Field(ge=0, le=30)] = 0.0
    timeout_s: Annotated[float, Field(ge=0.05, le=30)] = 1.0


class Point(Table):
    """One value: at a fixed address, or wherever discovery finds the first of some SunSpec points."""

    address: Annotated[int, Field(ge=0, le=0xFFFF)] | None = None
    sunspec: list[Annotated[str, AfterValidator(_known_to_sunspec)]] = Field(default_factory=list)
    table: TableName = "holding"
    type: TypeName = "uint16"
    length: Annotated[int, Field(ge=1, le=125)] | None = None
    word_order: WordOrder | None = None
    unit: Annotated[int | str, one_of_types("a unit id or an option's name", int, str)] | None = None
    not_available: list[Annotated[int, Field(ge=0)]] = Field(default_factory=list)
    scale: Annotated[float | str, one_of_types("a number or an option's name", int, float, str)] = 1.0
    channel: str | None = None
    """An option that counts from 1 and moves the address on by one value each time."""
    optional: bool = False
    flash: bool = False
    writes_per_day: Annotated[int, Field(ge=1, le=1000)] = 48
    shown_by: str | None = None
    """Where a write-only point can be read."""
    tolerance: Annotated[float, Field(ge=0)] = 0.0
    """How far the device may round what is written."""
    yes: list[State] = Field(default_factory=list)
    no: list[State] = Field(default_factory=list)
    codes: dict[str, int] = Field(default_factory=dict)

    @property
    def size(self) -> int:
        """In registers."""
        if self.sunspec:
            return max(sunspec.definition(name).codec.size for name in self.sunspec)
        return self.length or words_in(self.type)

    @property
    def is_text(self) -> bool:
        types = [sunspec.definition(name).codec.type for name in self.sunspec]
        return "string" in (self.type, *types)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.address is None) == (not self.sunspec):
            raise key_error("address", "give either `address` or `sunspec`")
        for key in ("table", "type", "length", "word_order", "unit", "not_available", "channel"):
            if self.sunspec and key in self.model_fields_set:
                raise key_error(key, "comes from the SunSpec model; remove it")
        if (self.type == "string") != (self.length is not None):
            raise key_error("length", "give it, in registers, for a string and for nothing else")
        if (self.address or 0) + self.size > 0x10000:
            raise key_error("address", "the value would run past register 65535; lower it")
        if not isinstance(self.scale, str) and not 1e-12 <= abs(self.scale) <= 1e12:
            raise key_error("scale", "must be finite and not zero")
        if isinstance(self.unit, int) and not 0 <= self.unit <= 255:
            raise key_error("unit", "must be from 0 to 255")
        if self.table in ("coil", "discrete") and self.type != "uint16":
            raise key_error("type", f"a {self.table} is one bit; remove it")
        if "writes_per_day" in self.model_fields_set and not self.flash:
            raise key_error("writes_per_day", "is the budget of a flash register; add flash = true")
        if any(code >> 16 * self.size for code in self.not_available):
            raise key_error("not_available", f"a code is wider than the point's {16 * self.size} bits")
        return self


class Fault(Table):
    """Values of a point that make the whole poll worthless."""

    point: str
    values: list[State]
    says: str


class Override(Table):
    """Values of a point which show that an occupant has taken over."""

    point: str
    values: list[State]


class Phases(Table):
    """A meter's points for L1, L2 and L3. The powers give the currents their direction."""

    currents: Three
    powers: Three | None = None


class Step(Table):
    """One write."""

    point: str
    value: float | None = None
    input: str | None = None
    optional: bool = False
    always: bool = False
    with_next: bool = False
    """Sent in one request with the step after it."""
    when: Condition = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if (self.value is None) == (self.input is None):
            raise key_error("value", "give either `value` or `input`")
        return self


class Control(Table):
    """One method of steering the device: what to write to take it, to command it and to release it."""

    when: Condition = Field(default_factory=dict)
    take: list[Step] = Field(default_factory=list)
    command: Annotated[list[Step], Field(min_length=1)]
    keep_alive: list[str] = Field(default_factory=list)
    repeat_s: Annotated[float, Field(ge=0.5)] | None = None
    timeout_point: str | None = None
    read_back: list[str] = Field(default_factory=list)
    occupant: list[str] = Field(default_factory=list)
    """Points that an occupant can change too."""
    release: list[Step] = Field(default_factory=list)

    @property
    def steps(self) -> list[Step]:
        return [*self.take, *self.command, *self.release]


class ProfileFile(ProfileHeader):
    """The profile of a Modbus device: its registers, which of them are read, and what is written to steer it."""

    power_state: str | None = None
    """For a device with no meter: the point that says whether it draws its rated power."""
    logic: str = "plain"
    modbus: Modbus = Field(default_factory=Modbus)
    points: dict[str, Point]
    read: dict[str, str]
    phases: Phases | None = None
    faults: list[Fault] = Field(default_factory=list)
    overrides: list[Override] = Field(default_factory=list)
    control: list[Control] = Field(default_factory=list)

    @property
    def uses_sunspec(self) -> bool:
        """Whether some of its points must be found by walking the device's SunSpec models."""
        return any(point.sunspec for point in self.points.values())

    @property
    def mode_point(self) -> str | None:
        """Where an air conditioner's mode is read: where `read` says, or else where an occupant would change it."""
        written = (s.point for c in self.control for s in c.command if s.input == "mode" and s.point in c.occupant)
        return self.read.get("mode") or next((name for name in written if not self.points[name].shown_by), None)

    @property
    def phase_points(self) -> list[str]:
        return [*self.phases.currents, *(self.phases.powers or [])] if self.phases else []

    def is_low_word_first(self, point: Point) -> bool:
        """Text runs from its first register, whatever the order of numbers."""
        return (point.word_order or self.modbus.word_order) == "low_first" and not point.is_text

    @property
    def current_step_a(self) -> float:
        """A tenth of an ampere, unless the register of the current limit is coarser."""
        steps_a = [0.1]
        limits = [step for control in self.control for step in control.command if step.input == "current_a"]
        for step in limits:
            point = self.points[step.point]
            scale = self.options[point.scale].default if isinstance(point.scale, str) else point.scale
            if not point.type.startswith("float"):
                steps_a.append(abs(float(scale)))
        return max(steps_a)
