"""The fast loop: a frequency in, and what each battery adds to its setpoint out. It does no I/O."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

from controller.assets.base import Asset
from controller.assets.operation import FrequencyReserve, Span, State, clamp
from controller.control.frequency.demand import NOTHING, Demand, DemandRule
from controller.control.frequency.energy_management import EnergyManagement
from controller.control.frequency.measurement import FrequencyFilter
from controller.control.frequency.products import FrequencyProduct, reserves_of
from controller.control.frequency.score import ProductSecond, RecentRange, ResponseSecond, spm
from controller.control.step import Setpoint
from controller.domain.commitments import Direction
from drivers.signals import Reading

_OLDEST_POWER_S = 3.0  # an older reading of a battery proves nothing
_MAX_CAUGHT_UP = 5  # missed seconds for which the energy management is still run
_CLOCK_STEP_S = 60  # a longer pause is a start or a step of the clock, and nothing is caught up


@dataclass(slots=True)
class _HeldProduct:
    """A product that is awarded at present, and the state of its response."""

    product: FrequencyProduct
    rule: DemandRule
    management: EnergyManagement
    capacity_kw: float = 0.0
    shares: Mapping[str, float] = field(default_factory=dict)
    demand: Demand = NOTHING
    activated: float = 0.0
    minutes: float = 0.0


class FrequencyResponder:
    """Delivers the frequency products that are awarded, and logs and scores every second of that."""

    def __init__(self, products: Mapping[str, FrequencyProduct], assets: Mapping[str, Asset]) -> None:
        self.products = products
        self._batteries = {name: asset.storage for name, asset in assets.items() if asset.storage}
        self._assets = assets
        self._rules = {name: DemandRule(product) for name, product in products.items()}
        self._filters = {
            product.meter: FrequencyFilter(_nominal_hz(product)) for product in products.values() if product.meter
        }
        self._held: dict[str, _HeldProduct] = {}
        self.reserves: Mapping[str, FrequencyReserve] = {}
        self.added_kw: dict[str, float] = {}
        """By battery, positive when consumed."""
        self.frequency_hz: float | None = None
        self.latest: ResponseSecond | None = None
        self._added: dict[str, RecentRange] = defaultdict(RecentRange)
        self._envelope = RecentRange()
        self._second = 0
        self._unsaved: list[ResponseSecond] = []

    @property
    def is_active(self) -> bool:
        return bool(self._held)

    @property
    def meters(self) -> set[str]:
        return {held.product.meter for held in self._held.values() if held.product.meter}

    def hold(self, awarded_kw: Mapping[str, float], able: Mapping[str, State], monotonic_s: float) -> None:
        """Sets the capacities to deliver. A triggered support that has begun outlasts its award."""
        supporting = {name: h.capacity_kw for name, h in self._held.items() if h.rule.is_supporting(monotonic_s)}
        capacities_kw = supporting | dict(awarded_kw)
        self._held = {name: self._held.get(name) or self._begin(name) for name in capacities_kw}
        for name, held in self._held.items():
            held.capacity_kw = capacities_kw[name]
            held.shares = held.product.shares(able)
        self.reserves = reserves_of(capacities_kw, self.products, able)
        if not self._held:
            self.added_kw, self.latest, self._envelope = {}, None, RecentRange()
            self._added.clear()

    def _begin(self, name: str) -> _HeldProduct:
        product = self.products[name]
        return _HeldProduct(product, self._rules[name], EnergyManagement(product.rules.recovery))

    def with_reserves(self, spans: dict[str, Span]) -> dict[str, Span]:
        """The devices' spans, with what each battery must keep free."""
        return spans | {name: spans[name]._replace(reserve=reserve) for name, reserve in self.reserves.items()}

    def take_setpoint(self, family: str, setpoint_kw: float, monotonic_s: float) -> None:
        """Up is positive."""
        for name, product in self.products.items():
            if product.family == family:
                self._rules[name].take_setpoint(setpoint_kw, monotonic_s)

    def respond(
        self,
        now_s: float,
        monotonic_s: float,
        readings: Mapping[str, Reading],
        states: Mapping[str, State],
        bases: Mapping[str, Setpoint],
    ) -> None:
        """Brings `added_kw` up to date. `bases` are the control loop's setpoints."""
        hz = {meter: self._filters[meter].hz(readings.get(meter), monotonic_s) for meter in self.meters}
        self.frequency_hz = next(iter(hz.values()), None)
        for held in self._held.values():
            held.demand = held.rule.demand(monotonic_s, hz.get(held.product.meter or ""), held.capacity_kw)
        passed = math.floor(now_s) - self._second
        if passed:
            self._manage(monotonic_s, hz, states, min(passed, _MAX_CAUGHT_UP) if 0 < passed < _CLOCK_STEP_S else 1)

        wanted_kw = {name: 0.0 for name in self.reserves if name in bases}
        baseline_kw = sum(bases[name].power_kw for name in wanted_kw)
        below_kw = above_kw = 0.0
        for held in self._held.values():
            demand, management, capacity_kw = held.demand, held.management, held.capacity_kw
            share = held.activated = demand.share - management.faded
            if held.product.rules.upper:  # its recovery must stay inside its envelope
                share = held.activated = clamp(share + management.recovery, demand.low, demand.high)
            else:
                share += management.recovery
                baseline_kw -= management.recovery * capacity_kw
            below_kw -= demand.high * capacity_kw
            above_kw -= demand.low * capacity_kw
            for name in wanted_kw:
                wanted_kw[name] -= share * capacity_kw * held.shares.get(name, 0.0)

        self.added_kw = self._within_limits(wanted_kw, bases)
        delay_s = min(held.product.rules.delay_s for held in self._held.values())
        low_kw, high_kw = baseline_kw + below_kw, baseline_kw + above_kw
        self._envelope.add(monotonic_s, low_kw, high_kw, delay_s + _OLDEST_POWER_S, baseline_kw)
        for name, added_kw in self.added_kw.items():
            self._added[name].add(monotonic_s, added_kw, added_kw, self._assets[name].reaction_s + _OLDEST_POWER_S)
        if passed:
            self._second = math.floor(now_s)
            self._log(now_s, monotonic_s, {name: readings[name] for name in wanted_kw}, states, baseline_kw, delay_s)

    @staticmethod
    def _within_limits(wanted_kw: Mapping[str, float], bases: Mapping[str, Setpoint]) -> dict[str, float]:
        """A battery's own safety comes first, and then the connection, whose room they may all share."""
        total_kw = sum(abs(kw) for kw in wanted_kw.values()) or 1.0
        added_kw = {}
        for name, power_kw in wanted_kw.items():
            base, part = bases[name], abs(power_kw) / total_kw
            power_kw = clamp(power_kw, -base.room_kw[0] * part, base.room_kw[1] * part) if part else 0.0
            added_kw[name] = clamp(base.power_kw + power_kw, *base.safe_kw) - clamp(base.power_kw, *base.safe_kw)
        return added_kw

    def _manage(
        self, monotonic_s: float, hz: Mapping[str, float | None], states: Mapping[str, State], seconds: int
    ) -> None:
        """Runs each product's energy management for the seconds that have passed."""
        for held in self._held.values():
            minutes = {
                direction: 60 * self._energy_kwh(held, direction, states) / held.capacity_kw
                for direction in held.product.directions
            }
            held.minutes = min(minutes.values())
            may_recover = held.rule.may_recover(monotonic_s)
            for _ in range(seconds):
                held.management.each_second(minutes, hz.get(held.product.meter or ""), held.demand.share, may_recover)

    def _energy_kwh(self, held: _HeldProduct, direction: Direction, states: Mapping[str, State]) -> float:
        """Products that are called more rarely have the first claim: FCR-N must not use FCR-D's energy."""
        claimed_kwh = sum(
            other.capacity_kw * other.product.reserve.energy_kwh(direction)
            for other in self._held.values()
            if other.product.rules.activation_ratio < held.product.rules.activation_ratio
        )
        batteries = ((self._batteries[name], states[name]) for name in held.shares.keys() & states.keys())
        spare_kwh = sum(battery.spare_kwh(battery.soc(state), direction) for battery, state in batteries)
        return max(spare_kwh - claimed_kwh, 0.0)

    def _log(
        self,
        now_s: float,
        monotonic_s: float,
        readings: Mapping[str, Reading],
        states: Mapping[str, State],
        baseline_kw: float,
        delay_s: float,
    ) -> None:
        oldest_s = min((reading.at_s for reading in readings.values()), default=-math.inf)
        powers_kw = [reading.power_kw for reading in readings.values() if reading.power_kw is not None]
        is_seen = monotonic_s - oldest_s <= _OLDEST_POWER_S and len(powers_kw) == len(readings)
        low_kw, high_kw = self._envelope.since(max(oldest_s, monotonic_s - _OLDEST_POWER_S) - delay_s)
        capacity_kw = max(
            sum(h.capacity_kw for h in self._held.values() if direction in h.product.directions)
            for direction in Direction
        )
        is_blind = self.frequency_hz is None and bool(self.meters)
        sizes_kwh = {name: self._batteries[name].capacity_kwh for name in readings}
        stored_kwh = sum(self._batteries[name].soc(states[name]) * kwh for name, kwh in sizes_kwh.items())
        self.latest = ResponseSecond(
            at_s=now_s,
            frequency_hz=self.frequency_hz,
            power_kw=sum(powers_kw) if is_seen else None,
            baseline_kw=baseline_kw,
            low_kw=low_kw,
            high_kw=high_kw,
            soc=stored_kwh / sum(sizes_kwh.values()) if readings else None,
            score=spm(sum(powers_kw), low_kw, high_kw, capacity_kw) if is_seen and not is_blind else 0.0,
            products={
                name: ProductSecond(
                    held.capacity_kw,
                    held.activated * held.capacity_kw,
                    0.0 if held.management.is_alert else held.minutes,
                    held.management.flag,
                    held.management.is_alert,
                )
                for name, held in self._held.items()
            },
        )
        self._unsaved.append(self.latest)

    def take_unsaved(self) -> list[ResponseSecond]:
        unsaved, self._unsaved = self._unsaved, []
        return unsaved

    def measured_response_kw(self, name: str, reading: Reading, base_kw: float) -> float:
        """How much of a battery's measured power is its response, given that it trails what was asked."""
        if name not in self.added_kw or reading.power_kw is None:
            return 0.0
        return clamp(reading.power_kw - base_kw, *self._added[name].since(reading.at_s - self._assets[name].reaction_s))


def _nominal_hz(product: FrequencyProduct) -> float:
    """A frequency that the product names, which tells a 50 Hz grid from a 60 Hz one."""
    rules = product.rules
    if rules.curve:
        return rules.curve[0][0]
    return rules.trigger.hz if rules.trigger else 50.0
