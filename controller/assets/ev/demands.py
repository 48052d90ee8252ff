"""What the cars that are here or expected ask of a plan's horizon."""

from dataclasses import replace

from controller.assets.ev.planning import TOP_UP_WITHIN_S, Demand, share_of
from controller.assets.ev.power import PowerRange
from controller.assets.ev.schedule import SessionSchedule
from controller.assets.ev.state import ChargerState
from controller.domain.clock import HOUR_S
from controller.series.outlook import Outlook
from controller.site.charger import ChargerSpec, ChargingSession

REMAINDER_KWH = 0.1
"""So little is not worth a planned slot at the least current. It is charged as soon as no promise forbids it."""
_UNPLANNED_TOP_UP_H = 0.5  # at the least current


def is_topping_up(spec: ChargerSpec, state: ChargerState) -> bool:
    """Whether the car has had its energy and has not stopped."""
    return may_top_up(spec, state) and not state.car.refuses_current


def may_top_up(spec: ChargerSpec, state: ChargerState) -> bool:
    """Whether the car has had its energy and may have more.

    A target SOC is a limit, and so is a need of nothing. A guess never is, or habits could only learn less.
    """
    session, car = state.session, state.car
    if session is None or session.target_soc is not None or state.remaining_kwh > 0:
        return False
    is_limit = not session.is_estimated and not (spec.top_up and session.energy_kwh)
    return not is_limit and bool(car.estimate.top_kw) and not car.is_counted_out


def is_top_up_planned(spec: ChargerSpec, full: PowerRange, state: ChargerState) -> bool:
    """A car that has had a named energy is mostly near full, and a baseline must not count on it.

    So its top-up begins outside the plan.
    """
    if state.session is None or not is_topping_up(spec, state):
        return False
    return state.session.is_estimated or -state.remaining_kwh >= _UNPLANNED_TOP_UP_H * full.min_kw


def demands_of(
    spec: ChargerSpec, schedule: SessionSchedule, full: PowerRange, state: ChargerState, outlook: Outlook
) -> list[Demand]:
    """One for each session that wants energy within the horizon, in order."""
    start_s, end_s = float(outlook.edges_s[0]), float(outlook.edges_s[-1])
    coming = schedule.coming(state, start_s, end_s)

    def demand_of(session: ChargingSession, *, is_present: bool) -> Demand:
        chance_gone = None
        if session.is_estimated and schedule.habits:
            middles_s = (outlook.edges_s[:-1] + outlook.edges_s[1:]) / 2
            chance_gone = schedule.habits.chance_gone(state.car.past_sessions, session.arrive_s, state.at_s, middles_s)
        due_kwh = session.energy_kwh - full.max_kw * max(session.leave_s - end_s, 0.0) / HOUR_S
        return Demand(share_of(session, outlook), due_kwh, is_present, chance_gone=chance_gone)

    demands = [demand_of(session, is_present=False) for session in coming if session.energy_kwh > 0]
    if (session := state.session) is not None and not state.car.refuses_current:
        until_s = session.leave_s if session.leave_s > start_s else min([end_s, *(s.arrive_s for s in coming)])
        if is_top_up_planned(spec, full, state):
            share = share_of(replace(session, leave_s=min(until_s, start_s + TOP_UP_WITHIN_S)), outlook)
            demands.insert(0, Demand(share, full.max_kw * float(outlook.hours[:2].sum()), True, is_optional=True))
        elif state.remaining_kwh > REMAINDER_KWH:
            if session.leave_s <= start_s:  # late, but still here: finish at once
                until_s = min([start_s + HOUR_S * state.remaining_kwh / full.max_kw, *(s.arrive_s for s in coming)])
            rest = replace(session, arrive_s=min(session.arrive_s, start_s), leave_s=until_s)
            demands.insert(0, demand_of(replace(rest, energy_kwh=state.remaining_kwh), is_present=True))
    return [demand for demand in demands if demand.share.any()]
