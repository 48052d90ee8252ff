"""`gridkeel study`."""

from dataclasses import replace
from datetime import date
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.common import JsonFlag, parse_day, print_json, print_table
from controller.reports.terminal import say
from drivers.common.errors import InputError
from simulators.replay.cli_common import SchedulerOption, check_period, check_writable, progress_bars

if TYPE_CHECKING:
    from controller.site.model import Site
    from simulators.studies.base import Inputs, Study

STUDIES = {
    "firoozi-2020": ("firoozi", "A community sells mFRR: 15 SOC windows, and what each offer costs"),
    "khajeh-2022": ("khajeh", "What an air conditioner, a water heater, a car and a battery can each give"),
    "mashlakov-2021": ("mashlakov", "Homes cooperate to flatten their net load: what it costs them, and the knee"),
    "mustika-2023": ("mustika", "What a community saves by selling reserve, and each member's bill"),
    "rodrigues-2024": ("rodrigues", "A community's bid curves at noon and in the evening, at four tolerances"),
}
"""Each study's module in this package, which is imported only to run it, and its subject."""
_IN_ONE_PIECE = ("khajeh-2022", "mustika-2023", "rodrigues-2024")
"""A cluster runs these whole. The others hand out their own pieces."""
_MAX_DAYS = 366


def study(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="Leave it out to list the studies.")] = None,
    site_file: Annotated[
        Path | None, typer.Option("--site", metavar="FILE", help="Your own site, in place of the paper's case.")
    ] = None,
    first: Annotated[
        str | None, typer.Option("--day", "--from", metavar="DAY", help="The day, or the first, such as 2021-09-01.")
    ] = None,
    last: Annotated[str | None, typer.Option("--to", metavar="DAY", help="The last day, which is included.")] = None,
    plans: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For mashlakov-2021: a folder of agent_N.plans files.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Of the inputs that are generated.")] = 1,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The report. Default: NAME.html, unless --json.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the figures behind the plots.")] = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Run a paper's case study, on generated inputs or on your own site."""
    if name is None:
        return _list(as_json)
    if name not in STUDIES:
        raise InputError(f'study: "{name}" is not known; use one of: {", ".join(STUDIES)}')
    if plans is not None and name != "mashlakov-2021":
        raise InputError(f"--plans: {name} reads no plans; leave it out, or run mashlakov-2021")
    if seed < 0:
        raise InputError(f"--seed: {seed} is negative; give 0 or more")

    from controller.site.model import load_site
    from simulators.studies import output
    from simulators.studies.base import Inputs

    site = load_site(site_file) if site_file else None
    first_day, last_day = _period(first, last)
    html = html or (None if as_json else Path(f"{name}.html"))
    check_writable(html, csv)

    with progress_bars() as on_progress:
        inputs = Inputs(site, first_day, last_day, seed, on_progress, scheduler, plans)
        result = _on_one_worker(name, inputs) if scheduler is not None and name in _IN_ONE_PIECE else _run(name, inputs)
    if html:
        output.write_html(result, html)
    if csv:
        output.write_csv(result, csv)
    if as_json:
        heading = {"study": name, "title": result.title, "lead": result.lead}
        return print_json({**heading, **result.document, "notes": list(result.notes)})
    output.show(result)
    for path in filter(None, (html, csv)):
        say(f"Wrote {path}")
    return None


def _run(name: str, inputs: "Inputs", site: "Site | None" = None) -> "Study":
    module = import_module(f"simulators.studies.{STUDIES[name][0]}")
    result: Study = module.run(replace(inputs, site=site or inputs.site))
    return result


def _on_one_worker(name: str, inputs: "Inputs") -> "Study":
    from controller.runtime.executors import executor_for
    from simulators.replay.bundle import SiteBundle
    from simulators.studies.base import Inputs

    work = partial(_run, name, Inputs(None, inputs.first_day, inputs.last_day, inputs.seed))
    with executor_for(inputs.scheduler) as cluster:
        return (cluster.submit(SiteBundle.of(inputs.site).run, work) if inputs.site else cluster.submit(work)).result()


def _list(as_json: bool) -> None:
    subjects = [(name, subject) for name, (_, subject) in STUDIES.items()]
    if as_json:
        return print_json({"studies": [{"name": name, "subject": subject} for name, subject in subjects]})
    print_table([("study", "subject"), *subjects], text_columns=2)
    return say("Run one with: gridkeel study NAME")


def _period(first: str | None, last: str | None) -> tuple[date | None, date | None]:
    if first is None:
        if last is not None:
            raise InputError("--to: needs a first day; add --from")
        return None, None
    first_day = parse_day("--day", first)
    last_day = first_day if last is None else parse_day("--to", last)
    check_period(first_day, last_day, _MAX_DAYS)
    return first_day, last_day
