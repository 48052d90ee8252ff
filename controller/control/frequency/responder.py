"""The fast loop: a frequency in, and what each battery adds to its setpoint out. It does no I/O."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from controller.assets.base import Asset, Reserve, State, clamp
from controller.assets.battery.asset import Battery
from controller.control.frequency.demand import NOTHING, Demand, Law
from controller.control.frequency.energy_management import Management
from controller.control.frequency.measurement import Gauge
from controller.control.frequency.products import Lot, reserves_of
from controller.control.frequency.score import Hull, LotSecond, Second, spm
from controller.control.step import Setpoint
from controller.domain.commitments import Direction
from drivers.signals import Reading

_OLDEST_POWER_S = 3.0
_MOST_CAUGHT_UP = 5


@dataclass(slots=True)
class _Held:
    lot: Lot
    law: Law
    management: Management
    capacity_kw: float = 0.0
    shares: Mapping[str, float] | None = None
    demand: Demand = NOTHING
    activated: float = 0.0
    minutes: float = 0.0


class Responder:
    def __init__(self, lots: Mapping[str, Lot], assets: Mapping[str, Asset]) -> None:
        self.lots = lots
        self._batteries = {name: asset for name, asset in assets.items() if isinstance(asset, Battery)}
        self._laws = {name: Law(lot) for name, lot in lots.items()}
        self._gauges = {lot.meter: Gauge(_nominal_hz(lot)) for lot in lots.values() if lot.meter}
        self._held: dict[str, _Held] = {}
        self.reserves: Mapping[str, Reserve] = {}
        self.added_kw: dict[str, float] = {}
        """By battery, positive when consumed."""
        self.frequency_hz: float | None = None
        self.latest: Second | None = None
        self._added: dict[str, Hull] = defaultdict(Hull)
        self._envelope = Hull()
        self._second = 0
        self._unsaved: list[Second] = []

    @property
    def is_active(self) -> bool:
        return bool(self._held)

    @property
    def meters(self) -> set[str]:
        return {held.lot.meter for held in self._held.values() if held.lot.meter}

    def hold(self, stack_kw: Mapping[str, float], able: Mapping[str, State], monotonic_s: float) -> None:
        """The capacities that are awarded at present. A support that has begun outlasts its award."""
        supporting = {name: h.capacity_kw for name, h in self._held.items() if h.law.is_supporting(monotonic_s)}
        stack_kw, before, self._held = supporting | dict(stack_kw), self._held, {}
        for name, capacity_kw in stack_kw.items():
            lot = self.lots[name]
            held = self._held[name] = before.get(name) or _Held(lot, self._laws[name], Management(lot.product.recovery))
            held.capacity_kw, held.shares = capacity_kw, lot.shares(able)
        self.reserves = reserves_of(stack_kw, self.lots, able)
        if not self._held:
            self.added_kw, self.latest, self._envelope = {}, None, Hull()
            self._added.clear()

    def hear(self, product: str, setpoint_kw: float, monotonic_s: float) -> None:
        """Up is positive."""
        for name, lot in self.lots.items():
            if lot.product_name == product:
                self._laws[name].hear(setpoint_kw, monotonic_s)

    def respond(
        self,
        now_s: float,
        monotonic_s: float,
        readings: Mapping[str, Reading],
        states: Mapping[str, State],
        bases: Mapping[str, Setpoint],
    ) -> None:
        """Brings `added_kw` up to date. `bases` are the control loop's setpoints."""
        hz = {meter: self._gauges[meter].hz(readings.get(meter), monotonic_s) for meter in self.meters}
        self.frequency_hz = next(iter(hz.values()), None)
        for held in self._held.values():
            held.demand = held.law.demand(monotonic_s, hz.get(held.lot.meter or ""), held.capacity_kw)
        if (passed := math.floor(now_s) - self._second) != 0:
            self._manage(monotonic_s, hz, states, min(passed, _MOST_CAUGHT_UP) if 0 < passed < 60 else 1)

        wanted_kw = {name: 0.0 for name in self.reserves if name in bases}
        baseline_kw, below_kw, above_kw = sum(bases[name].power_kw for name in wanted_kw), 0.0, 0.0
        for held in self._held.values():
            demand, management, capacity_kw = held.demand, held.management, held.capacity_kw
            share = held.activated = demand.share - management.faded
            if held.lot.product.upper:  # its recovery must stay inside its envelope
                share = held.activated = clamp(share + management.recovery, demand.low, demand.high)
            else:
                share += management.recovery
                baseline_kw -= management.recovery * capacity_kw
            below_kw, above_kw = below_kw - demand.high * capacity_kw, above_kw - demand.low * capacity_kw
            for name in wanted_kw:
                wanted_kw[name] -= share * capacity_kw * (held.shares or {}).get(name, 0.0)

        self.added_kw = self._within_limits(wanted_kw, bases)
        delay_s = min(held.lot.product.delay_s for held in self._held.values())
        low_kw, high_kw = baseline_kw + below_kw, baseline_kw + above_kw
        self._envelope.add(monotonic_s, low_kw, high_kw, delay_s + _OLDEST_POWER_S, baseline_kw)
        for name, added_kw in self.added_kw.items():
            self._added[name].add(monotonic_s, added_kw, added_kw, self._batteries[name].reaction_s + _OLDEST_POWER_S)
        if passed:
            self._second = math.floor(now_s)
            self._log(now_s, monotonic_s, {name: readings[name] for name in wanted_kw}, states, baseline_kw, delay_s)

    @staticmethod
    def _within_limits(wanted_kw: Mapping[str, float], bases: Mapping[str, Setpoint]) -> dict[str, float]:
        """A battery's own safety comes first, and then the connection, whose room they may all share."""
        total_kw, added_kw = sum(abs(kw) for kw in wanted_kw.values()) or 1.0, {}
        for name, power_kw in wanted_kw.items():
            base, part = bases[name], abs(power_kw) / total_kw
            power_kw = clamp(power_kw, -base.room_kw[0] * part, base.room_kw[1] * part) if part else 0.0
            added_kw[name] = clamp(base.power_kw + power_kw, *base.safe_kw) - clamp(base.power_kw, *base.safe_kw)
        return added_kw

    def _manage(
        self, monotonic_s: float, hz: Mapping[str, float | None], states: Mapping[str, State], seconds: int
    ) -> None:
        for held in self._held.values():
            minutes = {way: 60 * self._energy_kwh(held, way, states) / held.capacity_kw for way in held.lot.ways}
            held.minutes, may_recover = min(minutes.values()), held.law.may_recover(monotonic_s)
            for _ in range(seconds):
                held.management.each_second(minutes, hz.get(held.lot.meter or ""), held.demand.share, may_recover)

    def _energy_kwh(self, held: _Held, way: Direction, states: Mapping[str, State]) -> float:
        """Products that are called more rarely have the first claim: FCR-N must not use FCR-D's energy."""
        ratio, names = held.lot.product.activation_ratio, (held.shares or {}).keys() & states.keys()
        claimed_kwh = sum(
            other.capacity_kw * other.lot.reserve.energy_kwh(way)
            for other in self._held.values()
            if other.lot.product.activation_ratio < ratio
        )
        return max(sum(self._batteries[name].spare_kwh(states[name].level, way) for name in names) - claimed_kwh, 0.0)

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
        capacity_kw = max(sum(h.capacity_kw for h in self._held.values() if way in h.lot.ways) for way in Direction)
        is_blind = self.frequency_hz is None and bool(self.meters)
        sizes_kwh = {name: self._batteries[name].spec.capacity_kwh for name in readings}
        self.latest = Second(
            at_s=now_s,
            frequency_hz=self.frequency_hz,
            power_kw=sum(powers_kw) if is_seen else None,
            baseline_kw=baseline_kw,
            low_kw=low_kw,
            high_kw=high_kw,
            soc=sum(states[n].level * kwh for n, kwh in sizes_kwh.items()) / sum(sizes_kwh.values())
            if readings
            else None,
            score=spm(sum(powers_kw), low_kw, high_kw, capacity_kw) if is_seen and not is_blind else 0.0,
            lots={
                name: LotSecond(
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

    def take_unsaved(self) -> list[Second]:
        unsaved, self._unsaved = self._unsaved, []
        return unsaved

    def shown_kw(self, name: str, reading: Reading, base_kw: float) -> float:
        """How much of a battery's measured power is its response, given that it trails what was asked."""
        if name not in self.added_kw or reading.power_kw is None:
            return 0.0
        return clamp(
            reading.power_kw - base_kw, *self._added[name].since(reading.at_s - self._batteries[name].reaction_s)
        )


def _nominal_hz(lot: Lot) -> float:
    product = lot.product
    return product.curve[0][0] if product.curve else product.trigger.hz if product.trigger else 50.0
