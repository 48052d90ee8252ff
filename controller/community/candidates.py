"""The plans that each member brings to cooperative scheduling, one for each quantile of its forecasts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from controller.assets.base import State
from controller.bidding.blocks import blocks_of
from controller.bidding.request import OfferRequest
from controller.bidding.worth import lot_rate
from controller.clock import DAY_S, SLOT_S, slot_of
from controller.dispatch import Dispatch
from controller.planning.goals import alone
from controller.planning.problem import Problem
from controller.series.catalogue import lot_price_name
from controller.series.model import Array, Index
from controller.site.network import Node

COUNT = 19
_LONGEST_LEAD_S = 2 * DAY_S
_STRIDES = {"load": 0.0, "pv": 0.38, "draw": 0.21, "carbon": 0.58}
"""Each kind of input walks through all levels in steps of about this share of them."""


@dataclass(frozen=True, eq=False)
class Candidates:
    """Arrays over time have one entry for each step between `edges_s`."""

    agent: str
    edges_s: Array
    net_kw: Array
    """A row for each plan."""
    local_cost: Array
    """0 for the plan that serves the agent's goals best on its expected forecast, and 1 for the worst."""
    levels: Array
    """The quantile of the load in each plan."""
    device_kw: Sequence[Mapping[str, Array]]
    stack_kw: Sequence[Mapping[str, Array]]
    """For each plan: the capacity of each lot that it keeps for sale, on top of what is promised."""
    series_levels: Mapping[str, Array] = field(default_factory=dict)
    """The quantile of every uncertain series in each plan."""


@dataclass(frozen=True, eq=False)
class CandidateRequest:
    """It travels whole to another process or machine. Arrays span the problem, which may begin before the plans."""

    agent: str
    problem: Problem
    """Of the agent alone, on the expected forecasts."""
    first: int
    """The slot in which the plans begin."""
    planned_kw: Mapping[str, Array]
    """What the devices do before that, and NaN where it is not yet planned."""
    levels: Mapping[str, Array]
    quantiles: Mapping[str, Array]
    """For each uncertain series: its level in each plan, and a row of its values for each plan."""
    lot_rate: Mapping[str, Array]
    """What a kW of each lot earns in an hour."""
    block: Index

    @property
    def limit_s(self) -> float:
        return self.problem.limit_s * (1 + len(next(iter(self.levels.values()))) / 4)


def candidate_requests(
    dispatch: Dispatch, start_s: float, end_s: float, states: Mapping[str, State], count: int = COUNT
) -> list[CandidateRequest]:
    """One for each member, and for each connection that has devices or a load. It needs no solver.

    Where `states` are older than `start_s`, all of an agent's plans share one way from them to `start_s`.
    """
    if count < 1 or end_s <= start_s:
        raise ValueError("candidates need a count of 1 or more, and an end after their start")
    now_s = max((state.at_s for state in states.values()), default=start_s)
    now_s = now_s if start_s - _LONGEST_LEAD_S <= now_s < slot_of(start_s) else start_s
    whole = dispatch.problem(now_s, math.ceil((end_s - slot_of(now_s)) / SLOT_S), states, is_aside=True)
    site, nodes, starts_s = dispatch.site, whole.network.nodes, whole.outlook.edges_s[:-1]
    first = round((slot_of(start_s) - slot_of(now_s)) / SLOT_S)
    is_open = np.arange(len(starts_s)) >= first
    block = blocks_of(starts_s, site.mfrr.offer, site.site.timezone, is_open, np.zeros_like(is_open))
    prices = {lot: whole.outlook[n] for lot in whole.duties.lots if (n := lot_price_name(lot)) in whole.outlook.series}
    plan = dispatch.plan
    slots = [plan.slot_at(at_s) if plan else None for at_s in starts_s[:first].tolist()]

    def request(node: Node) -> CandidateRequest:
        problem = replace(whole) if len(nodes) == 1 else alone(whole, node.name)
        kinds = {name: kind for name in problem.outlook.series if (kind := dispatch.forecasts.uncertain_as(name))}
        levels = {name: levels_of(kind, count) for name, kind in kinds.items()}
        quantiles = {
            name: dispatch.forecasts.quantiles(name, whole.outlook, levels[name], dispatch.witness.latest_kw)
            for name in levels
        }
        offer = OfferRequest(problem, site.mfrr, block, np.zeros(len(block)), {}, {}, prices)
        able = {lot for shares in problem.stack_shares.values() for lot in shares}
        return CandidateRequest(
            agent=node.name,
            problem=problem,
            first=first,
            planned_kw={
                name: np.array([np.nan if slot is None else plan.tracks[name].power_kw[slot] for slot in slots])
                for name in problem.assets
                if plan and name in plan.tracks and name not in problem.pv
            },
            levels=levels,
            quantiles={name: np.where(is_open, rows, whole.outlook[name]) for name, rows in quantiles.items()},
            lot_rate={lot: lot_rate(offer, lot) for lot in prices if lot in able},
            block=block,
        )

    return [
        request(node)
        for name, node in nodes.items()
        if len(nodes) == 1 or name in site.members or node.devices or whole.outlook[node.load].any()
    ]


def levels_of(kind: str, count: int) -> Array:
    """For the load in 19 plans, 0.95 to 0.05. Others take these in another order, and all meet at the median."""
    stride = next(s for s in range(max(round(_STRIDES[kind] * count), 1), 2 * count + 1) if math.gcd(s, count) == 1)
    places = ((np.arange(count) - count // 2) * stride + count // 2) % count
    levels: Array = (count - places) / (count + 1)
    return levels


def make_candidates(request: CandidateRequest) -> Candidates:
    """Solves, so the daemon asks its SolverProcess instead. Raises PlanError."""
    from controller.planning.candidate_plans import solve_candidates

    return solve_candidates(request)
