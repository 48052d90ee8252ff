"""`gridkeel probe`, which shows what each device reports."""

import asyncio
import logging
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, SiteArgument, print_json
from controller.reports.terminal import console, say, table

if TYPE_CHECKING:
    from controller.site.devices import DeviceSpec
    from drivers.findings import Finding

_FIELDS = (
    *("power_kw", "soc", "temperature_c", "frequency_hz", "import_kwh", "export_kwh", "currents_a"),
    *("plugged", "setpoint_c", "running", "most_charge_kw", "most_discharge_kw"),
)
_DAEMON_NOTE = (
    "this site's daemon is running, and may hold the serial port or a device's only connection; stop it to be sure"
)


def probe(
    site_file: SiteArgument,
    names: Annotated[list[str] | None, typer.Argument(metavar="[DEVICE]...", help="Only these devices.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Read every device once, and point out likely mistakes. Writes nothing."""
    from controller.runtime.logs import configure_logs
    from controller.runtime.offline.probe import is_daemon_running, probe_site
    from controller.site.model import load_site

    site = load_site(site_file)
    configure_logs(logging.ERROR)
    if is_running := is_daemon_running(site):
        say(f"note: {_DAEMON_NOTE}", style="yellow", stderr=True)
    findings = asyncio.run(probe_site(site, names or ()))
    failed = len([finding for finding in findings.values() if finding.error is not None])
    if as_json:
        devices = {name: _document(finding) for name, finding in findings.items()}
        print_json({"ok": not failed, "site": site.site.id, "daemon_running": is_running, "devices": devices})
    else:
        for name, finding in findings.items():
            _show(name, site.devices[name], finding)
        hints = sum(len(finding.hints) for finding in findings.values())
        noun = "hint" if hints == 1 else "hints"
        count = f"{len(findings) - failed} of {len(findings)} read, {hints or 'no'} {noun}"
        say(f"{count}. Power is positive when consumed. Nothing was written.", style="red" if failed else "green")
    if failed:
        raise typer.Exit(1)


def _values(finding: "Finding") -> dict[str, object]:
    return {key: value for key in _FIELDS if (value := getattr(finding.reading, key, None)) is not None}


def _document(finding: "Finding") -> dict[str, object]:
    outcome = {"ok": True, **_values(finding)} if finding.error is None else {"ok": False, "error": finding.error}
    if finding.is_estimate:
        outcome["power_is_estimated"] = True
    return outcome | {"hints": finding.hints, "points": {point.name: point.details for point in finding.points}}


def _text(value: object) -> str:
    if isinstance(value, tuple):
        return "/".join(map(_text, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{round(value, 3) + 0.0:.10g}"  # adding 0 clears -0
    return "unknown" if value is None else repr(value)


def _show(name: str, spec: "DeviceSpec", finding: "Finding") -> None:
    say("  ".join(str(part) for part in (name, spec.profile, spec.modbus) if part), style="bold")
    if finding.error is None:
        values = ", ".join(f"{key} {_text(value)}" for key, value in _values(finding).items())
        caveat = " (the power is an estimate)" if finding.is_estimate else ""
        say(f"  ok: {values or 'no values'}{caveat}", style="green")
    else:
        say(f"  FAILED: {finding.error}", style="red")
    for hint in finding.hints:
        say(f"  hint: {hint}", style="yellow")
    if not finding.points:
        return say("")
    headings = ["point", *finding.points[0].columns]
    grid = table(*headings, "decoded", text_columns=len(headings))
    for point in finding.points:
        grid.add_row(point.name, *point.columns.values(), _text(point.value))
    return console().print(grid)
