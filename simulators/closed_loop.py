"""The daemon's own engine against the simulated devices, with no sockets and as fast as it can go."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from controller.control.frequency.products import PERIOD_S
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, ReserveRequest
from controller.domain.offers import OfferSlot
from controller.domain.plan import Plan, PlanError
from controller.engine.admission import Admission
from controller.engine.curve_sale import Sale
from controller.engine.engine import Engine
from controller.engine.offer_renewal import OfferRenewal
from controller.markets.reserves.delivery import Delivery
from controller.planning.problem import Problem
from controller.planning.solve import solve_checked
from controller.series.outlook import HORIZON_SLOTS
from controller.site.model import Site
from drivers.signals import Command, Reading
from simulators.inline import InlineHost, SetClock, finish
from simulators.physics.world import World

_SETTLE_S = 5.0
_CAUGHT_UP_S = 45.0  # by then, a meter has shown what the devices did
_RESPONDING_PERIOD_S = 5.0  # a tick reads the SOC, on which the response depends
_ORDER_PERIOD_S = 15.0  # a longer one would trail a ramp, and miss what the load does in between


@dataclass(frozen=True, slots=True)
class Planning:
    """How the closed loop plans: with which solver, how many slots ahead, and how often."""

    solve: Callable[[Problem], Plan] = solve_checked
    slots: int = HORIZON_SLOTS
    every_slots: int = 1


class ClosedLoop:
    """Runs an engine against a world. A solve takes no simulated time, and commands reach the physics directly."""

    def __init__(
        self,
        site: Site,
        start_s: float,
        engine: Engine | None = None,
        planning: Planning | None = None,
        silent: Iterable[str] = (),
    ) -> None:
        """The world is that of `site`. An `engine` that is given may have been told something else."""
        self.world = World(site, start_s)
        self.engine = engine or Engine(site)
        self.engine.count_tiers_from_initial(start_s)
        self._clock, self._host = SetClock(start_s), InlineHost()
        self._admission = Admission(self.engine, self._clock, self._host)
        self._renewal = OfferRenewal(self.engine, self._clock, self._host)
        self._planning = planning or Planning()
        self.deliveries: list[Delivery] = []
        self.commitments = self._host.saved
        self.failed_plans = 0
        self.silent = set(silent)
        """Devices whose readings do not arrive."""
        self.before_plan: Callable[[float], None] = lambda now_s: None
        """The moment for new prices and forecasts to arrive."""
        self.fast_s = PERIOD_S
        """The period of the frequency loop."""
        self.on_step: Callable[[float], None] = lambda now_s: None
        """Called after each tick, and after each step of the frequency loop."""
        self._readings: dict[str, Reading] = {}
        self._commands: dict[str, Command | None] = {}
        self._extra_s: set[float] = set()
        """When to tick beside the regular period, to see a device settle."""
        self._poll()
        self._tick()
        self.replan()

    @property
    def now_s(self) -> float:
        return self._clock.now_s

    @now_s.setter
    def now_s(self, now_s: float) -> None:
        self._clock.now_s = now_s

    def skip_to(self, at_s: float) -> None:
        """Lets time pass with no tick and no plan, where nothing is to be decided."""
        if at_s > self.now_s:
            self.now_s = at_s
            self.world.advance(at_s)
            self._extra_s = {extra_s for extra_s in self._extra_s if extra_s > at_s}

    def run_until(self, end_s: float) -> None:
        engine = self.engine
        plan_every_s = SLOT_S * self._planning.every_slots
        while self.now_s < end_s:
            period_s = engine.period_s
            if engine.verifier.is_delivering(self.now_s):
                period_s = min(period_s, _ORDER_PERIOD_S)
            if engine.responder.is_active:
                period_s = min(period_s, _RESPONDING_PERIOD_S)
            regular_s = min(self.now_s + period_s, slot_of(self.now_s) + SLOT_S)
            tick_s = min(regular_s, engine.position.next_corner_s(self.now_s), end_s, *self._extra_s)
            self._respond_until(tick_s)
            self.now_s = tick_s
            self._extra_s.discard(self.now_s)
            self.world.advance(self.now_s)
            self._poll()
            if self._tick() or self.now_s % plan_every_s == 0:
                self.replan()
            self.on_step(self.now_s)
            while delivery := engine.take_delivery(self.now_s):
                self.deliveries.append(delivery)

    def _respond_until(self, tick_s: float) -> None:
        """The fast loop, at each multiple of `fast_s` before the next tick."""
        responder, world = self.engine.responder, self.world
        if not responder.is_active:
            return
        names = (responder.meters | responder.added_kw.keys()) - self.silent
        for step in range(math.floor(self.now_s / self.fast_s + 1e-3) + 1, math.ceil(tick_s / self.fast_s - 1e-3)):
            now_s = step * self.fast_s
            world.advance(now_s)
            self._readings.update({name: world.reading(name) for name in names})
            for name, setpoint in self.engine.respond(now_s, now_s, self._readings).items():
                if setpoint.command != self._commands[name]:
                    world.command(name, setpoint.command)
                    self._commands[name] = setpoint.command
            self.on_step(now_s)

    def send(self, request: ReserveRequest, *, replans: bool = True) -> Commitment:
        """Put an order or an award through admission. Of many at once, only the last needs a new plan."""
        self._host.wants_plan = False
        answer = finish(self._admission.answer(request))
        if self._host.wants_plan and replans:
            self.replan()
        return answer

    def sell(self, check: Callable[[float], Sale]) -> Sale:
        """Put the sale of a point of a bid curve through admission. Raises SaleRefusedError."""
        sale = finish(self._admission.sell(check, lambda sale, frozen_s: {}))
        self.replan()
        return sale

    def offer(self, until_s: float | None = None, from_s: float | None = None) -> list[OfferSlot]:
        """Refresh the standing offer, with capacity on sale between two instants, and return it."""
        finish(self._renewal.capacity(until_s, from_s))
        if self._renewal.offer_fault is not None:
            self.failed_plans += 1
        return [slot for _, slot in sorted(self.engine.offers.slots.items())]

    def bid(self) -> OfferSlot | None:
        """Renew the energy bids of the next quarter-hour to close, and return them."""
        finish(self._renewal.energy_bids())
        offers = self.engine.offers
        slot = offers.slots.get(offers.next_to_close_s(self.now_s))
        return slot if slot and slot.up.bid_kw is not None else None

    def replan(self) -> None:
        """Make a plan, or fall back on the rules, and act on it."""
        self.before_plan(self.now_s)
        problem = self.engine.problem(self.now_s, self._planning.slots)
        try:
            self.engine.adopt(self._planning.solve(problem), self.now_s)
        except PlanError as error:
            self.failed_plans += 1
            self.engine.fall_back(problem, str(error), self.now_s)
        self._tick()

    def _poll(self) -> None:
        for name in self.engine.site.devices.keys() - self.silent:
            self._readings[name] = self.world.reading(name)

    def _tick(self) -> bool:
        """One control step. Returns whether it asks for a new plan."""
        tick = self.engine.tick(self.now_s, self.now_s, self._readings)
        for name, asset in self.engine.assets.items():
            command = tick.setpoints[name].command if name in tick.setpoints else None
            if name not in self._commands or command != self._commands[name]:
                self.world.command(name, command)
                self._commands[name] = command
                # With a long period, a battery would go on covering for a car that got there long ago.
                if not asset.is_fast:
                    self._extra_s |= {self.now_s + _SETTLE_S, self.now_s + max(asset.reaction_s / 3, _SETTLE_S)}
        if self.now_s % SLOT_S == 0:  # recordings step here, and the devices take a moment to show it
            self._extra_s.add(self.now_s + max(_SETTLE_S, self.world.meter_lag_s + 1))
        elif self.engine.period_s > _CAUGHT_UP_S and not self.engine.loads.is_settled and not self._extra_s:
            self._extra_s.add(self.now_s + _CAUGHT_UP_S)
        return tick.wants_plan
