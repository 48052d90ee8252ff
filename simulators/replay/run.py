"""Runs one strategy over one period."""

import math
import time
from collections.abc import Callable

import numpy as np

from controller.assets.catalogue import assets_of, of_kind
from controller.assets.ev.asset import Charger
from controller.domain.commitments import Direction
from controller.planning.fallback import plan_by_rules
from controller.site.devices import MeterSpec
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservesTable
from controller.site.simulation import Market
from simulators.closed_loop import ClosedLoop, Planning
from simulators.physics.constants import with_true_constants
from simulators.replay.auction import CapacityAuction
from simulators.replay.cooperation import cooperate
from simulators.replay.frequency import FAST_S, FrequencyBsp, offers_frequency, sells_frequency
from simulators.replay.hindsight import run_hindsight
from simulators.replay.imbalance import DayAhead
from simulators.replay.knowledge import RecordingFeed, foresight_engine, reveal_visits
from simulators.replay.market import RecordedBsp, rules_for
from simulators.replay.outcome import MfrrActivity, Run, Strategy
from simulators.replay.period import edges_between

PERIOD_S = 180.0
"""The period of the control loop in a replay."""
_FORESIGHT = Planning(slots=192, every_slots=4)
"""Two days ahead, once an hour. Nothing surprises it, so it can follow all the slots that are solved as integer."""


def run_strategy(
    site: Site, strategy: Strategy, start_s: float, end_s: float, on_slot: Callable[[], None] = lambda: None
) -> Run:
    """Calls `on_slot` after each quarter-hour. Raises InputError."""
    began_s = time.perf_counter()
    edges_s = edges_between(start_s, end_s)
    if strategy is Strategy.EXPECTED:
        site = site.with_offer(method="expected")
    if strategy is Strategy.COOPERATIVE and not site.members:
        problem = "there are none to cooperate; add [members.ID] tables, or choose another --strategy"
        raise site.error("members", problem)
    if strategy is Strategy.HINDSIGHT:
        site = _site_for(site, Strategy.FORESIGHT).model_copy(update={"reserves": site.reserves})
        return run_hindsight(site, edges_s)
    frequency_bsp = FrequencyBsp(site) if strategy.sells and sells_frequency(site) else None
    site = _site_for(site, strategy)
    loop = _closed_loop(site, strategy, start_s)
    market = site.simulation.mfrr if strategy.sells else None
    mfrr_bsp = RecordedBsp(site, market, edges_s) if market else None
    auction = CapacityAuction(site, end_s)
    day_ahead = DayAhead(edges_s, site.site.timezone)
    opening_kwh = _stored_kwh(loop)
    rows = [_counters(loop)]
    socs = _SocRange(loop)
    loop.fast_s, loop.on_step = FAST_S, socs.see
    for step, edge_s in enumerate(edges_s[1:].tolist()):
        for day in auction.days_due(loop.now_s):
            if frequency_bsp:
                frequency_bsp.award_fixed(loop, day)
            if mfrr_bsp:
                mfrr_bsp.award(loop, day)
            if frequency_bsp:
                frequency_bsp.award_offered(loop, day)
            if mfrr_bsp:
                mfrr_bsp.close_auction(loop, day)
        today = day_ahead.day_of[step]
        is_due = strategy is Strategy.COOPERATIVE and step == today.start
        if is_due and (chosen_kw := cooperate(loop, edges_s[today.stop])):
            day_ahead.note(today, chosen_kw)
        day_ahead.see(step, loop.engine.plan)
        if mfrr_bsp:
            mfrr_bsp.trade(loop)
        loop.run_until(edge_s)
        if frequency_bsp:
            frequency_bsp.score(loop)
        rows.append(_counters(loop))
        on_slot()

    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    assets = loop.engine.assets
    cars = of_kind(assets, Charger)
    departures = [departure for name in cars for departure in loop.world.departures(name)]
    stored_kwh = _stored_kwh(loop) - opening_kwh
    if loop.engine.book.open_orders():  # the last order's ramp ends after the period, and is reported then
        loop.on_step = lambda now_s: None
        loop.run_until(end_s + site.mfrr.ramp_s / 2 + 2 * PERIOD_S)
    accounts = mfrr_bsp.settle(loop) if mfrr_bsp else None
    nothing = np.zeros(len(edges_s) - 1)
    return Run(
        strategy=strategy,
        edges_s=edges_s,
        grid_kwh=np.diff(columns["grid", ""]),
        load_kwh={name: np.diff(columns["load", name]) for name in loop.world.households},
        planned_kw=day_ahead.net_kw,
        device_kwh={name: np.diff(columns["energy", name]) for name in assets},
        levels={name: columns["level", name][1:] for name, asset in assets.items() if asset.level_name},
        wear=np.diff(columns["wear", ""]),
        capacity_income=accounts.capacity_income if accounts else nothing,
        energy_income=accounts.energy_income if accounts else nothing,
        penalties=accounts.penalties if accounts else nothing,
        mfrr=mfrr_bsp.activity if mfrr_bsp else dict.fromkeys(Direction, MfrrActivity.none(len(nothing))),
        stored_kwh=stored_kwh,
        missed_kwh=sum(max(departure.wanted_kwh - departure.received_kwh, 0.0) for departure in departures),
        charged_kwh=sum(float(np.diff(columns["energy", name]).sum()) for name in cars),
        deliveries=loop.deliveries,
        half_hours=frequency_bsp.settle(edges_s) if frequency_bsp else [],
        soc_range=(socs.lowest, socs.highest) if socs.lowest <= socs.highest else None,
        notes=frequency_bsp.notes() if frequency_bsp else [],
        failed_plans=loop.failed_plans,
        seconds=time.perf_counter() - began_s,
    )


def _closed_loop(site: Site, strategy: Strategy, start_s: float) -> ClosedLoop:
    """A controller that knows and plans as much as the strategy allows, joined to the simulated devices."""
    if strategy is Strategy.FORESIGHT:
        return ClosedLoop(site, start_s, foresight_engine(site), _FORESIGHT)
    feed = RecordingFeed(site, start_s)
    planning = Planning()
    if strategy in (Strategy.NONE, Strategy.RULES):
        planning = Planning(plan_by_rules, slots=1)
        reveal_visits(feed.engine)  # a charger that nobody steers goes on until the car is full
    loop = ClosedLoop(site, start_s, feed.engine, planning)
    loop.before_plan = feed.tell
    return loop


class _SocRange:
    """The lowest and the highest SOC that any battery has had."""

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
    reserves, market = site.reserves, site.simulation.mfrr
    if strategy is Strategy.COOPERATIVE:  # it keeps to a declared baseline, and sells nothing
        return ReservesTable(mfrr=MfrrTable(baseline="schedule", gate_minutes=0))
    if not strategy.sells:
        return reserves.model_copy(update={"mfrr": None})
    if not sells_frequency(site):
        return reserves.model_copy(update={"mfrr": rules_for(site, market) if market else site.mfrr})
    offers_products = offers_frequency(site)
    unpriced = {} if offers_products else dict.fromkeys(("capacity_price", "up_price", "down_price"))
    products = {name: product.model_copy(update=unpriced) for name, product in reserves.products.items()}
    # Without mFRR there is no baseline to keep, and the batteries follow the load as they would at the site.
    mfrr = rules_for(site, market or Market(), offers_products=offers_products) if market or reserves.mfrr else None
    return reserves.model_copy(update={"mfrr": mfrr, "products": products})


def _site_for(site: Site, strategy: Strategy) -> Site:
    """The site as a strategy runs it. Every strategy keeps within the connection's limits."""
    if strategy is Strategy.FORESIGHT:
        site = _with_true_constants(site)
    has_batteries = strategy is not Strategy.NONE
    devices = {name: spec for name, spec in site.devices.items() if has_batteries or spec.kind != "battery"}
    connections = dict(site.connections)
    for name, node in site.network().nodes.items():  # what is billed is metered, listed or not
        if node.meter is None:
            devices[f"{name} meter"] = MeterSpec(kind="meter", member=name if name in site.members else None)
            if name in connections:
                connections[name] = connections[name].model_copy(update={"meter": f"{name} meter"})
    control = site.control.model_copy(update={"period_s": PERIOD_S})
    update = {"control": control, "reserves": _reserves(site, strategy), "devices": devices, "connections": connections}
    return site.model_copy(update=update)


def _counters(loop: ClosedLoop) -> dict[tuple[str, str], float]:
    """The simulators' running totals and levels at present, by quantity and by node or device."""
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
    """By the true heat capacities, so that a strategy gains nothing from what it has assumed or learned."""
    site = loop.engine.site
    true_assets, stored_kwh = assets_of(_with_true_constants(site)), 0.0
    for name, state in loop.engine.states.items():
        asset = loop.engine.assets[name]
        scale = abs(true_assets[name].kwh_per_level / asset.kwh_per_level) if asset.heat_store else 1.0
        stored_kwh += scale * asset.stored_kwh(state)
    return stored_kwh


def _with_true_constants(site: Site) -> Site:
    devices = {name: with_true_constants(site, name, spec) for name, spec in site.devices.items()}
    return site.model_copy(update={"devices": devices})
