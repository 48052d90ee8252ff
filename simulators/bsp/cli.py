"""`gridkeel drill`."""

import asyncio
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, console, figure, print_json, say, table
from controller.cli.report import CsvOption, StateDirOption
from drivers.errors import InputError

if TYPE_CHECKING:
    from controller.site.model import Site
    from simulators.bsp.drill import Drill, DrillResult


def drill(
    site_file: SiteArgument,
    script_file: Annotated[
        Path | None,
        typer.Argument(metavar="[SCRIPT]", help="Awards and orders. By default one up and one down."),
    ] = None,
    test: Annotated[str | None, typer.Option(metavar="NAME", help="A standard test instead: mfrr.")] = None,
    ramp_s: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Scale the test to this ramp, not the site's.")
    ] = None,
    html: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The delivery report. Default for a test: drill-NAME.html, unless --json."),
    ] = None,
    csv: CsvOption = None,
    state_dir: StateDirOption = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before moving real devices.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Act as the BSP towards a running daemon, and judge its response time, tracking and energy."""
    from controller.journal.history import site_journal
    from controller.logs import configure_logs
    from controller.reporting import output
    from controller.site.model import load_site
    from controller.web.page import Section
    from simulators.bsp.drill import run_drill
    from simulators.bsp.proof import drill_report

    site = load_site(site_file)
    chosen = _choose(site, script_file, test, ramp_s)
    html = html or (Path(f"drill-{test}.html") if test and not as_json else None)
    if html or csv:
        output.check_files(html, csv, [site_file, script_file or site_file, site_journal(site, state_dir)])
    configure_logs()

    def may_move_hardware() -> bool:
        warning = f"the devices of {site.site.id} are not all simulated, so this drill moves real hardware"
        if not yes and not sys.stdin.isatty():
            raise InputError(f"{site_file}: {warning}; add --yes to go ahead")
        return yes or typer.confirm(f"Careful: {warning}. Go ahead?", err=True)

    length = f"{chosen.length_s:.0f} s" if chosen.length_s < 180 else f"{chosen.length_s / 60:.0f} min"
    wait = ", after the next quarter-hour if that is nearer" if chosen.script.avoid_quarter_hour else ""
    say(" ".join([f"Drilling {site.site.id} for about {length}{wait}.", *chosen.notes]), stderr=True)
    wants_report = bool(test or html or csv)
    result, heard = asyncio.run(run_drill(site, chosen, may_move_hardware, for_report=wants_report))

    verdict, rows = f"The drill {'passed' if result.passed else 'failed'}.", _rows(result)
    report, written = None, []
    if heard and heard.answered and wants_report:
        report = drill_report(site, state_dir, heard, time.time(), chosen.notes)
        written = output.write_files(report, html, csv, [Section(verdict, rows, notes=chosen.notes, text_columns=3)])
    if as_json:
        more = {"test": test, "notes": chosen.notes} if test else {}
        proof = {"report": report.document.model_dump(mode="json")} if report else {}
        print_json({**result.model_dump(mode="json", exclude_none=True), **more, **proof})
    else:
        if report:
            output.show(report)
        grid = table(*rows[0], text_columns=3)
        for row in rows[1:]:
            grid.add_row(*row)
        console().print(grid)
        say(verdict, style="green" if result.passed else "red")
        for path in written:
            say(f"Wrote {path}")
    if not result.passed:
        raise typer.Exit(1)


def _choose(site: "Site", script_file: Path | None, test: str | None, ramp_s: float | None) -> "Drill":
    from simulators.bsp.drill import Drill
    from simulators.bsp.mfrr import mfrr_test
    from simulators.bsp.script import load_script

    tests = {"mfrr": mfrr_test}
    if test is None:
        if ramp_s is not None:
            raise InputError("--ramp-s: scales a standard test; add --test mfrr, or set ramp_s in the script")
        return Drill.of(load_script(script_file or Path(__file__).parents[1] / "examples" / "drill.toml"))
    if script_file is not None:
        raise InputError(f"--test: brings its own orders; leave out either it or {script_file}")
    if test not in tests:
        raise InputError(f'--test: "{test}" is not known; use one of: {", ".join(tests)}')
    return tests[test](site, ramp_s)


def _rows(result: "DrillResult") -> list[list[str]]:
    rows = [["id", "check", "note", "value", "limit", ""]]
    for c in result.checks:
        value, limit = ("" if number is None else f"{figure(number)} {c.unit}" for number in (c.value, c.limit))
        rows.append([c.id, c.check, c.note or "", value, limit, "pass" if c.passed else "FAIL"])
    return rows
