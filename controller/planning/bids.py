"""Energy bids in a site's MIP: keeping those that are final, and staying ready for those to come."""

import numpy as np

from controller.domain.algebra import Expr
from controller.domain.arrays import Array
from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.domain.mip import Penalty
from controller.planning.formulation import SiteModel
from controller.planning.holding import RAMP_H, require_room, short_of_ramps
from controller.planning.problem import Problem
from controller.series.catalogue import reserve_price_name

_MARGIN_WEIGHT = 2.0  # above what arbitrage could gain, below any promise
_TIERS = ((0.75, 0.55), (1.5, 0.33), (2.25, 0.12))
"""Hours of calls at full power, and the share of the income that is lost without the energy up to each.

Calls come in runs, and short runs are the most common.
"""
_EVERY_SLOTS = 4  # how often readiness is valued


def hold_bids(site: SiteModel) -> None:
    """The final bids can all be called in a row, and the awards that close next can still be bid after that."""
    for direction, bid_kw in site.problem.obligations.bid_kw.items():
        _keep_off_the_comfort_limit(site, direction, len(bid_kw))
        if bid_kw.any():
            _hold_calls(site, direction, bid_kw)
            _hold_ramps(site, direction, bid_kw)


def _keep_off_the_comfort_limit(site: SiteModel, direction: Direction, count: int) -> None:
    """A tank or room that a call drives to the edge of its band would pass it."""
    for name, asset in site.problem.assets.items():
        if asset.heat_store and (spare_kwh := site.spare_kwh(name, direction)) is not None:
            too_near_kwh = site.model.excess(asset.unsure_kwh(direction) - spare_kwh[:count])
            site.model.discourage(too_near_kwh * _MARGIN_WEIGHT)


def _hold_calls(site: SiteModel, direction: Direction, bid_kw: Array) -> None:
    """Energy is kept in the slots without a bid too, so that their baselines can be followed after the calls."""
    model, problem, count = site.model, site.problem, len(bid_kw)
    slots = np.arange(len(problem.outlook)) < count
    hours = problem.outlook.hours[:count]
    is_bid = bid_kw > 0
    is_final = np.arange(count) < problem.obligations.final_bids
    unsure = problem.unreliable_devices(float(problem.outlook.edges_s[count]))
    names = [name for name in problem.movable_devices(slots) if name not in unsure]
    shares = {name: model.variables(count, high=np.where(is_bid, np.inf, 0.0)) for name in names}
    for name, share in shares.items():
        if (spare_kwh := site.spare_kwh(name, direction)) is not None:
            asset = problem.assets[name]
            wanted_kwh = np.full(count, asset.unsure_kwh(direction), dtype=np.float64)
            if asset.storage and problem.obligations.has_ramps:
                # The next bid's ramp begins before this one's quarter-hour is over.
                wanted_kwh += np.where(is_final, 0.0, bid_kw * RAMP_H)
            kept_kwh = model.variables(count, high=np.where(is_bid, wanted_kwh, 0.0))
            model.require((share * hours).mixed(np.tri(count)) + kept_kwh <= spare_kwh[:count])
            model.discourage(kept_kwh * -_MARGIN_WEIGHT)
    require_room(site, direction, slots, shares)

    missing = model.variables(count)
    margin = model.variables(count, high=np.where(is_bid, problem.obligations.bid_error_kw.get(direction, 0.0), 0.0))
    moved = Expr.sum([site.baseline_offset(direction)[:count], *shares.values()])
    if direction is Direction.DOWN:  # what a car was to take must go elsewhere if it is not there
        absent = [name for name, asset in problem.assets.items() if name in unsure and asset.comes_and_goes]
        moved = Expr.sum([moved, *(-site.blocks[name].power[:count] for name in absent)])
    model.require((moved + missing - margin - bid_kw)[is_bid] >= 0.0)
    model.penalise(missing * (hours * is_final), Penalty.BID)
    model.penalise(missing * (hours * ~is_final), Penalty.HOLD)
    model.discourage(margin * (-_MARGIN_WEIGHT * hours))


def _hold_ramps(site: SiteModel, direction: Direction, bid_kw: Array) -> None:
    """A final bid's ramp reaches into the next slot, and comes before that slot's own award."""
    model, edges = site.model, np.arange(len(site.problem.outlook) - 1)
    whole_kw = np.pad(bid_kw, (0, len(edges) + 1 - len(bid_kw)))
    steps_kw = np.where(edges < len(bid_kw) - 1, np.diff(whole_kw), 0.0)
    is_final = edges < site.problem.obligations.final_bids
    for these, hours, penalty in ((is_final, SLOT_S / HOUR_S, Penalty.BID), (~is_final, RAMP_H, Penalty.HOLD)):
        for short in short_of_ramps(site, direction, Expr.of(whole_kw), these & (steps_kw > 0), these & (steps_kw < 0)):
            model.penalise(model.excess(short) * hours, penalty)


def _bid_share(problem: Problem, direction: Direction) -> float:
    """The share of the fast devices' power that forecast error leaves for a bid from rest."""
    error_kw = float(np.mean(problem.obligations.bid_error_kw.get(direction, 0.0)))
    return max(1 - error_kw / (problem.trimming_kw / 2), 0.0) if problem.trimming_kw else 0.0


def value_readiness(site: SiteModel) -> None:
    """Gives a worth to the energy and the room that batteries keep for calls that no plan can foresee.

    A bid is expected to earn `activation_ratio` times the energy price, less what a call and its recovery cost.
    """
    model, problem = site.model, site.problem
    activation_ratio = problem.obligations.activation_ratio
    if not activation_ratio:
        return
    hours = problem.outlook.hours
    slots = np.arange(_EVERY_SLOTS - 1, len(hours), _EVERY_SLOTS)
    span_h = np.diff(np.cumsum(hours)[slots], prepend=0.0)
    tier_ends_h, tier_shares = np.array(_TIERS).T
    loss_per_hour = tier_shares / np.diff(tier_ends_h, prepend=0.0)
    added_slopes = loss_per_hour - np.append(loss_per_hour[1:], 0.0)
    for name in problem.movable_devices():
        asset, bounds, prices = problem.assets[name], problem.bounds[name], problem.outlook_of(name)
        if not asset.storage:
            continue
        call_cost = float(np.mean(np.abs(prices["buy"]) / asset.round_trip - prices["sell"])) + 2 * asset.wear_per_kwh
        for direction, power_kw in ((Direction.UP, -bounds.low_kw.min()), (Direction.DOWN, bounds.high_kw.max())):
            expected = problem.outlook.series.get(reserve_price_name(direction.value, "energy_price"))
            if expected is None or not (expected[slots] > call_cost).any():
                continue
            rate = activation_ratio * (expected[slots] - call_cost).clip(0.0) * _bid_share(problem, direction)
            spare_kwh = site.spare_kwh(name, direction)
            assert spare_kwh is not None
            for end_h, slope in zip(tier_ends_h, added_slopes, strict=True):
                lacking_kwh = model.excess(end_h * power_kw - spare_kwh[slots])
                model.discourage(lacking_kwh * (slope * rate * span_h / problem.price))
