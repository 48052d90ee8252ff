"""Averages each account's power over the quarter-hours, and notes the prices that held, for later settlement."""

import math

import numpy as np

from controller.community.settlement.records import AccountMean, QuarterRecord, price_names
from controller.domain.clock import SLOT_S, slot_of
from controller.engine.engine import Engine
from controller.site.network import Node

_UNKNOWN = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
"""A row holds 1 where it is known, and then the five fields of `AccountMean`. A battery has only `net_kw`."""


class AccountRecorder:
    """Integrates the powers of each account and battery over a quarter-hour. A tick's powers hold until the next."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._nodes = list(engine.network.nodes.values())
        self._batteries = [name for name, asset in engine.assets.items() if asset.storage]
        self._pv = {name for name, asset in engine.assets.items() if asset.generation}
        self._unknowable = {name for name, member in engine.site.members.items() if member.load_kw is None}
        # A row for each account, and then one for each battery.
        self._present, self._sums = np.zeros((2, len(self._nodes) + len(self._batteries), len(_UNKNOWN)))
        self._socs: dict[str, float] = {}
        self._at_s = -math.inf
        self._start_s = 0
        self._seen_s = 0.0

    def see(self, now_s: float) -> QuarterRecord | None:
        """Call it after each tick. Returns a quarter-hour once it is over."""
        engine, states = self._engine, self._engine.states
        is_unbroken = 0 <= now_s - self._at_s <= engine.stale_s
        if is_unbroken:
            self._add(min(now_s, self._start_s + SLOT_S) - self._at_s)
        record = None
        if slot_of(now_s) != self._start_s:
            record = self.close()
            self._start_s = slot_of(now_s)
            if is_unbroken:
                self._add(now_s - self._start_s)
        self._socs |= {name: engine.assets[name].level(states[name]) for name in self._batteries if name in states}
        rows = [self._sample(node, now_s) for node in self._nodes]
        rows += [(1, states[name].power_kw, 0, 0, 0, 0) if name in states else _UNKNOWN for name in self._batteries]
        self._at_s, self._present = now_s, np.array(rows)
        return record

    def close(self) -> QuarterRecord | None:
        sums, seen_s = self._sums.tolist(), self._seen_s
        self._sums, self._seen_s = np.zeros_like(self._sums), 0.0
        if seen_s == 0:
            return None
        accounts = {
            node.name: AccountMean(net / known_s, metered_s / SLOT_S, *(kj / known_s for kj in rest))
            for node, (known_s, net, metered_s, *rest) in zip(self._nodes, sums, strict=False)
            if known_s > 0
        }
        batteries = {
            name: (kj / known_s, self._socs[name])
            for name, (known_s, kj, *_) in zip(self._batteries, sums[len(self._nodes) :], strict=True)
            if known_s > 0.9 * SLOT_S
        }
        edges_s = np.array([0.0, SLOT_S]) + self._start_s
        feeds = self._engine.forecasts.feeds
        found = {name: feeds[name].over(edges_s, None) for name in price_names(self._engine.network)}
        prices = {name: values.item() for name, (values, is_guess) in found.items() if not is_guess.any()}
        return QuarterRecord(self._start_s, seen_s, accounts, batteries, prices)

    def _add(self, seconds: float) -> None:
        self._sums += self._present * seconds
        self._seen_s += seconds

    def _sample(self, node: Node, now_s: float) -> tuple[float, ...]:
        engine = self._engine
        states, meters_kw, network = engine.states, engine.meters.power_kw, engine.network
        own_kw = {name: states[name].power_kw for name in node.devices if name in states}
        is_member = node.name in engine.site.members
        meters = [behind.meter or "" for behind in network.behind(node)]  # its own, and then its members'
        if all(meter in meters_kw for meter in meters):
            net_kw = meters_kw[meters[0]] - sum(meters_kw[meter] for meter in meters[1:])
            is_metered = True
        elif is_member and (node.meter or node.name in self._unknowable):
            return _UNKNOWN
        else:
            # What a connection's meter shows beyond the meters that answer is not all common load.
            net_kw = sum(own_kw.values()) + engine.expectations.values(now_s)[node.load]
            has_load = is_member or node.meter or node.name in network.loaded
            is_metered = not has_load and len(own_kw) == len(node.devices)
        responses_kw = [engine.response_kw.get(name, 0.0) for name in own_kw]
        pv_kw = -sum(kw for name, kw in own_kw.items() if name in self._pv)
        return 1.0, net_kw, is_metered, sum(responses_kw), sum(map(abs, responses_kw)), pv_kw
