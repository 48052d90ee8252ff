"""One strategy over one period."""

import math
import time
from collections.abc import Callable

import numpy as np

from controller.assets.catalogue import of_kind
from controller.assets.ev.asset import Charger
from controller.domain.clock import SLOT_S
from controller.domain.commitments import Direction
from controller.planning.fallback import plan_by_rules
from controller.site.devices import MeterSpec
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservesTable
from controller.site.simulation import Market
from simulators.closed_loop import ClosedLoop, Planning
from simulators.replay.cooperation import cooperate
from simulators.replay.frequency import FAST_S, FrequencyBsp, offers_frequency, sells_frequency
from simulators.replay.gate import CapacityAuction
from simulators.replay.hindsight import run_hindsight
from simulators.replay.imbalance import DayAhead
from simulators.replay.knowledge import Newsfeed, all_knowing_engine, tell_of_every_car
from simulators.replay.market import Dealings, RecordedBsp, rules_for
from simulators.replay.outcome import Run, Strategy

PERIOD_S = 180.0
_FORESIGHT = Planning(slots=192, every_slots=4)  # nothing surprises it, so the slots that are integer can all be used


def run_strategy(
    site: Site, strategy: Strategy, start_s: float, end_s: float, on_slot: Callable[[], None] = lambda: None
) -> Run:
    """Raises InputError."""
    began_s, site = time.perf_counter(), site.with_offer(method="expected") if strategy is Strategy.EXPECTED else site
    if strategy is Strategy.COOPERATIVE and not site.members:
        raise site.error(
            "members", "there are none to cooperate; add [members.ID] tables, or choose another --strategy"
        )
    edges_s = np.arange(start_s, end_s + 1, SLOT_S, dtype=np.float64)
    if strategy is Strategy.HINDSIGHT:
        return run_hindsight(
            _arranged(site, Strategy.FORESIGHT).model_copy(update={"reserves": site.reserves}), edges_s
        )
    products = FrequencyBsp(site) if strategy.sells and sells_frequency(site) else None
    site = _arranged(site, strategy)
    if strategy is Strategy.FORESIGHT:
        loop = ClosedLoop(site, start_s, all_knowing_engine(site), _FORESIGHT)
    else:
        news, is_planned = Newsfeed(site, start_s), strategy not in (Strategy.NONE, Strategy.RULES)
        if not is_planned:  # a charger that nobody steers goes on until the car is full
            tell_of_every_car(news.engine)
        loop = ClosedLoop(site, start_s, news.engine, Planning() if is_planned else Planning(plan_by_rules, slots=1))
        loop.before_plan = news.tell
    market = site.simulation.mfrr if strategy.sells else None
    bsp = RecordedBsp(site, market, edges_s) if market else None
    opening_kwh = _stored_kwh(loop)
    rows, gate, socs = [_counters(loop)], CapacityAuction(site, end_s), _SocRange(loop)
    loop.fast_s, loop.on_step = FAST_S, socs.see
    ahead = DayAhead(edges_s, site.site.timezone)
    for step, edge_s in enumerate(edges_s[1:].tolist()):
        for day in gate.days_due(loop.now_s):
            if products:
                products.award_fixed(loop, day)
            if bsp:
                bsp.award(loop, day)
            if products:
                products.award_offered(loop, day)
            if bsp:
                bsp.close_auction(loop, day)
        is_due = strategy is Strategy.COOPERATIVE and (today := ahead.day_of[step]).start == step
        if is_due and (chosen_kw := cooperate(loop, edges_s[today.stop])):
            ahead.note(today, chosen_kw)
        ahead.see(step, loop.engine.plan)
        if bsp:
            bsp.trade(loop)
        loop.run_until(edge_s)
        if products:
            products.score(loop)
        rows.append(_counters(loop))
        on_slot()

    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    assets, nothing = loop.engine.assets, np.zeros(len(edges_s) - 1)
    cars = list(of_kind(assets, Charger))
    departures, stored_kwh = [d for name in cars for d in loop.world.departures(name)], _stored_kwh(loop) - opening_kwh
    if loop.engine.book.open_orders():  # the last order's ramp ends after the period, and is reported then
        loop.on_step = lambda now_s: None
        loop.run_until(end_s + site.mfrr.ramp_s / 2 + 2 * PERIOD_S)
    books = bsp.settle(loop) if bsp else None
    return Run(
        strategy=strategy,
        edges_s=edges_s,
        grid_kwh=np.diff(columns["grid", ""]),
        load_kwh={name: np.diff(columns["load", name]) for name in loop.world.households},
        planned_kw=ahead.net_kw,
        device_kwh={name: np.diff(columns["energy", name]) for name in assets},
        levels={name: columns["level", name][1:] for name, asset in assets.items() if asset.level_name},
        wear=np.diff(columns["wear", ""]),
        capacity_income=books.capacity_income if books else nothing,
        energy_income=books.energy_income if books else nothing,
        penalties=books.penalties if books else nothing,
        dealings=bsp.dealings if bsp else dict.fromkeys(Direction, Dealings.none(len(nothing))),
        stored_kwh=stored_kwh,
        missed_kwh=sum(max(departure.wanted_kwh - departure.received_kwh, 0.0) for departure in departures),
        charged_kwh=sum(float(np.diff(columns["energy", name]).sum()) for name in cars),
        deliveries=loop.deliveries,
        half_hours=products.books(edges_s) if products else [],
        soc_range=(socs.lowest, socs.highest) if socs.lowest <= socs.highest else None,
        notes=products.notes() if products else [],
        failed_plans=loop.failed_plans,
        seconds=time.perf_counter() - began_s,
    )


class _SocRange:
    def __init__(self, loop: ClosedLoop) -> None:
        self._tracker = loop.engine.tracker
        self._batteries = {name: asset.storage for name, asset in loop.engine.assets.items() if asset.storage}
        self.lowest, self.highest = math.inf, -math.inf
        self.see(loop.now_s)

    def see(self, now_s: float) -> None:
        states = self._tracker.states
        for soc in (battery.soc(states[name]) for name, battery in self._batteries.items() if name in states):
            self.lowest, self.highest = min(self.lowest, soc), max(self.highest, soc)


def _reserves(site: Site, strategy: Strategy) -> ReservesTable:
    """The site offers only what the replay's BSP would take."""
    reserves, market, offers_products = site.reserves, site.simulation.mfrr, offers_frequency(site)
    if strategy is Strategy.COOPERATIVE:  # it keeps to a declared baseline, and sells nothing
        return ReservesTable(mfrr=MfrrTable(baseline="schedule", gate_minutes=0))
    if not strategy.sells:
        return reserves.model_copy(update={"mfrr": None})
    if not sells_frequency(site):
        return reserves.model_copy(update={"mfrr": rules_for(site, market) if market else site.mfrr})
    unpriced = {} if offers_products else dict.fromkeys(("capacity_price", "up_price", "down_price"))
    products = {name: product.model_copy(update=unpriced) for name, product in reserves.products.items()}
    # Without mFRR there is no baseline to keep, and the batteries follow the load as they would at the site.
    mfrr = rules_for(site, market or Market(), offers_products=offers_products) if market or reserves.mfrr else None
    return reserves.model_copy(update={"mfrr": mfrr, "products": products})


def _arranged(site: Site, strategy: Strategy) -> Site:
    """The site as a strategy runs it. Every strategy keeps within the connection's limits."""
    update: dict[str, object] = {"control": site.control.model_copy(update={"period_s": PERIOD_S})}
    update["reserves"] = _reserves(site, strategy)
    has_batteries = strategy is not Strategy.NONE
    devices = {name: spec for name, spec in site.devices.items() if has_batteries or spec.kind != "battery"}
    connections = dict(site.connections)
    for name, node in site.network().nodes.items():  # what is billed is metered, listed or not
        if node.meter is None:
            devices[f"{name} meter"] = MeterSpec(kind="meter", member=name if name in site.members else None)
            if name in connections:
                connections[name] = connections[name].model_copy(update={"meter": f"{name} meter"})
    update |= {"devices": devices, "connections": connections}
    return site.model_copy(update=update)


def _counters(loop: ClosedLoop) -> dict[tuple[str, str], float]:
    world, assets = loop.world, loop.engine.assets
    row = {("grid", ""): world.meter.import_kwh - world.meter.export_kwh}
    row |= {("load", name): household.energy_kwh for name, household in world.households.items()}
    row["wear", ""] = sum(asset.wear_per_kwh * world.throughput_kwh(name) for name, asset in assets.items())
    for name, asset in assets.items():
        row["energy", name] = world.energy_kwh(name)
        if asset.level_name:
            row["level", name] = getattr(world.reading(name), asset.level_name, math.nan)
    return row


def _stored_kwh(loop: ClosedLoop) -> float:
    states, assets = loop.engine.states, loop.engine.assets
    return sum(assets[name].stored_kwh(state) for name, state in states.items())
