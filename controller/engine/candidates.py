"""Asks for the candidate plans that the site's members bring to cooperative scheduling."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from controller.assets.operation import State
from controller.community.cooperation.candidates import COUNT, CandidateRequest, levels_of
from controller.domain.clock import DAY_S, SLOT_S, slot_of
from controller.engine.capacity_bids import product_prices
from controller.engine.engine import Engine
from controller.markets.offers.blocks import blocks_of
from controller.markets.offers.income import product_rate
from controller.markets.offers.request import OfferRequest
from controller.planning.goals import single_node_problem
from controller.site.network import Node

_LONGEST_LEAD_S = 2 * DAY_S


def candidate_requests(
    engine: Engine, start_s: float, end_s: float, states: Mapping[str, State], count: int = COUNT
) -> list[CandidateRequest]:
    """One for each member, and for each connection that has devices or a load. It needs no solver.

    Where `states` are older than `start_s`, all of an agent's plans share one trajectory from them to `start_s`.
    """
    if count < 1 or end_s <= start_s:
        raise ValueError("candidates need a count of 1 or more, and an end after their start")
    now_s = max((state.at_s for state in states.values()), default=start_s)
    now_s = now_s if start_s - _LONGEST_LEAD_S <= now_s < slot_of(start_s) else start_s
    whole = engine.problem(now_s, math.ceil((end_s - slot_of(now_s)) / SLOT_S), states, is_hypothetical=True)
    site, plan, nodes = engine.site, engine.plan, whole.network.nodes
    starts_s = whole.outlook.edges_s[:-1]
    first = round((slot_of(start_s) - slot_of(now_s)) / SLOT_S)
    is_open = np.arange(len(starts_s)) >= first
    block = blocks_of(starts_s, site.mfrr.offer, site.site.timezone, is_open, np.zeros_like(is_open))
    prices = product_prices(engine, whole.outlook)

    def request(node: Node) -> CandidateRequest:
        problem = replace(whole) if len(nodes) == 1 else single_node_problem(whole, node.name)
        kinds = {name: kind for name in problem.outlook.series if (kind := engine.forecasts.uncertain_as(name))}
        levels = {name: levels_of(kind, count) for name, kind in kinds.items()}
        quantiles = {
            name: engine.forecasts.quantiles(name, whole.outlook, levels[name], engine.observer.latest_kw)
            for name in levels
        }
        offer = OfferRequest(problem, site.mfrr, block, np.zeros(len(block)), {}, {}, prices)
        able = {product for shares in problem.battery_shares.values() for product in shares}
        return CandidateRequest(
            agent=node.name,
            problem=problem,
            first=first,
            planned_kw={
                name: plan.values_at(plan.tracks[name].power_kw, starts_s[:first])
                for name in problem.assets
                if plan and name in plan.tracks and name not in problem.pv
            },
            levels=levels,
            quantiles={name: np.where(is_open, rows, whole.outlook[name]) for name, rows in quantiles.items()},
            product_rate={product: product_rate(offer, product) for product in prices if product in able},
            block=block,
        )

    return [
        request(node)
        for name, node in nodes.items()
        if len(nodes) == 1 or name in site.members or node.devices or whole.outlook[node.load].any()
    ]
