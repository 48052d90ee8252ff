"""`gridkeel drill`."""

import asyncio
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, print_json
from controller.cli.report import StateDirOption
from controller.reports.terminal import console, figure, say, table
from drivers.common.errors import InputError

if TYPE_CHECKING:
    from controller.site.model import Site
    from simulators.bsp.drill import Drill, DrillResult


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
    from controller.reports.delivery import output
    from controller.reports.html import Section
    from controller.runtime.logs import configure_logs
    from controller.runtime.mqtt.login import check_credentials
    from controller.site.model import load_site
    from simulators.bsp.drill import run_drill
    from simulators.bsp.frequency.catalogue import TESTS
    from simulators.bsp.proof import drill_report

    site = load_site(site_file)
    _check_flags(script_file, test, ramp_s, power_kw)
    chosen = None if test in TESTS else _choose(site, script_file, test, ramp_s)
    html = html or (Path(f"drill-{test}.html") if test and not as_json else None)
    if html or csv:
        output.check_files(html, csv, [site_file, script_file or site_file, site_journal(site, state_dir)])
    configure_logs()
    if chosen is None:
        _frequency_test(site, str(test), power_kw, html, csv, as_json=as_json)
        return

    check_credentials(site, as_bsp=True)

    def may_move_hardware() -> bool:
        warning = f"the devices of {site.site.id} are not all simulated, so this drill moves real hardware"
        if not yes and not sys.stdin.isatty():
            raise InputError(f"{site_file}: {warning}; add --yes to go ahead")
        return yes or typer.confirm(f"Careful: {warning}. Go ahead?", err=True)

    length = f"{chosen.length_s:.0f} s" if chosen.length_s < 180 else f"{chosen.length_s / 60:.0f} min"
    wait = ", after the next quarter-hour if that is nearer" if chosen.script.avoid_quarter_hour else ""
    say(" ".join([f"Drilling {site.site.id} for about {length}{wait}.", *chosen.notes]), stderr=True)
    if site.mqtt and not site.mqtt.bsp and (site.mqtt.username or site.mqtt.cert_file):
        risk = "a broker with access rules drops its orders, and may disconnect the daemon"
        say(f"warning: with no [mqtt.bsp] the drill logs in as the gateway; {risk}", style="yellow", stderr=True)
    wants_report = bool(test or html or csv)
    result, heard = asyncio.run(run_drill(site, chosen, may_move_hardware, for_report=wants_report))

    report, written = None, []
    if heard and heard.answered and wants_report:
        report = drill_report(site, state_dir, heard, time.time(), chosen.notes)
        first = Section(_verdict(result), _rows(result), notes=chosen.notes, text_columns=3)
        written = output.write_files(report, html, csv, [first])
    if as_json:
        more = {"test": test, "notes": chosen.notes} if test else {}
        proof = {"report": report.document.model_dump(mode="json")} if report else {}
        print_json({**result.model_dump(mode="json", exclude_none=True), **more, **proof})
    else:
        if report:
            output.show(report)
        _show(result, written)
    if not result.passed:
        raise typer.Exit(1)


def _frequency_test(
    site: "Site", name: str, power_kw: float | None, html: Path | None, csv: Path | None, *, as_json: bool
) -> None:
    from controller.reports.html import Section, write_page, write_text
    from simulators.bsp.drill import DrillResult
    from simulators.bsp.frequency import page
    from simulators.bsp.frequency.bench import CONDITIONS, run_test
    from simulators.bsp.frequency.catalogue import TESTS

    test = TESTS[name](site)
    say(f"Simulating {site.site.id}: {test.title}.", stderr=True)
    checks, runs = run_test(site, test, time.time(), power_kw)
    result = DrillResult(passed=all(check.passed for check in checks), checks=checks, deliveries=[])
    notes = [*test.notes, *CONDITIONS]
    if html:
        sections = [Section("Requirements", _rows(result), text_columns=3), *page.sections(test, runs)]
        write_page(html, f"{site.site.id}: {test.title}", _verdict(result), [*sections, Section("Method", notes=notes)])
    if csv:
        write_text(csv, page.csv_text(runs))
    if as_json:
        more = {"test": name, "notes": notes, "awards_kw": {run.product: run.capacity_kw for run in runs}}
        print_json({**result.model_dump(mode="json", exclude_none=True), **more})
    else:
        for note in notes if runs else ():
            say(note)
        _show(result, [path for path in (html, csv) if path])
    if not result.passed:
        raise typer.Exit(1)


def _check_flags(script_file: Path | None, test: str | None, ramp_s: float | None, power_kw: float | None) -> None:
    from simulators.bsp.frequency.bench import MAX_KW, MIN_KW
    from simulators.bsp.frequency.catalogue import TESTS

    if test in TESTS and script_file is not None:
        raise InputError(f"--test: brings its own award; leave out either it or {script_file}")
    if test in TESTS and ramp_s is not None:
        raise InputError(f"--ramp-s: scales only the mfrr test; leave it out for {test}")
    if power_kw is not None and test not in TESTS:
        raise InputError(f"--power-kw: sizes a frequency test; leave it out, or give --test one of: {', '.join(TESTS)}")
    if power_kw is not None and not MIN_KW <= power_kw <= MAX_KW:
        raise InputError(f"--power-kw: {power_kw:g} is out of range; give {MIN_KW:g} to {MAX_KW:.0f}")


def _choose(site: "Site", script_file: Path | None, test: str | None, ramp_s: float | None) -> "Drill":
    from simulators.bsp.drill import Drill
    from simulators.bsp.frequency.catalogue import TESTS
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
        raise InputError(f'--test: "{test}" is not known; use one of: {", ".join([*tests, *TESTS])}')
    return tests[test](site, ramp_s)


def _verdict(result: "DrillResult") -> str:
    return f"The drill {'passed' if result.passed else 'failed'}."


def _show(result: "DrillResult", written: list[Path]) -> None:
    head, *rows = _rows(result)
    grid = table(*head, text_columns=3)
    for row in rows:
        grid.add_row(*row)
    console().print(grid)
    say(_verdict(result), style="green" if result.passed else "red")
    for path in written:
        say(f"Wrote {path}")


def _rows(result: "DrillResult") -> list[list[str]]:
    rows = [["id", "check", "note", "value", "limit", ""]]
    for c in result.checks:
        value, limit = ("" if number is None else f"{figure(number)} {c.unit or ''}" for number in (c.value, c.limit))
        rows.append([c.id, c.check, c.note or "", value, limit, "pass" if c.passed else "FAIL"])
    return rows
