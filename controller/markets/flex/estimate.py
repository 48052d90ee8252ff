"""Flexibility per device and hour: flexible minus normal operation (Khajeh, Firoozi and Laaksonen, 2022)."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from controller.assets.catalogue import assets_of
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.markets.flex.device_day import DeviceDay, Hour, LocalDay
from controller.series.feed import Feed
from controller.series.forecasts import Forecasts
from controller.series.outlook import Outlook
from controller.site.model import Site
from controller.site.network import Network
from controller.site.reserves import ReservesTable
from controller.site.series import SeriesSpec
from drivers.common.errors import InputError

_LEARNED_LEVELS = 0.05, 0.95  # the quantiles of the lowest and the highest scenario
_NAMES_SHOWN = 3


@dataclass(frozen=True, slots=True)
class Scenarios:
    """Days of hot-water use, over which the robust form takes its worst case."""

    count: int = 5
    spread: float = 0.5
    """How far from its forecast an hour's draw may be, as a share of it. A learned draw has its own quantiles."""
    seed: int = 0

    def draws_kw(self, feed: Feed, expected_kw: Array, day: LocalDay) -> Array:
        """A row for each scenario. Every hour meets each rank once, so even a few hold both of its extremes."""
        ranks = np.linspace(0.0, 1.0, self.count)
        order = np.random.default_rng(self.seed).random((self.count, len(day.hours))).argsort(axis=0)
        by_rank_kw: Array = expected_kw * (1 + self.spread * (2 * ranks[:, None] - 1))
        if feed.is_learned and feed.learner:
            levels = np.interp(ranks, (0, 1), _LEARNED_LEVELS).tolist()
            learned_kw = feed.learner.quantiles(float(day.edges_s[0]), day.edges_s, levels)
            by_rank_kw = np.where(np.isnan(feed.record.mean(day.edges_s)), learned_kw, by_rank_kw)
        return np.take_along_axis(by_rank_kw, np.array([day.by_slot(row) for row in order]), axis=0)


@dataclass(frozen=True, eq=False)
class Flex:
    """The normal power and the flexibility of one device or several. Each power is the mean of an hour."""

    rated_kw: float
    normal_kw: Array
    kw: Mapping[Direction, Array]
    robust_kw: Mapping[Direction, Array]

    def percent(self, power_kw: Array) -> Array:
        return 100 * power_kw / self.rated_kw if self.rated_kw else np.zeros_like(power_kw)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The flexibility of each of a site's devices through one day."""

    site: Site
    day: LocalDay
    called: range
    """The indices of the hours that are called one after another."""
    scenarios: Scenarios
    devices: Mapping[str, Flex]
    connection_kw: Mapping[Direction, Array]
    """What inverters, house rules and the import and export limits let through of the devices' sum."""
    warnings: Sequence[str]

    def summed(self, names: Iterable[str]) -> Flex:
        parts = [self.devices[name] for name in names]
        nothing = np.zeros(len(self.day.hours))
        return Flex(
            sum(part.rated_kw for part in parts),
            sum((part.normal_kw for part in parts), nothing),
            {direction: sum((part.kw[direction] for part in parts), nothing) for direction in Direction},
            {direction: sum((part.robust_kw[direction] for part in parts), nothing) for direction in Direction},
        )

    @property
    def kinds(self) -> dict[str, list[str]]:
        """The devices of each kind."""
        kinds: dict[str, list[str]] = {}
        for name in self.devices:
            kinds.setdefault(self.site.devices[name].kind, []).append(name)
        return kinds


def unpriced(site: Site) -> Site:
    """The site without the prices that play no part here, so that they may be missing or out of reach."""
    needs_sell = site.site.zero_export_below is not None
    unsold = {} if needs_sell else {"sell": None}
    prices = site.prices.model_copy(update={"buy": SeriesSpec(value=0.0), **unsold})
    members = {name: member.model_copy(update={"buy": None, **unsold}) for name, member in site.members.items()}
    return site.model_copy(
        update={"prices": prices, "members": members, "community": None, "reserves": ReservesTable()}
    )


def estimate(
    forecasts: Forecasts,
    on: date,
    called_hours: range,
    scenarios: Scenarios,
    track: Callable[[list[str]], Iterable[str]] = iter,
) -> Estimate:
    """From the `initial` states at local midnight. `called_hours` are on the clock. `track` may show progress."""
    site, assets = forecasts.site, assets_of(forecasts.site)
    day = LocalDay(on, site.site.timezone)
    if not day.hours:
        raise InputError(f"--day: {day.zone} skipped {on}; choose another day")
    indices = [index for index, (start, _) in enumerate(day.spans) if start.hour in called_hours]
    if called_hours and not indices:
        raise InputError(f"--called: the clocks skip that hour on {on} in {day.zone}; choose others")
    called = range(indices[0], indices[-1] + 1) if indices else range(0)
    outlook = forecasts.outlook(day.edges_s)
    devices, powers_kw = {}, {}
    for name in track(list(assets)):
        asset = assets[name]
        disturbance = outlook[asset.disturbance_series]
        powers_kw[name] = _powers_kw(DeviceDay(asset, day, disturbance), called)
        cases = [powers_kw[name]]
        if (own := site.devices[name].own_series) and own.learned_as == "draw":
            draws_kw = scenarios.draws_kw(forecasts.feeds[name], disturbance, day)
            cases += [_powers_kw(DeviceDay(asset, day, kw), called) for kw in draws_kw if (kw != disturbance).any()]
        moved_kw = {
            direction: [direction.sign * day.hourly(case[direction] - case[None]) for case in cases]
            for direction in Direction
        }
        devices[name] = Flex(
            site.devices[name].rated_kw or 0.0,
            day.hourly(cases[0][None]),
            {direction: kw[0] for direction, kw in moved_kw.items()},
            {direction: np.min(kw, axis=0) for direction, kw in moved_kw.items()},
        )
    feeds = forecasts.feeds
    warnings = outlook.warnings()
    if unknown := [name for name in devices if name in feeds and feeds[name].is_learned and not outlook[name].any()]:
        names = ", ".join(unknown[:_NAMES_SHOWN])
        if len(unknown) > _NAMES_SHOWN:
            names += f" and {len(unknown) - _NAMES_SHOWN} more"
        warnings.append(f"{names}: no output or draw has been learned, so it counts as 0; add output_kw or draw_kw")
    grid_kw = {
        direction: _grid_kw(site.network(), outlook, {name: kw[direction] for name, kw in powers_kw.items()})
        for direction in (None, *Direction)
    }
    connection_kw = {side: side.sign * day.hourly(grid_kw[side] - grid_kw[None]) for side in Direction}
    return Estimate(site, day, called, scenarios, devices, connection_kw, warnings)


def _powers_kw(device: DeviceDay, called: range) -> dict[Direction | None, Array]:
    """By quarter-hour: in normal operation, and with each hour called in each direction."""
    normal = device.follow([None] * len(device.day.hours))
    starts = [device.initial, *(hour.state for hour in normal)]
    runs: dict[Direction | None, list[Hour]] = {None: normal}
    for direction in Direction:
        hours = runs[direction] = []
        for index, usual in enumerate(normal):
            goes_on = index in called[1:]
            hour = device.hour(hours[-1].state if goes_on else starts[index], index, direction)
            # Putting off a switch can lead to a longer run. Then normal operation is better, and it is always possible.
            is_worse = not goes_on and direction.sign * (sum(hour.power_kw) - sum(usual.power_kw)) < -1e-9
            hours.append(usual if is_worse else hour)
    return {direction: np.array([kw for hour in hours for kw in hour.power_kw]) for direction, hours in runs.items()}


def _within_inverters_and_rules(network: Network, outlook: Outlook, wanted_kw: Mapping[str, Array]) -> dict[str, Array]:
    """Batteries are cut to their house rules. What an inverter cannot pass is taken off its first device."""
    power_kw = dict(wanted_kw)
    for name, rules in network.house_rules.items():
        behind = network.behind(network.node_of[name])
        others = (power_kw[device] for node in behind for device in node.devices if device != name)
        rest_kw = sum(others, np.add.reduce([outlook[node.load] for node in behind]))
        cars_kw = sum((power_kw[car] for car in rules.unfed_cars), outlook[None])
        low_kw = np.where((cars_kw > 0) | (not rules.grid_export), np.minimum(cars_kw - rest_kw, 0.0), -np.inf)
        power_kw[name] = power_kw[name].clip(low_kw, np.inf if rules.grid_charging else np.maximum(-rest_kw, 0.0))
    for inverter in network.inverters:
        ac_kw = np.add.reduce([power_kw[name] for name in inverter.devices])
        first = inverter.devices[0]
        power_kw[first] = power_kw[first] + ac_kw.clip(-inverter.ac_kw, inverter.ac_kw) - ac_kw
    return power_kw


def _grid_kw(network: Network, outlook: Outlook, power_kw: Mapping[str, Array]) -> Array:
    """What the grid meters would read, with each member and each connection cut to its limits."""
    power_kw = _within_inverters_and_rules(network, outlook, power_kw)
    flow_kw: dict[str, Array] = {}
    for name, node in network.nodes.items():
        parts_kw = [*(power_kw[d] for d in node.devices), *(flow_kw[child.name] for child in network.children[name])]
        flow_kw[name] = sum(parts_kw, outlook[node.load]).clip(-outlook[node.export_limit], outlook[node.import_limit])
    return sum((flow_kw[point.name] for point in network.points), np.zeros(len(outlook)))
