"""Checks that the tables of a profile agree with each other, so that no mistake waits for a live device."""

from collections.abc import Collection, Iterator

from drivers.logic import LOGIC
from drivers.schema import SAVED, Control, ProfileFile, Step
from drivers.tomlfile import suggest

FLAG_FIELDS = ("plugged", "running")
_NUMBER_FIELDS = (
    "power_kw",
    "soc",
    "temperature_c",
    "frequency_hz",
    "import_kwh",
    "export_kwh",
    "setpoint_c",
)
_MUST_READ = {
    "meter": ("power_kw",),
    "pv": ("power_kw",),
    "battery": ("power_kw", "soc"),
    "ev_charger": ("power_kw", "plugged"),
    "water_heater": ("temperature_c",),
    "air_conditioner": ("temperature_c",),
}
_COMMAND_FIELDS = {
    "meter": (),
    "pv": ("limit_kw",),
    "battery": ("power_kw",),
    "ev_charger": ("current_a",),
    "water_heater": ("power_kw",),
    "air_conditioner": ("setpoint_c", "mode"),
}


def problems(file: ProfileFile) -> Iterator[str]:
    """Each as `dotted.key: what is wrong and the mend`. Later checks rely on earlier ones: stop at one."""
    yield from _unknown("logic", file.logic, LOGIC)
    logic = LOGIC[file.logic]
    for table, needed, present in (
        ("options", logic.needs_options, file.options),
        ("points", logic.needs_settings, file.points),
    ):
        for name in set(needed) - set(present):
            yield f'{table}.{name}: is missing; the logic "{file.logic}" needs it'
    yield from _points(file)
    yield from _reads(file)
    if not file.control and file.kind not in ("meter", "pv"):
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
        for key, option in (("scale", point.scale), ("unit", point.unit)):
            if isinstance(option, str):
                yield from _unknown(f"points.{name}.{key}", option, file.options)


def _reads(file: ProfileFile) -> Iterator[str]:
    for field, name in file.read.items():
        yield from _unknown(f"read.{field}", field, (*_NUMBER_FIELDS, *FLAG_FIELDS))
        yield from _unknown(f"read.{field}", name, file.points)
        point = file.points[name]
        if field in FLAG_FIELDS and not (point.yes and point.no):
            yield f"points.{name}: {field} is true or false; list the states that mean each in `yes` and `no`"
        if field not in FLAG_FIELDS and point.is_text:
            yield f'read.{field}: "{name}" is text; name a number'
    for field in _MUST_READ[file.kind]:
        if field not in file.read:
            yield f"read.{field}: is missing; every {file.kind} must report it"
    for index, fault in enumerate(file.faults):
        yield from _unknown(f"faults[{index}].point", fault.point, file.points)


def _control(key: str, control: Control, file: ProfileFile) -> Iterator[str]:
    timer = ("watchdog_s",) if file.watchdog_s else ()
    for part, steps, inputs in (
        ("take", control.take, timer),
        ("command", control.command, (*timer, *_COMMAND_FIELDS[file.kind], *LOGIC[file.logic].gives)),
        ("release", control.release, (*timer, SAVED)),
    ):
        for index, step in enumerate(steps):
            yield from _step(f"{key}.{part}[{index}]", step, inputs, file)
    if bool(control.keep_alive) != bool(file.watchdog_s):
        yield f"{key}.keep_alive: goes together with watchdog_s; give both or neither"
    for name in control.keep_alive:
        yield from _unknown(f"{key}.keep_alive", name, [step.point for step in control.take + control.command])
        if file.points[name].flash:
            yield f'{key}.keep_alive: "{name}" is stored in flash, which rewriting wears out; remove it'
    if control.timeout_point is not None:
        yield from _unknown(f"{key}.timeout_point", control.timeout_point, file.points)


def _step(key: str, step: Step, inputs: Collection[str], file: ProfileFile) -> Iterator[str]:
    yield from _unknown(f"{key}.point", step.point, file.points)
    point = file.points[step.point]
    if point.table != "holding" or point.is_text:
        yield f'{key}.point: "{step.point}" cannot be written; name a number in a holding register'
    if len(point.sunspec) > 1:
        yield f'{key}.point: "{step.point}" has several SunSpec names; give each model its own [[control]]'
    if point.size > 1 and file.modbus.write_function == 6:
        yield f'{key}.point: "{step.point}" takes {point.size} registers; set modbus.write_function = 16'
    if step.input is not None:
        yield from _unknown(f"{key}.input", step.input, inputs)
    if step.input == "mode" and not point.codes:
        yield f"points.{step.point}.codes: is missing; give the number of each mode"
