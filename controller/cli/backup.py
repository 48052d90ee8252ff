"""`gridkeel backup`."""

import os.path
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import (
    JsonFlag,
    SiteArgument,
    print_json,
)
from controller.cli.report import StateDirOption
from controller.reports.terminal import say
from drivers.common.errors import InputError


def backup(
    site_file: SiteArgument,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The copy to write.", show_default=False)],
    state_dir: StateDirOption = None,
    force: Annotated[bool, typer.Option("--force", help="Replace FILE if it exists.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a checked copy of the journal. The daemon may be running."""
    from controller.journal.backup import back_up
    from controller.journal.history import site_journal
    from controller.site.model import load_site

    journal = site_journal(load_site(site_file), state_dir)
    if os.path.realpath(file) == os.path.realpath(site_file):
        raise InputError(f"{file}: is the site file; name another file")
    made = back_up(journal, file, overwrites=force)
    if as_json:
        print_json({"journal": str(journal), "file": str(file), **asdict(made)})
    else:
        say(f"Wrote {file} from {journal}: {made.bytes / 1e6:.1f} MB, {sum(made.rows.values())} rows, checked.")
