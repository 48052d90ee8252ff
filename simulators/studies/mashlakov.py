"""Mashlakov et al. (2021): how much flatter a community's net load gets as its homes cooperate, and at what cost."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from controller.community.cooperation.candidate_plans import make_candidates
from controller.community.cooperation.candidates import CandidateRequest, Candidates
from controller.community.cooperation.epos import Plans
from controller.community.cooperation.plan_folder import read_plans
from controller.domain.arrays import Array
from controller.domain.plan import PlanError
from controller.engine.candidates import candidate_requests
from controller.engine.engine import Engine
from controller.runtime.executors import executor_for
from controller.runtime.offline.start import engine_for
from controller.series.catalogue import series_of
from controller.site.model import Site
from drivers.common.errors import InputError
from simulators.replay.knowledge import RecordingFeed, is_live
from simulators.replay.period import edges_of_days
from simulators.studies import mashlakov_case as case
from simulators.studies import mashlakov_report as report
from simulators.studies.base import Inputs, Study, dates_between
from simulators.studies.mashlakov_sweep import CandidateDay, sweep_days

_GENERATED = (
    "Batteries, tariffs, goals and the EFR price are the paper's. Load, sun and carbon intensity are generated, so "
    "trends can be compared with the paper's, and sizes cannot."
)
_PLANNED = (
    "Each day starts from the initial states, and is forecast at its midnight. Plans are judged on the expected day, "
    "where the paper judges each by its own quantile. No frequency response is simulated."
)
_FOLDER = "The plans are those of {}, taken as one day. They do not say what was realised, so there is no imbalance."
_UNRECORDED = "Load, sun or hot water is not recorded for all of these days, so there is no imbalance."


@dataclass(frozen=True, eq=False)
class _DayInputs:
    """A day to plan, with an engine that knows what it would at that midnight."""

    engine: Engine
    edges_s: Array
    real_kw: Mapping[str, Array] | None
    """What load, sun and hot water will be, if that is recorded."""


def run(inputs: Inputs) -> Study:
    days, notes, heading = _from_folder(inputs, inputs.plans) if inputs.plans else _from_site(inputs)
    levels = sweep_days(days, lambda share: inputs.on_progress("Sweeping λ", share))
    study = report.study(days, levels, list(dict.fromkeys(notes)), is_generated=not (inputs.site or inputs.plans))
    return replace(study, document={**heading, **study.document})


def _from_folder(inputs: Inputs, folder: Path) -> tuple[list[CandidateDay], list[str], dict[str, object]]:
    if inputs.site or inputs.first_day:
        raise InputError("--plans: the plans are made already; leave out --site, --day and --to")
    plans = list(read_plans(folder).values())
    steps = plans[0].power_kw.shape[1]
    return [CandidateDay(plans, np.full(steps, 24 / steps))], [_FOLDER.format(folder)], {"inputs": "plans"}


def _from_site(inputs: Inputs) -> tuple[list[CandidateDay], list[str], dict[str, object]]:
    site = inputs.site or case.community()
    first, last = inputs.days(case.DAY)
    if not site.members:
        raise site.error("members", "there are none to cooperate; add [members.ID] tables, or leave out --site")
    notes = [_PLANNED] if inputs.site else [_GENERATED, _PLANNED]
    spans = [edges_of_days(on, on, site.site.timezone) for on in dates_between(first, last)]
    to_plan = (
        _site_days(site, spans, notes.extend) if inputs.site else _generated(site, spans, inputs.seed, first, last)
    )
    days: list[CandidateDay] = []
    with executor_for(inputs.scheduler) as executor:
        for given in to_plan:
            start_s, end_s = given.edges_s[[0, -1]].tolist()
            requests = candidate_requests(given.engine, start_s, end_s, given.engine.start_from_initial(start_s))
            notes += [warning for request in requests for warning in request.problem.outlook.warnings()]
            offered = []
            try:
                for candidates in executor.map(make_candidates, requests):
                    offered.append(candidates)
                    inputs.on_progress("Making plans", (len(days) + len(offered) / len(requests)) / len(spans))
            except PlanError as error:
                raise site.error("control.solve_limit_s", f"a member has no plans, since {error}; raise it") from None
            realised_kw = None
            if given.real_kw is not None:
                realised_kw = [_realised_kw(*pair, given.real_kw) for pair in zip(requests, offered, strict=True)]
            plans = [Plans(own.net_kw, own.local_cost) for own in offered]
            days.append(CandidateDay(plans, requests[0].problem.outlook.hours, realised_kw))
    if any(day.realised_kw is None for day in days):
        days = [replace(day, realised_kw=None) for day in days]
        notes.append(_UNRECORDED)
    period = {"seed": inputs.seed, "from": first.isoformat(), "to": last.isoformat()}
    return days, notes, {"inputs": "site" if inputs.site else "generated", **period}


def _generated(site: Site, spans: list[Array], seed: int, first: date, last: date) -> Iterator[_DayInputs]:
    engine = Engine(site)
    recordings = case.recordings(site, seed, first, last)
    for name, steps in recordings.items():  # a forecast uses only what lies before it
        engine.forecasts.feeds[name].learn_from(steps)
    for edges_s in spans:
        yield _DayInputs(engine, edges_s, {name: steps.mean(edges_s) for name, steps in recordings.items()})


def _site_days(site: Site, spans: list[Array], warn: Callable[[list[str]], None]) -> Iterator[_DayInputs]:
    """With recordings of the day, the homes know what they would in a replay. Without, what their daemon knows."""
    entries = series_of(site)
    actuals = {name: entry.truth(site) for name, entry in entries.items()}
    any_live = any(is_live(source.spec) for source in actuals.values())
    stated = [name for name, entry in entries.items() if entry.learned_as and (entry.told or entry.real)]
    recordings = {} if any_live else {name: actuals[name].whole() for name in stated}
    for edges_s in spans:
        real_kw = {name: series.mean(edges_s) for name, series in recordings.items()}
        if real_kw and not np.isnan(list(real_kw.values())).any():
            yield _DayInputs(RecordingFeed(site, edges_s[0]).engine, edges_s, real_kw)
        else:
            engine, warnings = engine_for(site, edges_s[0])
            warn(warnings)
            yield _DayInputs(engine, edges_s, None)


def _realised_kw(request: CandidateRequest, own: Candidates, real_kw: Mapping[str, Array]) -> Array:
    """Devices keep to each plan. Hot water that was not planned for is heated when it is drawn."""
    realised_kw = own.net_kw.copy()
    for name, assumed_kw in request.quantiles.items():
        if name in request.problem.pv:
            planned_kw = np.array([plan[name] for plan in own.device_kw])
            sun_kw = real_kw.get(name, 0.0)
            is_curtailed = planned_kw + assumed_kw > 1e-3
            realised_kw += np.where(is_curtailed, np.maximum(planned_kw, -sun_kw), -sun_kw) - planned_kw
        elif name in real_kw:
            realised_kw += real_kw[name] - assumed_kw
    return realised_kw
