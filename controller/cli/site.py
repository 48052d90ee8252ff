"""`gridkeel init` and `gridkeel check`."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    print_json,
)
from controller.reports.terminal import say
from drivers.common.errors import InputError


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write site.toml.")],
    as_json: JsonFlag = False,
) -> None:
    """Write a commented starter site."""
    path = folder / "site.toml"
    if path.exists():
        raise InputError(f"{path}: exists already; choose another folder, or remove the file")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes((files("controller.site") / "starter.toml").read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None
    if as_json:
        print_json({"site": str(path)})
        return
    say(f"Wrote {path}. Try it against simulated devices, each command in a terminal of its own:\n")
    for command in ("simulate", "run", "drill"):
        say(f"  gridkeel {command} {path}")


def check(site_file: SiteArgument, as_json: JsonFlag = False) -> None:
    """Validate a site file, its series and its profiles."""
    from controller.runtime.offline.check import check_site
    from controller.site.model import load_site

    site = load_site(site_file)
    warnings = check_site(site)
    if as_json:
        devices = {name: spec.kind for name, spec in site.devices.items()}
        print_json({"ok": True, "site": site.site.id, "devices": devices, "warnings": warnings})
        return
    say(f"{site_file} is valid: site {site.site.id}, with {len(site.devices)} devices.", style="green")
    for warning in warnings:
        say(f"warning: {warning}", style="yellow")
