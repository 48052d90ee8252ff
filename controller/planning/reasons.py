"""Why a plan does what it does, in words, from its prices and the limits that bind. Each asset words its own part."""

from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.explanation import RUNNING_KW, PlanContext
from controller.domain.arrays import Array
from controller.domain.clock import slot_of
from controller.domain.plan import Plan
from controller.planning.problem import Problem
from controller.series.catalogue import CARBON
from controller.site.network import Node


def reasons(problem: Problem, plan: Plan, zone: ZoneInfo, currency: str) -> dict[str, list[str]]:
    """For each device, one sentence for each slot."""
    times = [f"{datetime.fromtimestamp(slot_of(at_s), zone):%H:%M}" for at_s in plan.edges_s.tolist()]
    flow_kw = problem.flow_kw(plan.net_kw)
    sentences: dict[str, list[str]] = {}
    for node in problem.network.nodes.values():
        if names := [name for name in node.devices if name in plan.tracks]:
            context = _context(problem, plan, node, flow_kw, times, currency)
            sentences |= {name: _of_device(problem, context, name) for name in names}
    return sentences


def _of_device(problem: Problem, context: PlanContext, name: str) -> list[str]:
    asset, track, ordered_kw = problem.assets[name], context.plan.tracks[name], problem.obligations.ordered_kw
    if context.plan.status == "rules":
        sentences = ["following simple rules"] * len(track.power_kw)
    else:
        sentences = asset.explain(context, problem.bounds[name])
        moved_kw = track.power_kw - problem.obligations.device_baseline_kw.get(name, track.power_kw)
        for slot in np.flatnonzero(moved_kw * ordered_kw > RUNNING_KW**2).tolist():
            action = sentences[slot].partition(":")[0]
            direction = "up" if ordered_kw[slot] < 0 else "down"
            sentences[slot] = f"{action}: delivering {abs(moved_kw[slot]):.1f} kW of an order {direction}"
    for slot, sentence in asset.requested_slots(problem.states[name], track, problem.outlook).items():
        sentences[slot] = sentence
    return sentences


def _context(
    problem: Problem, plan: Plan, node: Node, flow_kw: dict[str, Array], times: list[str], currency: str
) -> PlanContext:
    outlook, net_kw = problem.outlook, plan.net_kw[node.name]
    sun_kw = sum((plan.sun_kw[name] for name in node.devices if name in plan.sun_kw), problem.zeros())
    buy = outlook[node.buy]
    buy_words = _price_words(buy, currency)
    if rates := plan.rates.get(node.name):
        buy = replace(problem, rates=plan.rates).valued_prices(node)["buy"]
        if rates.per_kg:
            grams = outlook[CARBON].tolist()
            buy_words = [f"{price} and {g:.0f} g CO2" for price, g in zip(buy_words, grams, strict=True)]
    import_bound, export_bound = _binding_limits(problem, plan, node, flow_kw)
    return PlanContext(
        plan=plan,
        times=times,
        buy=buy,
        buy_words=buy_words,
        sell_words=_price_words(outlook[node.sell], currency),
        imports=net_kw > -RUNNING_KW,
        has_surplus=(sun_kw > outlook[node.load] + RUNNING_KW) & (net_kw < RUNNING_KW),
        is_held=problem.obligations.is_held,
        import_bound=import_bound,
        export_bound=export_bound,
    )


def _price_words(prices: Array, currency: str) -> list[str]:
    if currency in ("EUR", "USD"):
        return [f"{100 * price:.1f} c" for price in prices.tolist()]
    return [f"{price:.3g} {currency}" for price in prices.tolist()]


def _binding_limits(
    problem: Problem, plan: Plan, node: Node, flow_kw: dict[str, Array]
) -> tuple[list[str | None], list[str | None]]:
    """In each slot, the limit that keeps the node from importing more, and from exporting more."""
    outlook = problem.outlook
    imports: list[str | None] = [None] * len(outlook)
    exports = imports.copy()
    if problem.peak and plan.peak_kw is not None:
        means_kw = problem.peak.means_kw(problem.import_kw(flow_kw) * outlook.hours)[problem.peak.window_of_slot]
        for slot in np.flatnonzero(means_kw > max(plan.peak_kw - RUNNING_KW, RUNNING_KW)):
            imports[slot] = f"the month's peak of {plan.peak_kw:.1f} kW"
    for above in (node, problem.network.nodes[node.parent or node.name]):
        for words, side, limit_kw, sign in (
            (imports, "import", outlook[above.import_limit], 1),
            (exports, "export", outlook[above.export_limit], -1),
        ):
            for slot in np.flatnonzero(sign * flow_kw[above.name] > limit_kw - RUNNING_KW):
                words[slot] = f"the {side} limit of {limit_kw[slot]:g} kW"
    return imports, exports
