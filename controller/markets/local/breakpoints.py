"""Finds the breakpoints of one direction's curve.

Cost is convex in energy, so two answers are equally good at the slope of the chord between them. A
solve at that price finds a breakpoint between them, or proves that there is none. Only "no member
worse off" makes energy grow between breakpoints, and in such a bend the price is bisected.
"""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

from controller.domain.plan import PlanError
from controller.markets.local.request import MIN_KWH, CurvePoint
from controller.markets.local.stage_two import JUST_ABOVE, NO_FLEXIBILITY, Probe, StageTwo

_BEND_ACCURACY = 0.05  # of the energy at saturation
_TOP_PRICE = 100.0  # times the highest tariff
_SAME_PRICE = 1e-5  # of the highest tariff
_HALVINGS = 8  # after so many, bends are traced half as finely
_SEARCHES = 6  # the most relaxed answers that are made executable where devices have steps


def trace(stage: StageTwo, solves: int, deadline_s: float) -> tuple[list[CurvePoint], float]:
    """The points, and the most energy that may lie unfound between two. Raises PlanError if nothing was solved."""
    scale = stage.first.problem.price
    relaxed_until_s = (time.monotonic() + deadline_s) / 2
    probes, accuracy_kwh = _probes(stage, solves, relaxed_until_s)
    steps = _steps(probes, scale)
    found = [probe for probe in probes if stage.is_executable(probe)]
    # A step's answer is best all the way to the next step, so half-way there it has most to spare for rounding.
    ends = [*(price for price, _ in steps[1:]), *(3 * price + 2 * scale for price, _ in steps[-1:])]
    to_round = [(p, (price + end) / 2) for (price, p), end in zip(steps, ends, strict=True) if p not in found]
    to_round = _spread(to_round, min(_SEARCHES, solves // 3)) if stage.has_steps else to_round[::-1]
    for done, (probe, price) in enumerate(to_round):
        left_s = deadline_s - time.monotonic()
        with suppress(PlanError):
            if left_s > 0:
                found.append(stage.executable(probe, price, time.monotonic() + left_s / min(len(to_round) - done, 3)))
    offered = _checked_steps(stage, found, scale)
    if stage.first.extra_costs:  # only a community's curve has bends
        offered = _tidied(offered, scale)
    for (_, relaxed), end in zip(steps, ends, strict=True):
        offered_kwh = max((probe.energy_kwh for price, probe in offered if price < end), default=0.0)
        accuracy_kwh = max(accuracy_kwh, relaxed.energy_kwh - offered_kwh)
    return [_point(stage, price, probe) for price, probe in offered], accuracy_kwh


def _checked_steps(stage: StageTwo, probes: list[Probe], scale: float) -> list[tuple[float, Probe]]:
    """As `_steps`, without the answers that fail the planner's check."""
    while True:
        steps = _steps(probes, scale)
        failed = [p for _, p in steps if p.solution is None or not stage.first.keeps_promises(p.solution.values)]
        if not failed:
            return steps
        probes = [probe for probe in probes if probe not in failed]


def _probes(stage: StageTwo, solves: int, deadline_s: float) -> tuple[list[Probe], float]:
    """Relaxed answers by rising price, and the most energy that may lie unfound between two."""
    problem = stage.first.problem
    top = _TOP_PRICE * problem.price + (10 * problem.peak.per_kw / problem.peak.window_h if problem.peak else 0.0)
    probes = [stage.relaxed(0.0, NO_FLEXIBILITY, deadline_s)]
    probes.append(stage.relaxed(top, probes[0], deadline_s))
    bend_kwh = _BEND_ACCURACY * probes[-1].energy_kwh
    chords: set[float] = set()
    halvings = 0
    while True:
        gaps = [
            (high.energy_kwh - low.energy_kwh, index, _price_between(low, high, problem.price, bend_kwh))
            for index, (low, high) in enumerate(pairwise(probes))
            if _is_open(low, high, problem.price)
        ]
        widest = max(((kwh, index, price) for kwh, index, price in gaps if price is not None), default=None)
        if widest is None or len(probes) >= solves:
            break
        _, index, price = widest
        low, high = probes[index : index + 2]
        if price == _slope(low, high):
            chords.add(price)
        elif high.price in chords:  # a bend mostly ends in a step there, which halving would only creep up to
            chords.remove(high.price)
            price = high.price - 2 * JUST_ABOVE * problem.price
        else:
            halvings += 1
            if halvings == _HALVINGS:
                bend_kwh *= 2  # a long bend is traced more coarsely, but a large step within it is still found
        try:
            probes.insert(index + 1, stage.relaxed(price, probes[index], deadline_s))
        except PlanError:
            break
    return probes, max((kwh for kwh, _, _ in gaps), default=0.0)


def _slope(low: Probe, high: Probe) -> float:
    return (high.cost - low.cost) / (high.energy_kwh - low.energy_kwh)


def _is_open(low: Probe, high: Probe, scale: float) -> bool:
    """Whether another answer may be best at some price between theirs."""
    is_apart = high.energy_kwh - low.energy_kwh > MIN_KWH and high.price - low.price > 3 * JUST_ABOVE * scale
    return is_apart and _slope(low, high) < high.price - JUST_ABOVE * scale


def _price_between(low: Probe, high: Probe, scale: float, bend_kwh: float) -> float | None:
    """The price to try next: the chord's slope, or in a bend the middle. None once that is accurate enough."""
    if (slope := _slope(low, high)) > low.price + _SAME_PRICE * scale:
        return slope
    doubled = max(2 * low.price, scale)
    if high.energy_kwh - low.energy_kwh <= bend_kwh and high.price <= doubled:
        return None
    return min((low.price + high.price) / 2, doubled)


def _steps(probes: Sequence[Probe], scale: float) -> list[tuple[float, Probe]]:
    """By rising price: each answer that becomes the best one, and from which price."""
    steps: list[tuple[float, Probe]] = []
    price, last = 0.0, NO_FLEXIBILITY
    while larger := [probe for probe in probes if probe.energy_kwh > last.energy_kwh + MIN_KWH]:
        asks = [(max(_slope(last, probe), probe.fair_from, price), probe) for probe in larger]
        lowest = min(ask for ask, _ in asks)
        equal = [(ask, probe) for ask, probe in asks if ask <= lowest + JUST_ABOVE * scale]
        price, last = max(equal, key=lambda step: (round(step[1].energy_kwh, 4), -step[0]))
        if steps and price <= steps[-1][0] + JUST_ABOVE * scale:
            steps.pop()
        steps.append((price, last))
    return steps


def _tidied(steps: list[tuple[float, Probe]], scale: float) -> list[tuple[float, Probe]]:
    """Without the tiny steps that a bend leaves, and with its prices rounded up."""
    tick = 10.0 ** (math.floor(math.log10(scale)) - 4)  # five significant digits of the highest tariff
    kept, last = [], NO_FLEXIBILITY
    for price, probe in steps:
        is_tiny = probe.energy_kwh - last.energy_kwh < _BEND_ACCURACY / 3 * steps[-1][1].energy_kwh
        if not is_tiny or probe is steps[-1][1] or _slope(last, probe) > price - JUST_ABOVE * scale:
            kept.append((round(math.ceil(price / tick - 0.05) * tick, 12), probe))
            last = probe
    return kept


def _spread(to_round: list[tuple[Probe, float]], count: int) -> list[tuple[Probe, float]]:
    """The largest, and then each time the one that is furthest in energy from all that were chosen."""
    chosen, left = to_round[-1:], to_round[:-1]
    while left and len(chosen) < count:
        taken_kwh = [0.0, *(probe.energy_kwh for probe, _ in chosen)]
        distances = [min(abs(probe.energy_kwh - kwh) for kwh in taken_kwh) for probe, _ in left]
        chosen.append(left.pop(distances.index(max(distances))))
    return chosen


def _point(stage: StageTwo, price: float, probe: Probe) -> CurvePoint:
    assert probe.solution is not None
    gains = {name: price * kwh - cost for name, (kwh, cost) in probe.members.items()}
    moved_kw = stage.moved.value(probe.solution.values)
    return CurvePoint(stage.direction, price, probe.energy_kwh, probe.cost, moved_kw, gains)
