"""The strategy `cooperative`: at each midnight the members agree on the day's plans, and their sum is the baseline."""

import numpy as np

from controller.community.cooperation.candidate_plans import make_candidates
from controller.community.cooperation.epos import Plans
from controller.community.cooperation.epos_local import agree
from controller.domain.arrays import Array
from controller.domain.plan import PlanError
from controller.engine.candidates import candidate_requests
from controller.markets.reserves.baseline import BaselineSlot
from simulators.closed_loop import ClosedLoop


def cooperate(loop: ClosedLoop, end_s: float) -> dict[str, Array] | None:
    """Returns each node's chosen net load until `end_s`. Where plans cannot be made, the day is planned as usual."""
    engine, now_s = loop.engine, loop.now_s
    try:
        offered = list(map(make_candidates, candidate_requests(engine, now_s, end_s, engine.states)))
    except PlanError:
        loop.failed_plans += 1
        return None
    rules = engine.site.cooperation
    lambdas = [rules.lambdas.get(own.agent, rules.level) for own in offered]
    agreement = agree([Plans(own.net_kw, own.local_cost) for own in offered], lambdas)
    chosen = list(zip(offered, agreement.choices, strict=True))
    device_kw = {name: kw for own, choice in chosen for name, kw in own.device_kw[choice].items()}
    slots = [
        BaselineSlot(int(start_s), agreement.total_kw.item(step), {n: kw.item(step) for n, kw in device_kw.items()})
        for step, start_s in enumerate(offered[0].edges_s[:-1].tolist())
    ]
    engine.agree_baseline(slots, now_s)
    loop.replan()
    idle_kw = dict.fromkeys(engine.network.nodes, np.zeros(len(slots)))
    return idle_kw | {own.agent: own.net_kw[choice] for own, choice in chosen}
