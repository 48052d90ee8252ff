"""`gridkeel coordinate`."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import (
    HtmlOption,
    JsonFlag,
    parse_day,
    print_json,
    print_table,
    print_warnings,
)
from controller.reports.terminal import say
from drivers.common.errors import InputError

if TYPE_CHECKING:
    from controller.community.cooperation.epos import Plans

_LISTED = 30  # agents; the page and the JSON list any number


@dataclass(frozen=True)
class _Group:
    """The homes to coordinate. `level` is the λ of those that have none of their own in `lambdas`."""

    plans: "Mapping[str, Plans]"
    level: float
    lambdas: Mapping[str, float] = field(default_factory=dict)
    start: datetime | None = None
    warnings: Sequence[str] = ()


def coordinate(
    site_file: Annotated[
        Path | None, typer.Argument(metavar="[SITE]", help="A community's site file.", show_default=False)
    ] = None,
    day: Annotated[str | None, typer.Option("--day", metavar="DAY", help="A local day, such as 2026-03-01.")] = None,
    folder: Annotated[
        Path | None,
        typer.Option("--plans", metavar="DIR", help="In place of a site: agent_0.plans, agent_1.plans, ..."),
    ] = None,
    level: Annotated[
        float | None,
        typer.Option(
            "--lambda",
            metavar="L",
            help="From 0 (only a flat total counts) to 1 (only each home's own cost). "
            "Left out: the knee with --sweep, else the site file's, else 0.5.",
        ),
    ] = None,
    sweeps: Annotated[bool, typer.Option("--sweep", help="Try the whole range of λ, and find the knee.")] = False,
    html: HtmlOption = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Make a site's plans on this Dask cluster.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Choose one plan for each home, so that their total is flat at little cost to them."""
    from controller.community.cooperation.epos_local import agree
    from controller.community.cooperation.measures import knee, sweep
    from controller.reports import coordination as report

    if level is not None and not 0 <= level <= 1:
        raise InputError(f"--lambda: {level:g} is out of range; give a number from 0 to 1")
    if site_file and day and not folder:
        group = _of_site(site_file, day, scheduler)
    elif folder and not (site_file or day):
        group = _of_folder(folder, scheduler)
    else:
        raise InputError("give either a site file and --day DAY, or --plans DIR")
    agents, plans = list(group.plans), list(group.plans.values())
    points = sweep(plans, fixed=[group.lambdas.get(name) for name in agents]) if sweeps else []
    knee_point = knee(points) if points else None
    if level is None:
        level = knee_point.level if knee_point else group.level
    lambdas = [group.lambdas.get(name, level) for name in agents]
    began_s = time.perf_counter()
    agreed = agree(plans, lambdas)
    outcome = report.Coordination(
        agents=agents,
        plans=plans,
        lambdas=lambdas,
        level=level,
        choices=agreed.choices,
        iterations=agreed.iterations,
        seconds=time.perf_counter() - began_s,
        start=group.start,
        sweep=points,
        knee=knee_point,
        warnings=group.warnings,
    )
    if html:
        from controller.reports.html import write_page

        write_page(html, "Cooperative scheduling", report.lead(outcome), report.sections(outcome))
        say(f"Wrote {html}", stderr=True)
    if as_json:
        print_json(report.document(outcome))
    else:
        agent_rows = report.agent_rows(outcome) if len(agents) <= _LISTED else []
        for rows in (agent_rows, report.sweep_rows(outcome), report.summary_rows(outcome)):
            if len(rows) > 1:
                print_table(rows)
        say(" ".join([*report.knee_note(outcome), report.lead(outcome)]))
    print_warnings(group.warnings)


def _of_site(site_file: Path, day: str, scheduler: str | None) -> _Group:
    from controller.runtime.offline.coordination import plans_for
    from controller.site.model import load_site

    site = load_site(site_file)
    local_day = parse_day("--day", day)
    plans, warnings = plans_for(site, local_day, scheduler)
    if len(plans) == 1:
        warnings.append("the site has no members, so it only flattens its own power")
    start = datetime.combine(local_day, datetime.min.time(), site.site.timezone)
    return _Group(plans, site.cooperation.level, site.cooperation.lambdas, start, warnings)


def _of_folder(folder: Path, scheduler: str | None) -> _Group:
    from controller.community.cooperation.plan_folder import read_plans
    from controller.site.cooperation import DEFAULT_LAMBDA

    warnings = ["--scheduler is not used, since the plans are made already"] if scheduler else []
    return _Group({str(n): own for n, own in read_plans(folder).items()}, DEFAULT_LAMBDA, warnings=warnings)
