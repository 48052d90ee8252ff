"""The profile of a Modbus device, as the rest of the program sees it."""

from dataclasses import dataclass, field

from drivers.kinds import PHASE_INPUTS
from drivers.modbus.schema import Point, ProfileFile
from drivers.profile import Profile
from drivers.traits import DeviceTraits


@dataclass(frozen=True)
class ModbusProfile(Profile):
    """Works out a device's traits from its register map, and describes that map for people."""

    file: ProfileFile = field(repr=False, hash=False)

    @property
    def traits(self) -> DeviceTraits:
        file = self.file
        has_optional_take = any(step.optional for control in file.control for step in control.take)
        return file.traits(
            reads=(*file.read, "currents_a") if file.phases else tuple(file.read),
            is_steerable=bool(file.control),
            refresh_s=file.modbus.poll_s,
            current_step_a=file.current_step_a,
            watchdog_is_optional=file.watchdog_s is not None and has_optional_take,
            switches_phases=any(step.input in PHASE_INPUTS for control in file.control for step in control.command),
        )

    def details(self) -> dict[str, object]:
        points = {name: _point_details(point) for name, point in self.file.points.items()}
        return {"modbus": self.file.modbus.model_dump(), **super().details(), "points": points}

    def remarks(self) -> list[str]:
        return [f"Unit id {self.file.modbus.unit} unless the address names another."]

    def point_rows(self) -> list[dict[str, str]]:
        return [
            {
                "point": name,
                "where": _where(point),
                "type": self._type_of(point),
                "scale": point.scale if isinstance(point.scale, str) else f"{point.scale:g}",
                "use": ", ".join(self._uses_of(name)),
            }
            for name, point in self.file.points.items()
        ]

    def _type_of(self, point: Point) -> str:
        if point.sunspec:
            return "SunSpec"
        is_reversed = point.size > 1 and self.file.is_low_word_first(point)
        return f"{point.type}, low word first" if is_reversed else point.type

    def _uses_of(self, name: str) -> list[str]:
        file = self.file
        uses = [reading_field for reading_field, source in file.read.items() if source == name]
        if file.phases and name in file.phases.currents:
            uses.append("currents_a")
        if any(step.point == name for control in file.control for step in control.steps):
            uses.append("written")
        if file.points[name].flash:
            uses.append("flash")
        return uses

    def _problem_in_use(self, key: str, value: float) -> str | None:
        if isinstance(value, bool):
            return None
        points = self.file.points.values()
        for point in points:
            channels = (0x10000 - (point.address or 0)) // point.size
            if point.channel == key and value not in range(1, channels + 1):
                return f"should be a channel, counted from 1, not {value:g}"
        if any(point.unit == key for point in points) and value not in range(256):
            return f"should be a unit id from 0 to 255, not {value:g}"
        if any(point.scale == key for point in points) and value == 0:
            return "is a scale, so it cannot be zero"
        return None


def _point_details(point: Point) -> dict[str, object]:
    defaults = {} if point.sunspec else {"table": point.table, "type": point.type}
    return defaults | point.model_dump(exclude_unset=True)


def _where(point: Point) -> str:
    where = ", ".join(point.sunspec) or f"{point.table} {point.address}"
    if point.channel is not None:
        where += f" for {point.channel} = 1"
    if point.unit is not None:
        where += f" (unit: {point.unit})"
    return where
