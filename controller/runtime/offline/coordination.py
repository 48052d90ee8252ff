"""The plans of a site's members for one day, from the site file's states, for callers that can wait."""

from datetime import date, time, timedelta

from controller.community.cooperation.candidate_plans import make_candidates
from controller.community.cooperation.epos import Plans
from controller.domain.plan import PlanError
from controller.engine.candidates import candidate_requests
from controller.runtime.executors import executor_for
from controller.runtime.offline.start import engine_for
from controller.site.fields import local_instant
from controller.site.model import Site


def plans_for(site: Site, day: date, scheduler: str | None) -> tuple[dict[str, Plans], list[str]]:
    """Each agent's candidate plans, and the warnings. Raises InputError."""
    start_s, end_s = (local_instant(d, time(0), site.site.timezone) for d in (day, day + timedelta(1)))
    engine, warnings = engine_for(site, start_s)
    states = engine.start_from_initial(start_s)
    requests = candidate_requests(engine, start_s, end_s, states, site.cooperation.plans)
    if not requests:
        raise site.error("members", "there is nobody to coordinate; add a [members.ID] table for each home")
    for outlook in (request.problem.outlook for request in requests):
        warnings += [outlook.warning(name) for name, gap in outlook.guessed.items() if gap.any()]
    try:
        with executor_for(scheduler) as executor:
            made = list(executor.map(make_candidates, requests))
    except PlanError as error:
        raise site.error("control.solve_limit_s", f"no plans were found, since {error}; raise it") from None
    return {own.agent: Plans(own.net_kw, own.local_cost) for own in made}, list(dict.fromkeys(warnings))
