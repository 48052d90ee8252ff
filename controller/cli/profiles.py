"""`gridkeel profiles`, which describes the supported devices."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, print_json
from controller.reports.terminal import console, say, table
from drivers.kinds import KINDS
from drivers.traits import DeviceTraits

if TYPE_CHECKING:
    from drivers.profile import Profile

_UNTESTED = "untested on hardware"


def profiles(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME or FILE]", help="A shipped profile, or a .toml file of your own.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """List the supported devices, or validate and show one profile."""
    from drivers.registry import load_profile, shipped_names

    if name is not None:
        profile = load_profile(name, Path())
        return print_json(_summary(profile) | profile.details()) if as_json else _show(profile)
    shipped = [load_profile(each, Path()) for each in shipped_names()]
    shipped.sort(key=lambda profile: list(KINDS).index(profile.kind))
    return print_json({"profiles": [_summary(each) for each in shipped]}) if as_json else _list(shipped)


def _steering(profile: "Profile") -> str | None:
    if not profile.traits.is_steerable:
        return None
    return "on/off" if profile.traits.is_on_off else KINDS[profile.kind].steers


def _watchdog(traits: DeviceTraits) -> str:
    if traits.watchdog_s is None:
        return "no watchdog"
    caveat = ", if the device has it" if traits.watchdog_is_optional else ""
    return f"watchdog {traits.watchdog_s:g} s{caveat}"


def _summary(profile: "Profile") -> dict[str, object]:
    traits = profile.traits
    return {
        "name": profile.name,
        "kind": profile.kind,
        "title": profile.file.title,
        "reads": list(traits.reads),
        "estimates_power": traits.estimates_power,
        "steers": _steering(profile),
        "reaction_s": traits.reaction_s,
        "watchdog_s": traits.watchdog_s,
        "watchdog_is_optional": traits.watchdog_is_optional,
        "when_abandoned": traits.when_abandoned,
        "tested_on_hardware": profile.file.tested_on_hardware,
        "sources": profile.file.sources,
    }


def _behaviour(profile: "Profile") -> list[str]:
    traits = profile.traits
    if not traits.is_steerable:
        return [f"Read only; follows a change in {traits.reaction_s:g} s."]
    return [
        f"Steers {_steering(profile)}; reacts in {traits.reaction_s:g} s; {_watchdog(traits)}.",
        f"If the gateway dies: {traits.when_abandoned}",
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
    say("\n".join([*_behaviour(profile), *profile.remarks()]))
    if profile.traits.estimates_power:
        say("Its power is estimated, not measured.")
    if not file.tested_on_hardware:
        say(f"It is {_UNTESTED}.", style="yellow")
    say("")
    if file.options:
        grid = table("option", "default", "choices", "meaning", text_columns=4)
        for name, option in file.options.items():
            allowed = [f"{choice:g}" for choice in option.choices]
            if option.range:
                allowed.append("{:g} to {:g}".format(*option.range))
            grid.add_row(name, str(option.default).lower(), ", ".join(allowed), option.about)
        console().print(grid)
    if rows := profile.point_rows():
        grid = table(*rows[0], text_columns=len(rows[0]))
        for row in rows:
            grid.add_row(*row.values())
        console().print(grid)
    say("\n".join(["Sources:", *(f"  {source}" for source in file.sources)]))
