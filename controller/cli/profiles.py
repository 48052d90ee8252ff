"""`gridkeel profiles`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, print_json
from controller.reports.terminal import console, say, table
from drivers.kinds import KINDS

if TYPE_CHECKING:
    from drivers.modbus.profile import Profile
    from drivers.modbus.schema import Point

_UNTESTED = "untested on hardware"


def profiles(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME or FILE]", help="A shipped profile, or a .toml file of your own.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the supported devices, or validate and show one profile."""
    from drivers.modbus.profile import load_profile, shipped_names

    if name is not None:
        profile = load_profile(name, Path())
        return print_json(_details(profile)) if as_json else _show(profile)
    shipped = [load_profile(each, Path()) for each in shipped_names()]
    shipped.sort(key=lambda profile: list(KINDS).index(profile.kind))
    return print_json({"profiles": [_summary(each) for each in shipped]}) if as_json else _list(shipped)


def _steering(profile: "Profile") -> str | None:
    if not profile.file.control:
        return None
    return "on/off" if profile.is_on_off else KINDS[profile.kind].steers


def _watchdog(profile: "Profile") -> str:
    from controller.runtime.hardware import has_optional_watchdog

    if profile.watchdog_s is None:
        return "no watchdog"
    return f"watchdog {profile.watchdog_s:g} s" + ", if the device has it" * has_optional_watchdog(profile)


def _summary(profile: "Profile") -> dict[str, object]:
    from controller.runtime.hardware import has_optional_watchdog

    return {
        "name": profile.name,
        "kind": profile.kind,
        "title": profile.file.title,
        "reads": [*profile.file.read, *["currents_a"] * bool(profile.file.phases)],
        "estimates_power": profile.estimates_power,
        "steers": _steering(profile),
        "reaction_s": profile.reaction_s,
        "watchdog_s": profile.watchdog_s,
        "watchdog_is_optional": has_optional_watchdog(profile),
        "when_abandoned": profile.file.when_abandoned,
        "tested_on_hardware": profile.file.tested_on_hardware,
        "sources": profile.file.sources,
    }


def _details(profile: "Profile") -> dict[str, object]:
    file = profile.file
    return _summary(profile) | {
        "modbus": file.modbus.model_dump(),
        "options": {name: option.model_dump() for name, option in file.options.items()},
        "points": {name: _point(point) for name, point in file.points.items()},
    }


def _point(point: "Point") -> dict[str, object]:
    usual = {} if point.sunspec else {"table": point.table, "type": point.type}
    return usual | point.model_dump(exclude_unset=True)


def _behaviour(profile: "Profile") -> list[str]:
    if (steering := _steering(profile)) is None:
        return [f"Read only; follows a change in {profile.reaction_s:g} s."]
    return [
        f"Steers {steering}; reacts in {profile.reaction_s:g} s; {_watchdog(profile)}.",
        f"If the gateway dies: {profile.file.when_abandoned}",
    ]


def _list(shipped: "list[Profile]") -> None:
    grid = table("profile", "device", text_columns=2)
    grid.columns[0].no_wrap = True
    for profile in shipped:
        title = profile.file.title + ("" if profile.file.tested_on_hardware else f" – {_UNTESTED}")
        grid.add_row(f"{profile.name}\n  {profile.kind}", "\n".join([title, *_behaviour(profile), ""]))
    console().print(grid)
    say("`gridkeel profiles NAME` shows a profile's options, registers and sources.")


def _show(profile: "Profile") -> None:
    file = profile.file
    say(f"{profile.name} ({profile.kind}): {file.title}", style="bold")
    say("\n".join(_behaviour(profile)))
    say(f"Unit id {profile.unit} unless the address names another.")
    if profile.estimates_power:
        say("Its power is estimated, not measured.")
    if not file.tested_on_hardware:
        say(f"It is {_UNTESTED}.", style="yellow")
    say("")
    if file.options:
        grid = table("option", "default", "choices", "meaning", text_columns=4)
        for name, option in file.options.items():
            allowed = [f"{choice:g}" for choice in option.choices]
            choices = ", ".join(allowed + (["{:g} to {:g}".format(*option.range)] if option.range else []))
            grid.add_row(name, str(option.default).lower(), choices, option.about)
        console().print(grid)
    written = {step.point for control in file.control for step in control.steps}
    grid = table("point", "where", "type", "scale", "use", text_columns=5)
    for name, point in file.points.items():
        where = ", ".join(point.sunspec) or f"{point.table} {point.address}"
        where += "" if point.channel is None else f" for {point.channel} = 1"
        where += "" if point.unit is None else f" (unit: {point.unit})"
        is_reversed = point.size > 1 and (point.word_order or file.modbus.word_order) == "low_first"
        layout = "SunSpec" if point.sunspec else point.type + ", low word first" * (is_reversed and not point.is_text)
        uses = [field for field, source in file.read.items() if source == name]
        uses += ["currents_a"] * bool(file.phases and name in file.phases.currents)
        uses += ["written"] * (name in written) + ["flash"] * point.flash
        scale = point.scale if isinstance(point.scale, str) else f"{point.scale:g}"
        grid.add_row(name, where, layout, scale, ", ".join(uses))
    console().print(grid)
    say("\n".join(["Sources:", *(f"  {source}" for source in file.sources)]))
