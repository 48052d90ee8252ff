"""Checks that the tables of a profile agree with each other, so that no mistake waits for a live device."""

from collections.abc import Collection, Iterator
from itertools import zip_longest

from drivers.common.tomlfile import suggest
from drivers.kinds import INPUT_CHOICES, KINDS
from drivers.modbus.logic import LOGIC
from drivers.modbus.schema import SAVED, SHORTEST_FEED_S, Control, Point, ProfileFile, Step
from drivers.modbus.sunspec import definition

FLAG_FIELDS = ("plugged", "running")
_NUMBER_FIELDS = (
    "power_kw",
    "soc",
    "temperature_c",
    "frequency_hz",
    "import_kwh",
    "export_kwh",
    "setpoint_c",
    "most_charge_kw",
    "most_discharge_kw",
)


def problems(file: ProfileFile) -> Iterator[str]:
    """Each as `dotted.key: what is wrong and what to do`. Later checks rely on earlier ones: stop at one."""
    yield from _unknown("logic", file.logic, LOGIC)
    logic = LOGIC[file.logic]
    for table, needed, present in (
        ("options", logic.needs_options, file.options),
        ("points", logic.needs_settings + logic.needs_points, file.points),
    ):
        for name in set(needed) - set(present):
            yield f'{table}.{name}: is missing; the logic "{file.logic}" needs it'
    yield from _points(file)
    yield from _reads(file)
    if not file.control and not KINDS[file.kind].may_be_read_only:
        yield "control: is missing; add a [[control]] table"
    if file.control and file.when_abandoned is None:
        yield "when_abandoned: is missing; say what the device does once commands stop"
    for index, control in enumerate(file.control):
        yield from _control(f"control[{index}]", control, file)


def _unknown(key: str, name: str, known: Collection[str]) -> Iterator[str]:
    if name not in known:
        yield f'{key}: "{name}" is not known; {suggest(name, known) if known else "declare it"}'


def _points(file: ProfileFile) -> Iterator[str]:
    for name, point in file.points.items():
        if point.size > file.modbus.max_read:
            yield f"points.{name}: takes {point.size} registers, more than modbus.max_read; raise that"
        for key, option in (("scale", point.scale), ("unit", point.unit), ("channel", point.channel)):
            if isinstance(option, str):
                yield from _unknown(f"points.{name}.{key}", option, file.options)
        if point.shown_by is not None:
            yield from _unknown(f"points.{name}.shown_by", point.shown_by, file.points)
            if file.points[point.shown_by].is_text:
                yield f'points.{name}.shown_by: "{point.shown_by}" is text; name a number'


def _reads(file: ProfileFile) -> Iterator[str]:
    for field, name in file.read.items():
        yield from _unknown(f"read.{field}", field, (*_NUMBER_FIELDS, *FLAG_FIELDS, "mode"))
        yield from _unknown(f"read.{field}", name, file.points)
        point = file.points[name]
        if field in FLAG_FIELDS and not (point.yes and point.no):
            yield f"points.{name}: {field} is true or false; list the states that mean each in `yes` and `no`"
        if field == "mode" and not point.codes:
            yield f"points.{name}.codes: is missing; give the number of each mode"
        if field not in FLAG_FIELDS and point.is_text:
            yield f'read.{field}: "{name}" is text; name a number'
    kind = KINDS[file.kind]
    for field in kind.must_read:
        if field in file.read:
            continue
        if field != "power_kw" or not kind.may_estimate_power:
            yield f"read.{field}: is missing; every {file.kind} must report it"
        elif file.power_state is None:
            yield "read.power_kw: is missing; add it, or name the point that says on or off in power_state"
    for index, fault in enumerate(file.faults):
        yield from _unknown(f"faults[{index}].point", fault.point, file.points)
    for index, override in enumerate(file.overrides):
        yield from _unknown(f"overrides[{index}].point", override.point, file.points)
    for name in file.phase_points:
        yield from _unknown("phases", name, file.points)
    if file.power_state is not None:
        name = file.power_state
        yield from _unknown("power_state", name, file.points)
        if "power_kw" in file.read:
            yield "power_state: the device reports its power; remove this or read.power_kw"
        if not (file.points[name].yes and file.points[name].no):
            yield f"points.{name}: power_state is on or off; list the states that mean each in `yes` and `no`"


def _control(key: str, control: Control, file: ProfileFile) -> Iterator[str]:
    fixed = ["rated_kw", *file.options]
    if file.watchdog_s:
        fixed.append("watchdog_s")
    for name in control.when:
        yield from _unknown(f"{key}.when", name, file.options)
    for part, steps, inputs in (
        ("take", control.take, fixed),
        ("command", control.command, (*fixed, *KINDS[file.kind].inputs, *LOGIC[file.logic].gives)),
        ("release", control.release, (*fixed, SAVED)),
    ):
        for index, step in enumerate(steps):
            yield from _step(f"{key}.{part}[{index}]", step, inputs, file)
        for index, (step, following) in enumerate(zip_longest(steps, steps[1:])):
            if step.with_next and not (following and _can_join(step, following, file)):
                advice = "the next step must write the next holding register, with function 16 and the same `when`"
                yield f"{key}.{part}[{index}].with_next: {advice}, and neither may be optional, saved or in flash"
    written = [step.point for step in control.take + control.command]
    for part in ("keep_alive", "read_back", "occupant"):
        for name in getattr(control, part):
            yield from _unknown(f"{key}.{part}", name, written)
    yield from _keep_alive(key, control, file)
    if control.timeout_point is not None:
        yield from _unknown(f"{key}.timeout_point", control.timeout_point, file.points)


def _keep_alive(key: str, control: Control, file: ProfileFile) -> Iterator[str]:
    if bool(control.keep_alive) != bool(file.watchdog_s or control.repeat_s):
        yield f"{key}.keep_alive: goes together with watchdog_s or repeat_s; give both or neither"
    for name in control.keep_alive:
        if file.points[name].flash:
            yield f'{key}.keep_alive: "{name}" is stored in flash, which rewriting wears out; remove it'
    if not file.watchdog_s:
        return
    # A keep-alive may wait for a request in flight, reads back first, and reads the timeout after.
    requests = len(control.keep_alive) + len(control.read_back) + 2
    for name, needed_s in (
        ("watchdog_s", SHORTEST_FEED_S),
        (f"{key}.repeat_s", control.repeat_s or 0),
        ("modbus.poll_s", file.modbus.poll_s),
        ("modbus.command_pause_s", file.modbus.command_pause_s),
        ("modbus.pause_s", requests * file.modbus.pause_s),
    ):
        if needed_s > file.watchdog_s / 2:
            yield (
                f"{name}: keep-alives could be {needed_s:g} s apart, and a watchdog of {file.watchdog_s:g} s "
                "needs two in that time; shorten the pause or lengthen the watchdog"
            )


def _can_join(step: Step, following: Step, file: ProfileFile) -> bool:
    first, second = file.points[step.point], file.points[following.point]
    if any(each.optional or each.input == SAVED or file.points[each.point].flash for each in (step, following)):
        return False
    space, start = _place(first)
    other_space, other_start = _place(second)
    is_next = space == other_space and start + first.size == other_start
    return is_next and first.table == "holding" and file.modbus.write_function == 16 and step.when == following.when


def _place(point: Point) -> tuple[object, int]:
    """The address space that a point lies in, and its offset there."""
    if point.address is not None:
        return (point.unit, point.table, point.channel), point.address
    found = definition(point.sunspec[0])
    return found.model, found.offset


def _step(key: str, step: Step, inputs: Collection[str], file: ProfileFile) -> Iterator[str]:
    yield from _unknown(f"{key}.point", step.point, file.points)
    point = file.points[step.point]
    if point.table not in ("holding", "coil") or point.is_text:
        yield f'{key}.point: "{step.point}" cannot be written; name a coil or a number in a holding register'
    if len(point.sunspec) > 1:
        yield f'{key}.point: "{step.point}" has several SunSpec names; give each model its own [[control]]'
    if point.size > 1 and file.modbus.write_function == 6:
        yield f'{key}.point: "{step.point}" takes {point.size} registers; set modbus.write_function = 16'
    if step.input is not None:
        yield from _unknown(f"{key}.input", step.input, inputs)
    for name in step.when:
        yield from _unknown(f"{key}.when", name, set(inputs) - {SAVED, *INPUT_CHOICES})
    if step.input in INPUT_CHOICES and not point.codes:
        yield f"points.{step.point}.codes: is missing; give the number of each {step.input}"
    if step.input == "direction":
        for code in point.codes:
            yield from _unknown(f"points.{step.point}.codes", code, INPUT_CHOICES["direction"])
