"""Mustika et al. (2023): what a community saves by selling mFRR from its batteries, and how that is shared."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from datetime import date

import numpy as np

from controller.community.settlement.bills import GrossEnergy, Rules, Settlement, settle
from controller.domain.clock import SLOT_S
from controller.domain.plan import PlanError
from controller.engine.engine import Engine
from controller.planning.billing import tariffs_of
from controller.planning.problem import Problem
from controller.series.outlook import Outlook
from controller.site.model import Site
from simulators.replay.period import local_times, midnight_s
from simulators.studies import mustika_case as case
from simulators.studies import mustika_report as report
from simulators.studies.base import Inputs, Study, dates_between
from simulators.studies.mustika_model import SolvedDay, solve_day
from simulators.studies.mustika_report import BASE, Scenario


def run(inputs: Inputs) -> Study:
    first, last = inputs.days(case.FIRST_DAY) if inputs.first_day else (case.FIRST_DAY, case.LAST_DAY)
    dates = dates_between(first, last)
    site = inputs.site or case.community(inputs.seed, first)
    if not any(spec.kind == "battery" for spec in site.devices.values()):
        raise site.error("devices", "there is no battery, and only batteries sell here; add one, or leave out --site")
    engine, warnings = inputs.engine(site, midnight_s(first, site.site.timezone))
    # The paper's case has new load and sun on each day.
    problems = [_problem(engine if inputs.site else Engine(case.community(inputs.seed, on)), on) for on in dates]
    # The price levels keep their ratio to the tariff, whatever the currency.
    tariffs = [np.abs(p.outlook[node.buy]).mean() for p in problems for node in p.network.nodes.values()]
    scale = float(np.mean(tariffs)) / case.BUY

    days: dict[Scenario, list[SolvedDay]] = {scenario: [] for scenario in report.SCENARIOS}
    for done, (on, problem) in enumerate(zip(dates, problems, strict=True), start=1):
        clocks = local_times(problem.outlook.edges_s[:-1], site.site.timezone)
        hours = np.array([clock.hour + clock.minute / 60 for clock in clocks])
        for scenario, solved in days.items():
            market = case.market(inputs.seed, on, hours, scale * case.UP_PRICES[scenario.level - 1])
            takes_part = (hours >= scenario.hours[0]) & (hours < scenario.hours[1])
            try:
                solved.append(solve_day(problem, market, scenario.beta, takes_part))
            except PlanError as error:
                raise site.error("control.solve_limit_s", f"{on} has no plan, since {error}; raise it") from None
        inputs.on_progress("Planning the days", done / len(dates))

    base = _settle(site, problems, days[BASE], None)
    settlements = {scenario: _settle(site, problems, solved, base) for scenario, solved in days.items()}
    study = report.study(settlements, site.site.currency, len(dates), is_generated=inputs.site is None)
    period = {"seed": inputs.seed, "from": first.isoformat(), "to": last.isoformat()}
    warnings += [warning for problem in problems for warning in problem.outlook.warnings()]
    return replace(study, document={**period, **study.document}, notes=[*study.notes, *dict.fromkeys(warnings)])


def _problem(engine: Engine, on: date) -> Problem:
    start_s, end_s = (midnight_s(on, engine.site.site.timezone, days_later) for days_later in (0, 1))
    slots = round((end_s - start_s) / SLOT_S)
    return engine.problem(start_s, slots, engine.start_from_initial(start_s), is_hypothetical=True)


def _settle(site: Site, problems: Sequence[Problem], days: Sequence[SolvedDay], base: Settlement | None) -> Settlement:
    """The whole period at once, with the paper's rules: the cheapest keys, and max-min sharing."""
    network = problems[0].network
    outlooks = [problem.outlook for problem in problems]
    edges_s = np.concatenate([*(outlook.edges_s[:-1] for outlook in outlooks), outlooks[-1].edges_s[-1:]])
    whole = Outlook(edges_s, {name: np.concatenate([o[name] for o in outlooks]) for name in outlooks[0].series})
    common = frozenset(network.nodes.keys() - site.members.keys() if site.members else ())
    return settle(
        {name: np.concatenate([day.net_kwh[name] for day in days]) for name in network.nodes},
        tariffs_of(network, whole, network.nodes),
        Rules(keys="optimal" if network.shares else None, common=common),
        revenue=sum(day.revenue for day in days),
        base_bills=None if base is None else {name: bill.unrounded_bill for name, bill in base.members.items()},
        gross=GrossEnergy(*np.sum([astuple(day.gross) for day in days], axis=0).tolist()),
    )
