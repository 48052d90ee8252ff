"""What `gridkeel drill` does: it checks its flags, runs the drill or the test, and presents the result."""

import asyncio
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import typer

from controller.cli.common import print_json
from controller.reports.delivery import output
from controller.reports.html import Section, write_page, write_text
from controller.reports.terminal import console, figure, say, table
from controller.runtime.mqtt.login import check_credentials
from controller.site.model import Site
from drivers.common.errors import InputError
from simulators.bsp.drill import Drill, DrillResult, run_drill
from simulators.bsp.frequency import page
from simulators.bsp.frequency.bench import CONDITIONS, MAX_KW, MIN_KW, run_test
from simulators.bsp.frequency.catalogue import TESTS
from simulators.bsp.mfrr import mfrr_test
from simulators.bsp.report import drill_report
from simulators.bsp.script import load_script


class Outputs(NamedTuple):
    """Where the result goes."""

    html: Path | None
    csv: Path | None
    as_json: bool


def check_flags(script_file: Path | None, test: str | None, ramp_s: float | None, power_kw: float | None) -> None:
    if test in TESTS and script_file is not None:
        raise InputError(f"--test: brings its own award; leave out either it or {script_file}")
    if test in TESTS and ramp_s is not None:
        raise InputError(f"--ramp-s: scales only the mfrr test; leave it out for {test}")
    if power_kw is not None and test not in TESTS:
        raise InputError(f"--power-kw: sizes a frequency test; leave it out, or give --test one of: {', '.join(TESTS)}")
    if power_kw is not None and not MIN_KW <= power_kw <= MAX_KW:
        raise InputError(f"--power-kw: {power_kw:g} is out of range; give {MIN_KW:g} to {MAX_KW:.0f}")


def choose_drill(site: Site, script_file: Path | None, test: str | None, ramp_s: float | None) -> Drill | None:
    """None for a frequency test, which needs no daemon."""
    if test in TESTS:
        return None
    if test is None:
        if ramp_s is not None:
            raise InputError("--ramp-s: scales a standard test; add --test mfrr, or set ramp_s in the script")
        return Drill.of(load_script(script_file or Path(__file__).parents[1] / "examples" / "drill.toml"))
    if script_file is not None:
        raise InputError(f"--test: brings its own orders; leave out either it or {script_file}")
    if test != "mfrr":
        raise InputError(f'--test: "{test}" is not known; use one of: mfrr, {", ".join(TESTS)}')
    return mfrr_test(site, ramp_s)


def may_move_hardware(site: Site, site_file: Path, *, yes: bool) -> bool:
    """Ask the user, unless `--yes` has answered."""
    warning = f"the devices of {site.site.id} are not all simulated, so this drill moves real hardware"
    if not yes and not sys.stdin.isatty():
        raise InputError(f"{site_file}: {warning}; add --yes to go ahead")
    return yes or typer.confirm(f"Careful: {warning}. Go ahead?", err=True)


def drill_daemon(
    site: Site, drill: Drill, test: str | None, state_dir: Path | None, confirm: Callable[[], bool], outputs: Outputs
) -> DrillResult:
    """Run a drill against the site's running daemon, and present it."""
    check_credentials(site, as_bsp=True)
    length = f"{drill.length_s:.0f} s" if drill.length_s < 180 else f"{drill.length_s / 60:.0f} min"
    wait = ", after the next quarter-hour if that is nearer" if drill.script.avoid_quarter_hour else ""
    say(" ".join([f"Drilling {site.site.id} for about {length}{wait}.", *drill.notes]), stderr=True)
    if site.mqtt and not site.mqtt.bsp and (site.mqtt.username or site.mqtt.cert_file):
        risk = "a broker with access rules drops its orders, and may disconnect the daemon"
        say(f"warning: with no [mqtt.bsp] the drill logs in as the gateway; {risk}", style="yellow", stderr=True)
    wants_report = bool(test or outputs.html or outputs.csv)
    result, record = asyncio.run(run_drill(site, drill, confirm, for_report=wants_report))

    report, written = None, []
    if record and record.answered and wants_report:
        report = drill_report(site, state_dir, record, time.time(), drill.notes)
        first = Section(_verdict(result), _rows(result), notes=drill.notes, text_columns=3)
        written = output.write_files(report, outputs.html, outputs.csv, [first])
    if outputs.as_json:
        document = result.model_dump(mode="json", exclude_none=True)
        if test:
            document |= {"test": test, "notes": drill.notes}
        if report:
            document["report"] = report.document.model_dump(mode="json")
        print_json(document)
    else:
        if report:
            output.show(report)
        _show(result, written)
    return result


def simulate_test(site: Site, name: str, power_kw: float | None, outputs: Outputs) -> DrillResult:
    """Run a frequency test on the simulators, and present it."""
    html, csv, as_json = outputs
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
        print_json(result.model_dump(mode="json", exclude_none=True) | more)
    else:
        if runs:
            say("\n".join(notes))
        _show(result, [path for path in (html, csv) if path])
    return result


def _verdict(result: DrillResult) -> str:
    return f"The drill {'passed' if result.passed else 'failed'}."


def _show(result: DrillResult, written: list[Path]) -> None:
    head, *rows = _rows(result)
    grid = table(*head, text_columns=3)
    for row in rows:
        grid.add_row(*row)
    console().print(grid)
    say(_verdict(result), style="green" if result.passed else "red")
    for path in written:
        say(f"Wrote {path}")


def _rows(result: DrillResult) -> list[list[str]]:
    rows = [["id", "check", "note", "value", "limit", ""]]
    for c in result.checks:
        value, limit = ("" if number is None else f"{figure(number)} {c.unit or ''}" for number in (c.value, c.limit))
        rows.append([c.id, c.check, c.note or "", value, limit, "pass" if c.passed else "FAIL"])
    return rows
