"""The public Python API, which `import gridkeel` gives too. Every other module is internal and may change."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, datetime
from json import dumps, loads
from typing import Any, get_args

from controller.domain.clock import HOUR_S, SLOT_S, slot_of
from controller.domain.commitments import Commitment, Kind, ReserveRequest
from controller.domain.plan import Plan, PlanError
from controller.domain.products import is_called_by_orders
from controller.engine.engine import Engine
from controller.markets.reserves.acceptance import answer_by_rules
from controller.planning.fallback import plan_by_rules
from controller.planning.problem import Problem
from controller.planning.reasons import reasons
from controller.planning.self_check import require_solver
from controller.reports.messages import plan_document
from controller.runtime.offline.start import engine_for
from controller.site.model import Site, load_site
from controller.wire.inbound import Malformed, parse_request
from drivers.common.errors import InputError

__all__ = ["InputError", "load_site", "offer", "plan"]

MAX_HOURS = 168


def plan(
    site: Site,
    at: datetime,
    *,
    hours: float = 24,
    orders: Iterable[Mapping[str, Any]] = (),
    awards: Iterable[Mapping[str, Any]] = (),
    exact: bool = False,
) -> dict[str, Any]:
    """One plan from the site's `initial` states, as the document that `gridkeel plan --json` prints.

    It starts with the quarter-hour that holds `at`; a naive `at` is in the site's zone. `orders` and
    `awards` are MQTT messages, taken in full: what cannot be kept is listed under `shortfalls`.
    """
    if not 0 < hours <= MAX_HOURS:
        raise InputError(f"hours: {hours:g} is out of range; plan more than 0 and at most {MAX_HOURS}")
    now_s = slot_of((at if at.tzinfo else at.replace(tzinfo=site.site.timezone)).timestamp())
    slots = math.ceil(hours * HOUR_S / SLOT_S)
    engine, warnings = engine_for(site, now_s)
    states = engine.start_from_initial(now_s)

    def solve() -> tuple[Problem, Plan]:
        problem = engine.problem(now_s, slots, states)
        if exact:
            problem = replace(problem, integer_slots=slots)
        return problem, _solve(problem)

    _enter(engine, "award", awards, now_s)
    problem, solved = solve()
    if orders := list(orders):  # the plan without them is the baseline that they are measured from
        engine.adopt(solved, now_s)
        _enter(engine, "order", orders, now_s)
        baseline_seconds = solved.seconds
        problem, solved = solve()
        solved = replace(solved, seconds=baseline_seconds + solved.seconds)
    explanations = reasons(problem, solved, site.site.timezone, site.site.currency)
    document: dict[str, Any] = loads(plan_document(problem, solved, site.site.currency, explanations).to_json())
    for kind in get_args(Kind):
        beyond = (c.request.id for c in engine.book.in_force(kind, solved.edges_s[-1]))
        warnings += [f"{kind} {name} reaches beyond this plan, which leaves that part out" for name in beyond]
    document["warnings"] += warnings
    return document


def offer(site: Site, day: date) -> dict[str, Any]:
    """The offer for a local day, from the site's `initial` states, as `gridkeel offer --json` prints it."""
    from controller.runtime.offline.offer import offer_for

    document: dict[str, Any] = loads(offer_for(site, day)[1].to_json())
    return document


def _enter(engine: Engine, kind: Kind, messages: Iterable[Mapping[str, Any]], now_s: float) -> None:
    """Accepts each in full, without asking whether the devices could deliver it."""
    parsed: list[ReserveRequest] = []
    for message in messages:
        request = parse_request(kind, dumps(dict(message), default=str).encode(), engine.site.mfrr.ramp_s)
        if isinstance(request, Malformed):
            raise InputError(f"{kind} {request.id or len(parsed) + 1}: {request.reason}")
        parsed.append(request)
    for request in sorted(parsed, key=lambda request: request.revision):
        if request.power_kw and request.end_s <= now_s:
            raise InputError(f"{kind} {request.id}: it ends before the plan starts; move it or the plan's start")
        answer = None if is_called_by_orders(request) else answer_by_rules(engine.position, request, now_s)
        if answer and answer.reason:
            raise InputError(f"{kind} {request.id}: {answer.reason}")
        if engine.book.answered_before(request, now_s) is None:
            engine.enter(Commitment(request, now_s, "accepted", request.power_kw))


def _solve(problem: Problem) -> Plan:
    require_solver()
    from controller.planning.solve import solve_checked  # loads the solver, which nothing else here needs

    try:
        return solve_checked(problem)
    except PlanError as error:
        solved = plan_by_rules(problem)
        return replace(solved, warnings=(*solved.warnings, f"{error}; this plan follows simple rules"))
