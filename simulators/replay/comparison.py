"""Runs the strategies side by side, and puts a price on each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from controller.assets.base import Asset
from controller.assets.catalogue import assets_of
from controller.control.peak import PeakLog
from controller.control.tiers import Tiers
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.reserves.performance import HALF_HOUR_S, mean_spm, worst_spm
from controller.planning.billing import energy_cost
from controller.reports.delivery.documents import ProductTotal
from controller.series.model import Steps
from controller.series.outlook import Outlook
from controller.series.units import Quantity
from controller.site.charger import ChargerSpec
from controller.site.model import Site
from controller.wire.outbound import Document, Number
from simulators.replay.frequency import FrequencyBsp, sells_frequency
from simulators.replay.imbalance import Imbalance, imbalance_of
from simulators.replay.knowledge import actual_sources, perfect_forecasts, recorded_source
from simulators.replay.outcome import DEFAULT_STRATEGIES, Run, Strategy, buying_prices, mean_buying_price
from simulators.replay.period import SLOT_H, edges_of_days, local_times
from simulators.replay.processes import run_here, run_on_cluster
from simulators.replay.recording import MAX_MISSING, MarketRecording

TITLES = {
    Strategy.NONE: "No control",
    Strategy.RULES: "Self-consumption rules",
    Strategy.GRIDKEEL: "Gridkeel",
    Strategy.RESERVES: "Gridkeel with reserves",
    Strategy.FORESIGHT: "Perfect foresight",
    Strategy.EXPECTED: "Gridkeel with expected offers",
    Strategy.COOPERATIVE: "Cooperative scheduling",
    Strategy.HINDSIGHT: "Hindsight with reserves",
}
_LONGEST_FIRST = (
    Strategy.COOPERATIVE,
    Strategy.RESERVES,
    Strategy.EXPECTED,
    Strategy.GRIDKEEL,
    Strategy.FORESIGHT,
    Strategy.HINDSIGHT,
    Strategy.RULES,
    Strategy.NONE,
)
"""The order in which strategies are started, so that a slow one is not left to run alone at the end."""
_MIN_SAVING = 0.005
"""No share is given of a saving that rounds to nothing."""


class Result(Document):
    """What one strategy cost, earned and delivered over the period.

    Money is in the site's currency. `net_cost` is every cost here, less income and what is left in store.
    """

    title: str
    energy_cost: Number
    peak_cost: Number
    wear_cost: Number
    capacity_income: Number
    energy_income: Number
    penalties: Number
    """These three are mFRR's."""
    frequency_income: Number
    stored_value: Number
    missed_departure_cost: Number
    net_cost: Number
    saving: Number | None = None
    share_of_foresight: Number | None = None
    """These two are against no control."""
    saving_over_rules: Number | None = None
    share_of_bound: Number | None = None
    """Of the saving over the rules that hindsight makes, or that foresight makes for a strategy without reserves."""
    import_kwh: Number
    export_kwh: Number
    peak_kw: Number
    discomfort_c_h: Number
    missed_departure_kwh: Number
    charged_kwh: Number
    offered_up_kw: Number
    offered_down_kw: Number
    """Means over the period, of the capacity that was awarded."""
    bid_up_kw: Number
    bid_down_kw: Number
    """And of the energy bids."""
    called_kwh: Number
    delivered_kwh: Number
    orders: int
    orders_passed: int
    quarters_called: int
    quarters_passed: int
    quarters_withdrawn: int
    worst_spm: Number | None
    mean_spm: Number | None
    lots: dict[str, ProductTotal]
    lowest_soc: Number | None
    highest_soc: Number | None
    failed_plans: int
    largest_imbalance_kwh: float
    imbalance: Imbalance | None = None
    seconds: Number


@dataclass(frozen=True)
class Comparison:
    """The runs of several strategies over the same days, and what each of them cost."""

    site: Site
    first_day: date
    last_day: date
    prices: Outlook
    runs: Mapping[Strategy, Run]
    notes: Sequence[str]

    @cached_property
    def assets(self) -> dict[str, Asset]:
        return assets_of(self.site)

    def net_kw(self, run: Run) -> dict[str, Array]:
        """Each node's load and devices together."""
        return {
            name: sum((run.device_kwh[d] for d in node.devices if d in run.device_kwh), run.load_kwh[name]) / SLOT_H
            for name, node in self.site.network().nodes.items()
        }

    def energy_cost(self, run: Run) -> Array:
        """The sum of the bills. Import and export are netted within each quarter-hour."""
        cost = energy_cost(self.site.network(), self.prices, self.net_kw(run))
        tiers = Tiers(self.site)
        tiers.start_from_initial(float(run.edges_s[0]))
        for charge in tiers.charges(self.prices):
            cost += charge.cost(run.grid_kwh)
        return cost

    def peak_cost(self, run: Run) -> float:
        """For each month that the period touches, as if its highest import lay inside the period."""
        if (tariff := self.site.prices.peak) is None:
            return 0.0
        network, net_kw = self.site.network(), self.net_kw(run)
        flows_kw = [np.add.reduce([net_kw[node.name] for node in network.behind(point)]) for point in network.points]
        charge = PeakLog(tariff, self.site.site.timezone, {}).charge(run.edges_s)
        import_kwh = np.maximum(flows_kw, 0).sum(axis=0) * SLOT_H
        return tariff.per_kw * float((charge.peaks_kw(import_kwh) - charge.paid_kw).sum())

    def running_cost(self, run: Run) -> Array:
        """For each quarter-hour: energy, wear and penalties, less the income from reserves."""
        cost = self.energy_cost(run) + run.wear + run.penalties - run.capacity_income - run.energy_income
        return cost - self.frequency_income(run)

    @staticmethod
    def frequency_income(run: Run) -> Array:
        """Each half-hour's, shared between its quarter-hours."""
        income = np.zeros(len(run.edges_s) - 1)
        for half in run.half_hours:
            first, end = run.edges_s.searchsorted((half.start_s, half.start_s + HALF_HOUR_S))
            income[first:end] += half.income / len(income[first:end])
        return income

    @cached_property
    def imbalances(self) -> dict[Strategy, Imbalance]:
        """Of the strategies that plan."""
        found = {}
        for key, run in self.runs.items():
            if run.planned_kw:
                net_kw = self.net_kw(run)
                site_kw = np.add.reduce(list(run.planned_kw.values())), run.grid_kwh / SLOT_H
                members_kw = {name: (run.planned_kw[name], net_kw[name]) for name in self.site.members}
                found[key] = imbalance_of(run.edges_s, self.site.site.timezone, site_kw, members_kw)
        return {key: imbalance for key, imbalance in found.items() if imbalance}

    def _stored_value(self, run: Run) -> float:
        return run.stored_kwh * mean_buying_price(self.site, self.prices)

    def _missed_cost(self, run: Run) -> float:
        """Unless the site gives a price: the most that the energy could have cost at home, so missing it never pays."""
        if (price := self.site.simulation.missed_charge_price) is None:
            chargers = self.site.specs(ChargerSpec).values()
            efficiency = min((spec.charge_efficiency for spec in chargers), default=1.0)
            price = max(float(buying_prices(self.site, self.prices).max()), 0.0) / efficiency
        return run.missed_kwh * price

    def results(self) -> dict[Strategy, Result]:
        """A saving is None unless the strategy that it is counted from was run."""
        net = {
            key: self.running_cost(run).sum() + self.peak_cost(run) + self._missed_cost(run) - self._stored_value(run)
            for key, run in self.runs.items()
        }
        savings = {key: net[Strategy.NONE] - cost for key, cost in net.items() if Strategy.NONE in net}
        best = savings.get(Strategy.FORESIGHT, 0.0)
        gains = {key: net[Strategy.RULES] - cost for key, cost in net.items() if Strategy.RULES in net}
        bounds = {
            key: gains.get(Strategy.HINDSIGHT if key.sells else Strategy.FORESIGHT, 0.0)
            for key in gains
            if not self.runs[key].half_hours  # hindsight sells no frequency products, so it is no bound for them
        }
        return {
            key: Result(
                title=TITLES[key],
                energy_cost=self.energy_cost(run).sum(),
                peak_cost=self.peak_cost(run),
                wear_cost=run.wear.sum(),
                capacity_income=run.capacity_income.sum(),
                energy_income=run.energy_income.sum(),
                penalties=run.penalties.sum(),
                frequency_income=sum(half.income for half in run.half_hours),
                worst_spm=worst_spm(run.half_hours),
                mean_spm=mean_spm(run.half_hours),
                lots=ProductTotal.by_product(run.half_hours),
                lowest_soc=run.soc_range[0] if run.soc_range else None,
                highest_soc=run.soc_range[1] if run.soc_range else None,
                offered_up_kw=run.awarded_kw[Direction.UP].mean(),
                offered_down_kw=run.awarded_kw[Direction.DOWN].mean(),
                bid_up_kw=run.mfrr[Direction.UP].bid_kw.mean(),
                bid_down_kw=run.mfrr[Direction.DOWN].bid_kw.mean(),
                quarters_called=sum(np.count_nonzero(own.called_kw) for own in run.mfrr.values()),
                quarters_passed=sum(np.count_nonzero(own.passed) for own in run.mfrr.values()),
                quarters_withdrawn=np.count_nonzero(np.any([own.is_withdrawn for own in run.mfrr.values()], 0)),
                missed_departure_cost=self._missed_cost(run),
                saving_over_rules=gains.get(key),
                share_of_bound=gains[key] / bounds[key] if bounds.get(key, 0.0) > _MIN_SAVING else None,
                charged_kwh=run.charged_kwh,
                stored_value=self._stored_value(run),
                net_cost=net[key],
                saving=savings.get(key),
                share_of_foresight=savings[key] / best if best > _MIN_SAVING else None,
                import_kwh=run.grid_kwh.clip(0).sum(),
                export_kwh=(-run.grid_kwh).clip(0).sum(),
                peak_kw=run.grid_kwh.max() / SLOT_H,
                discomfort_c_h=self._discomfort_c_h(run),
                missed_departure_kwh=run.missed_kwh,
                called_kwh=run.called_kwh,
                delivered_kwh=run.delivered_kwh,
                orders=len(run.deliveries),
                orders_passed=sum(delivery.passed for delivery in run.deliveries),
                failed_plans=run.failed_plans,
                largest_imbalance_kwh=np.abs(run.grid_kwh - sum(self.net_kw(run).values()) * SLOT_H).max(),
                imbalance=self.imbalances.get(key),
                seconds=run.seconds,
            )
            for key, run in self.runs.items()
        }

    def _discomfort_c_h(self, run: Run) -> float:
        outside_c = (
            np.maximum(asset.heat_store.outside_c(run.edges_s, run.levels[name]), 0.0).sum()
            for name, asset in self.assets.items()
            if asset.heat_store and name in run.levels
        )
        return float(sum(outside_c)) * SLOT_H


def compare(
    site: Site,
    first_day: date,
    last_day: date,
    strategies: Sequence[Strategy] = DEFAULT_STRATEGIES,
    on_progress: Callable[[Strategy, float], None] = lambda strategy, share: None,
    scheduler: str | None = None,
) -> Comparison:
    """Replays the days under each strategy. Both days are included, and are local to the site. Raises InputError."""
    edges_s = edges_of_days(first_day, last_day, site.site.timezone)
    sells = any(strategy.sells for strategy in strategies)
    follows_frequency = sells and sells_frequency(site)
    if follows_frequency:
        FrequencyBsp(site)  # bad awards are refused before any strategy has run
    prices, notes = _prices_and_gaps(site, edges_s, follows_frequency)
    if follows_frequency and site.simulation.frequency_hz is None:
        notes.append("No simulation.frequency_hz is recorded, so the frequency stays at 50 Hz and activates nothing.")
    if sells and not follows_frequency and site.simulation.mfrr is None:
        notes.append("No market is recorded under [simulation.mfrr], so Gridkeel with reserves is never called.")
    if sells and site.simulation.mfrr is not None:
        notes += MarketRecording(site, site.simulation.mfrr).notes(edges_s)
    price = site.simulation.missed_charge_price
    if price is not None and price < buying_prices(site, prices).max():
        notes.append(
            "simulation.missed_charge_price is below the highest buying price, so leaving a car short may pay."
        )
    order = [key for key in _LONGEST_FIRST if key in strategies]
    if scheduler is None:
        ended = run_here(site, order, edges_s, on_progress)
    else:
        ended = run_on_cluster(site, order, edges_s, on_progress, scheduler)
    runs = {key: ended[key] for key in Strategy if key in ended}
    notes += dict.fromkeys(note for run in runs.values() for note in run.notes)
    return Comparison(site, first_day, last_day, prices, runs, notes)


def _prices_and_gaps(site: Site, edges_s: Array, follows_frequency: bool) -> tuple[Outlook, list[str]]:
    """The prices that are billed, and a note on each recording that has gaps."""
    outlook = perfect_forecasts(site).outlook(edges_s)
    actuals = actual_sources(site)
    if follows_frequency and (spec := site.simulation.frequency_hz):
        actuals["simulation.frequency_hz"] = recorded_source(site, "simulation.frequency_hz", spec, Quantity.FREQUENCY)
    notes = []
    for name, source in actuals.items():
        record = source.pattern() or source.record()
        missing = np.isnan(record.mean(edges_s))
        if missing.mean() > MAX_MISSING:
            assert isinstance(record, Steps)
            first, last = (at.date() for at in local_times(record.edges_s[[0, -1]], site.site.timezone))
            problem = f"has no values for {100 * missing.mean():.0f} % of these days; it runs from {first} to {last}"
            raise site.error(source.key, f"{problem}, so change --from and --to, or set its shift_days")
        stand_in = outlook.stand_ins.get(name) if source.quantity is Quantity.PRICE else "the last known value"
        if missing.any():
            notes.append(f"{source.key} has no values for {missing.sum() * SLOT_H:g} h; using {stand_in}.")
    return outlook, notes
