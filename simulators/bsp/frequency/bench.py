"""Plays a frequency to the simulated site, and records what its grid meter does."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, time

import numpy as np

from controller.control.frequency.products import products_of
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.plan import Plan
from controller.reports.html import Section
from controller.site.battery import BatterySpec
from controller.site.fields import local_instant
from controller.site.model import Site
from simulators.bsp.verdict import Check
from simulators.closed_loop import ClosedLoop
from simulators.physics.meter import NOMINAL_HZ

SAMPLE_S = 0.1
MIN_KW, MAX_KW = 0.05, 1e6
CONDITIONS = (
    "The response is the grid meter's true power, at 10 Hz, against that of a second run at a steady 50 Hz.",
    "The site starts at noon from its initial states. It keeps its first plan, in which the batteries rest.",
    "Only simulated, without the delays of Modbus and of a real meter. A drill is not a TSO's prequalification.",
)
_RESTING_WEAR_PER_KWH = 1000.0  # more than any price could earn


@dataclass(frozen=True, slots=True)
class Signal:
    """A frequency that runs in straight lines between its points. Times count from the test's start."""

    at_s: Array
    hz: Array

    @classmethod
    def of_ramps(cls, first_hz: float, ramps: Sequence[tuple[float, float, float]], end_s: float) -> "Signal":
        """Each ramp is its start, its target and its rate in Hz/s."""
        points = [(0.0, first_hz)]
        for start_s, hz, hz_per_s in ramps:
            before_hz = points[-1][1]
            points += [(start_s, before_hz), (start_s + abs(hz - before_hz) / hz_per_s, hz)]
        return cls(*np.array([*points, (end_s, points[-1][1])]).T.copy())

    @classmethod
    def of_steps(cls, first_hz: float, steps: Sequence[tuple[float, float]], end_s: float) -> "Signal":
        """Each step comes just after a reading of the meter, which is the worst moment."""
        return cls.of_ramps(first_hz, [(at_s + 0.001, hz, 1000.0) for at_s, hz in steps], end_s)

    def mirrored(self) -> "Signal":
        return Signal(self.at_s, 2 * NOMINAL_HZ - self.hz)


@dataclass(frozen=True, slots=True)
class Run:
    """What the grid meter did under one award, at each sample of the test signal."""

    product: str
    direction: Direction
    """Up for a symmetric product."""
    capacity_kw: float
    at_s: Array
    hz: Array
    grid_kw: Array
    baseline_kw: Array
    """What the meter read at a steady frequency."""

    @property
    def share(self) -> Array:
        """The response as a share of the capacity, positive in the run's direction."""
        share: Array = (self.grid_kw - self.baseline_kw) * self.direction.sign / self.capacity_kw
        return share

    def between(self, from_s: float, to_s: float) -> Array:
        """The response between two instants, both included."""
        return self.share[round(from_s / SAMPLE_S) : round(to_s / SAMPLE_S) + 1]

    def at(self, at_s: float) -> float:
        return float(self.share[round(at_s / SAMPLE_S)])


@dataclass(frozen=True, slots=True)
class FrequencyTest:
    """A product's test: the frequency to play, and how to judge the response."""

    title: str
    product: str
    signal: Signal
    judge: Callable[[Run], list[Check]]
    notes: tuple[str, ...]
    directions: tuple[Direction, ...] = (Direction.UP,)
    """Each has an award and a run of its own. Down has the signal mirrored."""
    details: Sequence[tuple[str, float, float]] = ()
    """Spans that deserve a plot of their own."""
    sections: Callable[[Run], list[Section]] = lambda run: []
    recovers: bool = False
    """Whether the product's energy management stays on."""


def run_test(site: Site, test: FrequencyTest, now_s: float, power_kw: float | None) -> tuple[list[Check], list[Run]]:
    """Run a test in each of its directions. Without `power_kw`, each award is as large as the site can hold."""
    site = _prepared(site, test)
    zone = site.site.timezone
    start_s = local_instant(datetime.fromtimestamp(now_s, zone).date(), time(12), zone)
    end_s = start_s + math.ceil(test.signal.at_s[-1] / SLOT_S + 1e-6) * SLOT_S
    asked_kw = power_kw or MAX_KW
    checks, runs = [], []
    products = [product for product in products_of(site).values() if product.family == test.product]
    for direction in test.directions:
        product = next((product for product in products if direction in product.directions), None)
        name = product.name if product else test.product
        if product and not (product.meter or product.refusal):
            note = 'no meter reads the frequency; add a device with kind = "meter"'
            return [Check(id=name, check="award", passed=False, note=note)], []
        request = ReserveRequest("award", "drill", 1, direction, asked_kw, start_s, end_s, product=test.product)
        bench = _Bench(site, start_s)
        answer = bench.send(request, replans=False)
        checks.append(_award_check(name, answer, partial_passes=power_kw is None))
        if not checks[-1].passed:
            continue
        steady = _Bench(site, start_s, bench.first_plan)
        steady.engine.enter(answer)
        steady.follow(bench.follow(None))
        steady.fast_s = SLOT_S  # it has nothing to respond to

        signal = test.signal if direction is Direction.UP else test.signal.mirrored()
        at_s = np.arange(round(signal.at_s[-1] / SAMPLE_S) + 1) * SAMPLE_S
        hz = np.interp(at_s, signal.at_s, signal.hz)
        grid_kw, baseline_kw = bench.record(hz), steady.record(np.full(len(hz), NOMINAL_HZ))
        runs.append(Run(name, direction, answer.power_kw, at_s, hz, grid_kw, baseline_kw))
        checks += test.judge(runs[-1])
    return checks, runs


def _award_check(name: str, answer: Commitment, *, partial_passes: bool) -> Check:
    passed = answer.status == "accepted" or (partial_passes and answer.status == "partial")
    granted = f"{answer.power_kw:g} kW" + (", all that the site can hold" if partial_passes else "")
    return Check(id=name, check="award", passed=passed, note=granted if passed else answer.reason)


def _prepared(site: Site, test: FrequencyTest) -> Site:
    """A test needs a steady operating point, so the batteries neither trade nor make up for the load."""
    resting = {"wear_per_kwh": _RESTING_WEAR_PER_KWH, "end_soc": None}
    batteries = {n: spec.model_copy(update=resting) for n, spec in site.specs(BatterySpec).items()}
    mfrr = site.mfrr.model_copy(update={"metered": list(batteries), "baseline": "schedule"})
    products = dict(site.reserves.products)
    if not test.recovers:
        products[test.product] = products[test.product].model_copy(update={"recovery": None})
    reserves = site.reserves.model_copy(update={"mfrr": mfrr, "products": products})
    return site.model_copy(update={"devices": site.devices | batteries, "reserves": reserves})


class _Bench(ClosedLoop):
    """A closed loop that plans only when told to. Two that share their plans differ in nothing but the frequency."""

    def __init__(self, site: Site, start_s: float, first_plan: Plan | None = None) -> None:
        super().__init__(site, start_s)
        self.first_plan = self.follow(first_plan)

    def replan(self) -> None:
        pass

    def follow(self, plan: Plan | None) -> Plan | None:
        """Adopt this plan, or else make a new one. Returns the plan in force."""
        if plan is None:
            super().replan()
        else:
            self.engine.problem(self.now_s)  # which reads the forecasts, as the other did
            self.engine.adopt(plan, self.now_s)
            self._tick()
        return self.engine.plan

    def record(self, hz: Array) -> Array:
        """The grid meter's true power at each sample of the frequency."""
        world, start_s = self.world, self.now_s
        samples_hz = hz.tolist()
        grid_kw: list[float] = []
        world.meter.follow_frequency(lambda at_s: samples_hz[round((at_s - start_s) / SAMPLE_S)])

        def sample() -> None:
            grid_kw.append(world.grid_kw)
            world.schedule(start_s + len(grid_kw) * SAMPLE_S, sample)

        sample()
        self.run_until(start_s + (len(hz) - 0.9) * SAMPLE_S)  # just past the last sample
        return np.array(grid_kw)
