"""What is wrong with the devices and the plan, in words for the site's owner."""

from collections.abc import Mapping
from datetime import datetime

from controller.assets.ev.asset import Charger
from controller.domain.clock import SLOT_S
from controller.engine.engine import Dispatch


def problems(dispatch: Dispatch, errors: Mapping[str, str]) -> list[str]:
    """`errors` are the drivers'."""
    silent, left_out = dispatch.silent, "it is left out of offers"
    found = [f"{name} is silent: {errors.get(name, 'its readings are not usable')}" for name in silent]
    found += [f"{name}: {error}" for name, error in errors.items() if name not in silent]
    found += [f"{name} does not follow: {why}; {left_out}" for name, why in dispatch.following.strays.items()]
    found += [f"{name}: the car takes no current; {left_out}" for name, is_new in _idle_cars(dispatch) if is_new]
    if dispatch.responder.meters and dispatch.responder.frequency_hz is None:
        found.append("the frequency is unknown or implausible, so nothing responds to it")
    if dispatch.plan_fault and dispatch.plan:
        instead = "self-consumption rules" if dispatch.plan.status == "rules" else "the last good plan"
        found.append(f"{dispatch.plan_fault}; following {instead}")
    return found


def notices(dispatch: Dispatch) -> list[str]:
    """What is worth knowing, and no fault."""
    found = [f"{name} was set by hand, and is left alone for now" for name in dispatch.tracker.overridden]
    return found + [
        f"{name}: the car has stopped, and may be full" for name, is_new in _idle_cars(dispatch) if not is_new
    ]


def wishes(dispatch: Dispatch, now_s: float) -> list[str]:
    """Notices of what the owner has asked for."""
    found = [
        f"{name} is boosted until it is hot, or until {_local(dispatch, state.cycles.boost_until_s)}"
        for name, state in dispatch.tracker.last_known.items()
        if state.cycles.boost_until_s is not None and state.cycles.is_boosted(now_s)
    ]
    if (until_s := dispatch.desk.paused_until_s) is not None and now_s < until_s:
        found.append(f"reserves are paused until {_local(dispatch, until_s)}; what is promised already is kept")
    return found


def no_broker(fault: str) -> str:
    return f"the broker cannot be reached, so no order can arrive: {fault}"


def clock_step(dispatch: Dispatch, step_s: float, now_s: float) -> str:
    """A notice, with the orders that were running by the old time and are not by the new."""
    notice = (
        f"the clock was set {'forward' if step_s > 0 else 'back'} by {abs(step_s):.0f} s, to {_local(dispatch, now_s)}"
    )
    latest = (order.latest for order in dispatch.desk.book.open_orders())
    stopped = [
        c.terms.id for c in latest if c.power_kw and c.terms.share_at(now_s - step_s) and not c.terms.share_at(now_s)
    ]
    return notice + f"; orders go by the new time, so {', '.join(stopped[:5])} stopped" * bool(stopped)


def plan_age_s(dispatch: Dispatch, now_s: float) -> float | None:
    return None if dispatch.plan is None else max(now_s - float(dispatch.plan.edges_s[0]), 0.0)


def old_plan(dispatch: Dispatch, now_s: float) -> list[str]:
    """A problem, once two quarter-hours' solves in a row have brought no plan."""
    age_s = plan_age_s(dispatch, now_s) or 0.0
    if dispatch.plan is None or age_s <= 2 * SLOT_S + dispatch.site.control.solve_limit_s:
        return []
    return [f"the plan is old: it was made at {_local(dispatch, float(dispatch.plan.edges_s[0]))}"]


def _local(dispatch: Dispatch, at_s: float) -> str:
    return f"{datetime.fromtimestamp(at_s, dispatch.site.site.timezone):%Y-%m-%d %H:%M}"


def _idle_cars(dispatch: Dispatch) -> list[tuple[str, bool]]:
    """With whether each has had nothing at all yet."""
    return [
        (name, state.level < 0.1)
        for name, state in dispatch.tracker.states.items()
        if isinstance(asset := dispatch.assets[name], Charger) and asset.is_asleep(state)
    ]
