"""One strategy over one period."""

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from controller.assets.battery import Battery
from controller.assets.charger import Charger
from controller.assets.thermal import Thermal
from controller.clock import HOUR_S, SLOT_S
from controller.dispatch import Dispatch
from controller.planning.fallback import plan_by_rules
from controller.reserves.commitments import Direction
from controller.reserves.delivery import Delivery
from controller.reserves.performance import HalfHour
from controller.series.model import Array
from controller.site.battery import BatterySpec
from controller.site.charger import ChargerSpec
from controller.site.devices import MeterSpec
from controller.site.model import Site
from controller.site.reserves import MfrrTable, ReservesTable
from controller.site.simulation import Market
from simulators.loop import ClosedLoop, Planning
from simulators.replay.cooperation import cooperate
from simulators.replay.frequency import FAST_S, FrequencyBsp, offers_frequency, sells_frequency
from simulators.replay.gate import Gate
from simulators.replay.imbalance import DayAhead
from simulators.replay.knowledge import Newsfeed, all_knowing
from simulators.replay.market import NOTICE_S, RecordedBsp, rules_for
from simulators.timetable import timetable_of

PERIOD_S = 180.0
_FORESIGHT = Planning(slots=192, every_slots=4)  # nothing surprises it, so the slots that are integer can all be used


class Strategy(StrEnum):
    NONE = "none"
    RULES = "rules"
    GRIDKEEL = "gridkeel"
    RESERVES = "reserves"
    FORESIGHT = "foresight"
    EXPECTED = "expected"
    COOPERATIVE = "cooperative"

    @property
    def sells(self) -> bool:
        return self in (Strategy.RESERVES, Strategy.EXPECTED)


USUAL = tuple(strategy for strategy in Strategy if strategy not in (Strategy.EXPECTED, Strategy.COOPERATIVE))


@dataclass(frozen=True, slots=True)
class Run:
    """What the simulators saw, quarter-hour by quarter-hour."""

    strategy: Strategy
    edges_s: Array
    grid_kwh: Array
    """By the meter's own counters."""
    load_kwh: Mapping[str, Array]
    """By node."""
    planned_kw: Mapping[str, Array]
    """Each node's net load, as planned when its day began. Empty for a strategy that does not plan."""
    device_kwh: Mapping[str, Array]
    levels: Mapping[str, Array]
    wear: Array
    capacity_income: Array
    energy_income: Array
    penalties: Array
    awarded_kw: Mapping[Direction, Array]
    quarters_passed: list[bool]
    """One for each quarter-hour that was called in full, in either direction."""
    stored_kwh: float
    """How much more the batteries, tanks, rooms and cars hold at the end than at the start."""
    missed_kwh: float
    """What cars lacked when they left."""
    called_kwh: float
    deliveries: list[Delivery]
    half_hours: list[HalfHour]
    """Of the frequency products."""
    soc_range: tuple[float, float] | None
    """The lowest and the highest of any battery, at any control step."""
    notes: list[str]
    failed_plans: int
    seconds: float


def run_strategy(
    site: Site, strategy: Strategy, start_s: float, end_s: float, on_slot: Callable[[], None] = lambda: None
) -> Run:
    """Raises InputError."""
    began_s, site = time.perf_counter(), site.with_offer(method="expected") if strategy is Strategy.EXPECTED else site
    if strategy is Strategy.COOPERATIVE and not site.members:
        raise site.error(
            "members", "there are none to cooperate; add [members.ID] tables, or choose another --strategy"
        )
    lots = FrequencyBsp(site) if strategy.sells and sells_frequency(site) else None
    site = _arranged(site, strategy)
    if strategy is Strategy.FORESIGHT:
        loop = ClosedLoop(site, start_s, _all_knowing(site), _FORESIGHT)
    else:
        news, is_planned = Newsfeed(site, start_s), strategy not in (Strategy.NONE, Strategy.RULES)
        loop = ClosedLoop(site, start_s, news.dispatch, Planning() if is_planned else Planning(plan_by_rules, slots=1))
        loop.before_plan = news.tell
    market = site.simulation.mfrr if strategy.sells else None
    bsp = RecordedBsp(site, market, end_s) if market else None
    edges_s, stored_kwh = np.arange(start_s, end_s + 1, SLOT_S, dtype=np.float64), _stored_kwh(loop)
    rows, gate, socs = [_counters(loop)], Gate(site, end_s), _SocRange(loop)
    loop.fast_s, loop.on_step = FAST_S, socs.see
    ahead = DayAhead(edges_s, site.site.timezone)
    for step, edge_s in enumerate(edges_s[1:].tolist()):
        for day in gate.days_due(loop.now_s):
            if lots:
                lots.award_fixed(loop, day)
            if bsp:
                bsp.award(loop, day)
            if lots:
                lots.award_offered(loop, day)
        is_due = strategy is Strategy.COOPERATIVE and (today := ahead.day_of[step]).start == step
        if is_due and (chosen_kw := cooperate(loop, edges_s[today.stop])):
            ahead.note(today, chosen_kw)
        ahead.see(step, loop.dispatch.plan)
        for terms in bsp.orders_due(loop.now_s) if bsp else ():
            loop.run_until(edge_s - NOTICE_S)
            loop.send(terms)
        loop.run_until(edge_s)
        if lots:
            lots.score(loop)
        rows.append(_counters(loop))
        on_slot()

    columns = {key: np.array([row[key] for row in rows]) for key in rows[0]}
    assets, nothing = loop.dispatch.assets, np.zeros(len(edges_s) - 1)
    books, orders = (bsp.books(edges_s, loop), bsp.orders) if bsp else (None, [])
    departures = [
        d for name, asset in assets.items() if isinstance(asset, Charger) for d in loop.world.departures(name)
    ]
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
        awarded_kw={way: books[way].awarded_kw if books else nothing for way in Direction},
        quarters_passed=[bool(books and books[o.direction].passed[edges_s.searchsorted(o.start_s)]) for o in orders],
        stored_kwh=_stored_kwh(loop) - stored_kwh,
        missed_kwh=sum(max(departure.wanted_kwh - departure.received_kwh, 0.0) for departure in departures),
        called_kwh=sum(terms.power_kw * (terms.end_s - terms.start_s) / HOUR_S for terms in orders),
        deliveries=loop.deliveries,
        half_hours=lots.books(edges_s) if lots else [],
        soc_range=(socs.lowest, socs.highest) if socs.lowest <= socs.highest else None,
        notes=lots.notes() if lots else [],
        failed_plans=loop.failed_plans,
        seconds=time.perf_counter() - began_s,
    )


class _SocRange:
    def __init__(self, loop: ClosedLoop) -> None:
        self._tracker = loop.dispatch.tracker
        self._names = [name for name, asset in loop.dispatch.assets.items() if isinstance(asset, Battery)]
        self.lowest, self.highest = math.inf, -math.inf
        self.see(loop.now_s)

    def see(self, now_s: float) -> None:
        for state in filter(None, map(self._tracker.states.get, self._names)):
            self.lowest, self.highest = min(self.lowest, state.level), max(self.highest, state.level)


def _reserves(site: Site, strategy: Strategy) -> ReservesTable:
    """The site offers only what the replay's BSP would take."""
    reserves, market, offers_lots = site.reserves, site.simulation.mfrr, offers_frequency(site)
    if strategy is Strategy.COOPERATIVE:  # it keeps to a declared baseline, and sells nothing
        return ReservesTable(mfrr=MfrrTable(baseline="schedule", gate_minutes=0))
    if not strategy.sells:
        return reserves.model_copy(update={"mfrr": None})
    if not sells_frequency(site):
        return reserves.model_copy(update={"mfrr": rules_for(site, market) if market else site.mfrr})
    unpriced = {} if offers_lots else dict.fromkeys(("capacity_price", "up_price", "down_price"))
    products = {name: product.model_copy(update=unpriced) for name, product in reserves.products.items()}
    # Without mFRR there is no baseline to keep, and the batteries follow the load as they would at the site.
    mfrr = rules_for(site, market or Market(), offers_lots=offers_lots) if market or reserves.mfrr else None
    return reserves.model_copy(update={"mfrr": mfrr, "products": products})


def _arranged(site: Site, strategy: Strategy) -> Site:
    """The site as a strategy runs it. Every strategy keeps within the connection's limits."""
    update: dict[str, object] = {"control": site.control.model_copy(update={"period_s": PERIOD_S})}
    update["reserves"] = _reserves(site, strategy)
    has_batteries = strategy is not Strategy.NONE
    devices = {name: spec for name, spec in site.devices.items() if has_batteries or not isinstance(spec, BatterySpec)}
    connections = dict(site.connections)
    for name, node in site.network().nodes.items():  # what is billed is metered, listed or not
        if node.meter is None:
            devices[f"{name} meter"] = MeterSpec(kind="meter", member=name if name in site.members else None)
            if name in connections:
                connections[name] = connections[name].model_copy(update={"meter": f"{name} meter"})
    update |= {"devices": devices, "connections": connections}
    return site.model_copy(update=update)


def _all_knowing(site: Site) -> Dispatch:
    dispatch = Dispatch(site, all_knowing(site))
    for name, spec in site.devices.items():
        if isinstance(spec, ChargerSpec):
            dispatch.assets[name] = Charger(name, spec, timetable_of(site, name))
    return dispatch


def _counters(loop: ClosedLoop) -> dict[tuple[str, str], float]:
    world, assets = loop.world, loop.dispatch.assets
    row = {("grid", ""): world.meter.import_kwh - world.meter.export_kwh}
    row |= {("load", name): household.energy_kwh for name, household in world.households.items()}
    row["wear", ""] = sum(asset.wear_per_kwh * world.throughput_kwh(name) for name, asset in assets.items())
    for name, asset in assets.items():
        row["energy", name] = world.energy_kwh(name)
        if asset.level_name:
            row["level", name] = getattr(world.reading(name), asset.level_name, math.nan)
    return row


def _stored_kwh(loop: ClosedLoop) -> float:
    total_kwh = 0.0
    for name, state in loop.dispatch.tracker.states.items():
        match asset := loop.dispatch.assets[name]:
            case Battery():
                total_kwh += state.level * asset.spec.capacity_kwh * asset.spec.discharge_efficiency
            case Thermal():
                total_kwh += asset.sign * state.level * asset.kwh_per_c
            case Charger():
                total_kwh += state.level
    return total_kwh
