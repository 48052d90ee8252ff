"""Why a plan does what it does, in words, from its prices and the limits that bind."""

from dataclasses import dataclass, replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.assets.battery.asset import Battery
from controller.assets.ev.asset import Charger
from controller.assets.thermal.base import Thermal
from controller.domain.arrays import Array, Mask
from controller.domain.clock import slot_of
from controller.domain.plan import Plan
from controller.planning.problem import Problem
from controller.series.catalogue import CARBON
from controller.site.network import Node

_KW = 0.01
_SAME_PRICE = 1e-4


def reasons(problem: Problem, plan: Plan, zone: ZoneInfo, currency: str) -> dict[str, list[str]]:
    """For each device, one sentence for each slot."""
    times = [f"{datetime.fromtimestamp(slot_of(at_s), zone):%H:%M}" for at_s in plan.edges_s.tolist()]
    flow_kw, said = problem.flow_kw(plan.net_kw), {}
    for node in problem.network.nodes.values():
        names = [name for name in node.devices if name in plan.tracks]
        teller = _Teller.of(problem, plan, node, flow_kw, times, currency) if names else None
        for name in names:
            assert teller is not None
            said[name] = ["following simple rules"] * len(plan.grid_kw) if plan.status == "rules" else teller.tell(name)
    return said


@dataclass(frozen=True)
class _Teller:
    problem: Problem
    plan: Plan
    times: list[str]
    buy: Array
    """With the goals' prices on top, since those decided which slot is better."""
    buys: list[str]
    sells: list[str]
    imports: Mask
    has_surplus: Mask
    is_held: Mask
    import_bound: list[str | None]
    """The limit that keeps the node from taking more, in words."""
    export_bound: list[str | None]

    @classmethod
    def of(
        cls, problem: Problem, plan: Plan, node: Node, flow_kw: dict[str, Array], times: list[str], currency: str
    ) -> "_Teller":
        outlook, net_kw = problem.outlook, plan.net_kw[node.name]

        def money(prices: Array) -> list[str]:
            return [
                f"{100 * p:.1f} c" if currency in ("EUR", "USD") else f"{p:.3g} {currency}" for p in prices.tolist()
            ]

        imports: list[str | None] = [None] * len(outlook)
        exports = imports.copy()
        if problem.peak and plan.peak_kw is not None:
            means_kw = problem.peak.means_kw(problem.import_kw(flow_kw) * outlook.hours)[problem.peak.window_of_slot]
            for slot in np.flatnonzero(means_kw > max(plan.peak_kw - _KW, _KW)):
                imports[slot] = f"the month's peak of {plan.peak_kw:.1f} kW"
        for above in (node, problem.network.nodes[node.parent or node.name]):
            for bound, side, limit_kw, sign in (
                (imports, "import", outlook[above.import_limit], 1),
                (exports, "export", outlook[above.export_limit], -1),
            ):
                for slot in np.flatnonzero(sign * flow_kw[above.name] > limit_kw - _KW):
                    bound[slot] = f"the {side} limit of {limit_kw[slot]:g} kW"
        sun_kw = sum((plan.sun_kw[name] for name in node.devices if name in plan.sun_kw), np.zeros(len(outlook)))
        is_held = sum(problem.obligations.held_kw.values(), np.zeros(len(outlook))) > 0
        has_surplus = (sun_kw > outlook[node.load] + _KW) & (net_kw < _KW)
        buy, sell = outlook[node.buy], outlook[node.sell]
        buys = money(buy)
        if (rates := plan.rates.get(node.name)) and (adders := replace(problem, rates=plan.rates).adders(node)):
            buy = buy + adders[0]
            if rates.per_kg:
                buys = [f"{price} and {g:.0f} g CO2" for price, g in zip(buys, outlook[CARBON].tolist(), strict=True)]
        return cls(problem, plan, times, buy, buys, money(sell), net_kw > -_KW, has_surplus, is_held, imports, exports)

    def tell(self, name: str) -> list[str]:
        asset, power_kw, obligations = (
            self.problem.assets[name],
            self.plan.tracks[name].power_kw,
            self.problem.obligations,
        )
        match asset:
            case Battery():
                said = self._battery(asset, power_kw)
            case Charger():
                said = self._charger(asset, power_kw)
            case Thermal():
                said = self._thermal(asset, power_kw)
            case _:
                said = self._pv(name, power_kw)
        moved_kw = power_kw - obligations.device_baseline_kw.get(name, power_kw)
        for slot in np.flatnonzero(moved_kw * obligations.ordered_kw > _KW**2):
            direction = "up" if obligations.ordered_kw[slot] < 0 else "down"
            said[slot] = (
                f"{said[slot].partition(':')[0]}: delivering {abs(moved_kw[slot]):.1f} kW of an order {direction}"
            )
        return said

    def _later(self, among: Mask, sign: float) -> list[int | None]:
        """For each slot, the dearest (+1) or cheapest (−1) later one `among`, if it beats this slot's price."""
        prices, best = (sign * self.buy).tolist(), None
        found: list[int | None] = []
        for slot, is_among in zip(range(len(prices) - 1, -1, -1), among[::-1].tolist(), strict=True):
            found.append(best if best is not None and prices[best] > prices[slot] + _SAME_PRICE else None)
            if is_among and (best is None or prices[slot] >= prices[best] - _SAME_PRICE):
                best = slot
        return found[::-1]

    def _against(self, slot: int, later: int) -> str:
        return f"{self.buys[slot]} now, {self.buys[later]} at {self.times[later]}"

    def _battery(self, battery: Battery, power_kw: Array) -> list[str]:
        levels, said = self.plan.tracks[battery.id].level, []
        assert levels is not None
        dearer, cheaper = self._later(power_kw < -_KW, 1), self._later(power_kw > _KW, -1)
        floor, will_hold = (
            max(battery.spec.soc_min, battery.spec.backup_soc or 0.0),
            np.cumsum(self.is_held[::-1])[::-1] > 0,
        )
        for slot, (kw, soc) in enumerate(zip(power_kw.tolist(), levels.tolist(), strict=True)):
            if kw > _KW:
                what, why = "charging", self._storing(slot, dearer[slot])
                why = why or ("for an award" if will_hold[slot] else f"{self.buys[slot]} now, for later use")
            elif kw < -_KW:
                what, why = "discharging", self.import_bound[slot] and f"keeping within {self.import_bound[slot]}"
                if not why and not self.imports[slot]:
                    why = f"selling at {self.sells[slot]}"
                why = why or (f"saving {self.buys[slot]}" if (at := cheaper[slot]) is None else self._against(slot, at))
            elif soc <= floor + 1e-3 or soc >= battery.spec.soc_max - 1e-3:
                what, why = (
                    "resting",
                    f"at its {'lowest' if soc <= floor + 1e-3 else 'highest'} charge of {100 * soc:.0f} %",
                )
            elif self.is_held[slot] or (at := dearer[slot]) is None:
                what, why = (
                    "resting",
                    "holding reserve for an award" if self.is_held[slot] else "no gain would cover wear and losses",
                )
            else:
                what, why = "waiting", self._against(slot, at)
            said.append(f"{what}: {why}")
        return said

    def _storing(self, slot: int, dearer: int | None) -> str | None:
        if bound := self.export_bound[slot]:
            return f"taking the sun that {bound} would lose"
        if self.has_surplus[slot]:
            return f"using sun that would sell for {self.sells[slot]}"
        return None if dearer is None else self._against(slot, dearer)

    def _charger(self, charger: Charger, power_kw: Array) -> list[str]:
        high_kw = self.problem.bounds[charger.id].high_kw
        said = ["idle: no car needs charging"] * len(power_kw)
        edges = np.flatnonzero(np.diff(high_kw > 0, prepend=False, append=False)).tolist()
        for first, end in zip(edges[::2], edges[1::2], strict=True):
            is_here = (np.arange(len(power_kw)) >= first) & (np.arange(len(power_kw)) < end)
            dearer, cheaper = (
                self._later(is_here & (power_kw < high_kw - _KW), 1),
                self._later(is_here & (power_kw > _KW), -1),
            )
            last_charging = np.flatnonzero(is_here & (power_kw > _KW)).max(initial=-1)
            for slot in range(first, end):
                if power_kw[slot] > _KW:
                    due = f"to be ready by {self.times[end]}" if end < len(power_kw) else f"at {self.buys[slot]}"
                    held_back = power_kw[slot] < high_kw[slot] - _KW and self.import_bound[slot]
                    said[slot] = f"charging: {self._storing(slot, dearer[slot]) or due}" + (
                        f", within {held_back}" if held_back else ""
                    )
                elif (at := cheaper[slot]) is not None:
                    said[slot] = f"waiting: {self._against(slot, at)}"
                elif slot < last_charging or end == len(power_kw):
                    said[slot] = f"waiting: {self.import_bound[slot] or 'a later time suits as well'}"
                else:
                    said[slot] = "idle: the car has its energy"
        return said

    def _thermal(self, asset: Thermal, power_kw: Array) -> list[str]:
        levels, verb, said = self.plan.tracks[asset.id].level, "heating" if asset.sign > 0 else "cooling", []
        assert levels is not None
        lean_c, wanted_c, _ = asset.comfort.at_ends(self.plan.edges_s)
        ahead_c, margin_c = (asset.sign * levels - wanted_c).tolist(), (asset.sign * levels - lean_c).tolist()
        dearer, cheaper = self._later(power_kw < asset.max_kw - _KW, 1), self._later(power_kw > _KW, -1)
        for slot, (kw, level) in enumerate(zip(power_kw.tolist(), levels.tolist(), strict=True)):
            if kw > _KW and ahead_c[slot] > 0.05:
                said.append(f"{verb} ahead: {self._storing(slot, dearer[slot]) or 'for what is needed later'}")
            elif kw > _KW:
                said.append(
                    f"{verb}: "
                    + (
                        f"keeping to the comfort band at {level:.1f} °C"
                        if margin_c[slot] < 0.05
                        else f"towards {level - asset.sign * ahead_c[slot]:.1f} °C"
                    )
                )
            elif (at := cheaper[slot]) is not None:
                said.append(f"waiting: {self._against(slot, at)}")
            else:
                said.append(
                    f"waiting: {bound}"
                    if (bound := self.import_bound[slot]) and ahead_c[slot] < 0
                    else f"idle: {level:.1f} °C is enough"
                )
        return said

    def _pv(self, name: str, power_kw: Array) -> list[str]:
        sun_kw = self.plan.sun_kw[name]
        said = [
            "producing: all that the sun gives" if kw > _KW else "idle: no sun is expected" for kw in sun_kw.tolist()
        ]
        for slot in np.flatnonzero(power_kw + sun_kw > _KW):
            why = f"exporting pays {self.sells[slot]}" if self.buy[slot] >= 0 else f"importing costs {self.buys[slot]}"
            why = why if self.plan.export_costs[name][slot] else "keeping to the baseline"
            said[slot] = f"curtailed: {self.export_bound[slot] or why}"
        return said
