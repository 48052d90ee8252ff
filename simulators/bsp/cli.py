"""The arguments of `gridkeel drill`. Its work is imported only when it runs, so that other commands start fast."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument
from controller.cli.report import StateDirOption


def drill(
    site_file: SiteArgument,
    script_file: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIPT]", help="Awards and orders. By default one up and one down."),
    ] = None,
    test: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="A standard test instead: mfrr; or, simulated and with no daemon, "
            "fcr-n, fcr-d, fcr-n-sine, fcr-d-sine or ffr.",
        ),
    ] = None,
    power_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="A frequency test's award. Default: all that the site can hold.")
    ] = None,
    ramp_s: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Scale the test to this ramp, not the site's.")
    ] = None,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The report. Default for a test: drill-NAME.html, unless --json."),
    ] = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also write every quarter-hour, or a frequency test's samples.")
    ] = None,
    state_dir: StateDirOption = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving real devices.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Act as the BSP towards a running daemon, and judge it. Or test a frequency product on the simulators."""
    from controller.journal.history import site_journal
    from controller.reports.delivery.output import check_files
    from controller.runtime.logs import configure_logs
    from controller.site.model import load_site
    from simulators.bsp import command

    site = load_site(site_file)
    command.check_flags(script_file, test, ramp_s, power_kw)
    chosen = command.choose_drill(site, script_file, test, ramp_s)
    if test and not html and not as_json:
        html = Path(f"drill-{test}.html")
    if html or csv:
        check_files(html, csv, [site_file, script_file or site_file, site_journal(site, state_dir)])
    configure_logs()
    outputs = command.Outputs(html, csv, as_json)
    if chosen is None:
        result = command.simulate_test(site, str(test), power_kw, outputs)
    else:
        confirm = partial(command.may_move_hardware, site, site_file, yes=yes)
        result = command.drill_daemon(site, chosen, test, state_dir, confirm, outputs)
    if not result.passed:
        raise typer.Exit(1)
