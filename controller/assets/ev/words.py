"""What a charger has learned, in words for its owner."""

from datetime import datetime

from controller.assets.ev.habits import Habits
from controller.assets.ev.rate import KW_PER_A, Rate
from controller.assets.ev.state import PastSession


def describe_rate(rate: Rate) -> str:
    phases = "current on 1 phase" if rate.phases == 1 else f"current on {rate.phases} phases"
    return phases if rate.max_a is None else f"{phases}, up to {rate.max_a * rate.phases * KW_PER_A:.1f} kW"


def describe_habits(habits: Habits, own: tuple[PastSession, ...], now_s: float) -> str:
    routine = habits.routine(own, now_s)
    if routine is None:
        return f"learning its habits (sessions so far: {habits.count(own, now_s)})"
    today = datetime.fromtimestamp(now_s, habits.zone).date()
    usual = habits.session_from(own, habits.arrival_on(routine, today), now_s)
    arrives, leaves = (datetime.fromtimestamp(at_s, habits.zone) for at_s in (usual.arrive_s, usual.leave_s))
    return (
        f"from {routine.sessions} sessions: a car comes on {sum(routine.chances):.1f} days a week, "
        f"most often at {arrives:%H:%M}; on a {today:%A} it then leaves at about {leaves:%H:%M}, "
        f"and mostly takes up to {usual.energy_kwh:.0f} kWh"
    )
