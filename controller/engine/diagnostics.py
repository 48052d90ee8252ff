"""What is wrong with the devices and the plan, in words for the site's owner."""

from collections.abc import Mapping
from datetime import datetime

from controller.domain.clock import SLOT_S
from controller.engine.engine import Engine

_NOTICEABLE_KWH = 0.5


def problems(engine: Engine, errors: Mapping[str, str]) -> list[str]:
    """The faults that make the site `degraded`. `errors` are those that the drivers report, by device."""
    silent, states = engine.silent, engine.states
    found = [f"{name} is silent: {errors.get(name, 'its readings are not usable')}" for name in silent]
    found += [f"{name}: {error}" for name, error in errors.items() if name not in silent]
    found += [f"{name} does not follow: {why}; it is left out of offers" for name, why in engine.non_responding.items()]
    found += [f"{name}: {problem}" for name, state in states.items() if (problem := engine.assets[name].problem(state))]
    if engine.responder.meters and engine.responder.frequency_hz is None:
        found.append("the frequency is unknown or implausible, so nothing responds to it")
    if engine.plan_fault and engine.plan:
        instead = "self-consumption rules" if engine.plan.status == "rules" else "the last good plan"
        found.append(f"{engine.plan_fault}; following {instead}")
    return found


def notices(engine: Engine) -> list[str]:
    """What is worth knowing, and no fault."""
    found = [f"{name} was set by hand, and is left alone for now" for name in engine.tracker.overridden]
    for name, state in engine.states.items():
        if notice := engine.assets[name].notice(state):
            found.append(f"{name}: {notice}")
    for shortfall in engine.plan.shortfalls if engine.plan else ():
        if shortfall.kind == "departure" and shortfall.amount >= _NOTICEABLE_KWH:
            found.append(f"{shortfall.device}: by the plan, a car will leave {shortfall.amount:.1f} kWh short")
    if engine.oscillation.smoothing_s:
        cause = "the meter is very late, a device reports a wrong power, or a load pulses"
        found.append(f"control was oscillating, so it has backed off and follows the meter more slowly; either {cause}")
    return found


def owner_requests(engine: Engine, now_s: float) -> list[str]:
    """Notices of what the owner has asked for."""
    found = [
        f"{name} is boosted until it is hot, or until {_local(engine, until_s)}"
        for name, until_s in engine.boosts(now_s).items()
    ]
    if (until_s := engine.position.paused_until_s) is not None and now_s < until_s:
        found.append(f"reserves are paused until {_local(engine, until_s)}; what is promised already is kept")
    return found


def no_broker(fault: str) -> str:
    return f"the broker cannot be reached, so no order can arrive: {fault}"


def clock_step(engine: Engine, step_s: float, now_s: float) -> str:
    """A notice, with the orders that were running by the old time and are not by the new."""
    direction = "forward" if step_s > 0 else "back"
    notice = f"the clock was set {direction} by {abs(step_s):.0f} s, to {_local(engine, now_s)}"
    requests = [order.latest.request for order in engine.book.open_orders() if order.latest.power_kw]
    stopped = [request.id for request in requests if request.share_at(now_s - step_s) and not request.share_at(now_s)]
    return f"{notice}; orders go by the new time, so {', '.join(stopped[:5])} stopped" if stopped else notice


def plan_age_s(engine: Engine, now_s: float) -> float | None:
    return None if engine.plan is None else max(now_s - float(engine.plan.edges_s[0]), 0.0)


def old_plan(engine: Engine, now_s: float) -> list[str]:
    """A problem, once two quarter-hours' solves in a row have brought no plan."""
    age_s = plan_age_s(engine, now_s) or 0.0
    if engine.plan is None or age_s <= 2 * SLOT_S + engine.site.control.solve_limit_s:
        return []
    return [f"the plan is old: it was made at {_local(engine, float(engine.plan.edges_s[0]))}"]


def _local(engine: Engine, at_s: float) -> str:
    return f"{datetime.fromtimestamp(at_s, engine.site.site.timezone):%Y-%m-%d %H:%M}"
