"""What a site can sell of each product, and which batteries stand behind it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from controller.assets.catalogue import traits_of
from controller.assets.operation import FrequencyReserve
from controller.domain.arrays import Array
from controller.domain.commitments import Commitment, Direction
from controller.domain.products import CapacityProduct
from controller.site.battery import BatterySpec
from controller.site.devices import MeterSpec
from controller.site.model import Site
from controller.site.network import HouseRules
from controller.site.products import ProductTable

PERIOD_S = 0.1
"""Of the meter's polls, and of the loop that follows them."""


@dataclass(frozen=True, eq=False)
class FrequencyProduct(CapacityProduct):
    """A product that the site's batteries give by themselves, with the batteries and the meter that serve it."""

    rules: ProductTable
    weights: Mapping[str, float]
    """The batteries that are fast enough, by their power."""
    meter: str | None

    def shares(self, able: Collection[str]) -> dict[str, float]:
        """Each battery's share of the response, among those that are `able` to give it."""
        total = sum(weight for name, weight in self.weights.items() if name in able)
        return {name: weight / total for name, weight in self.weights.items() if name in able}

    @property
    def reserve(self) -> FrequencyReserve:
        """What the batteries must keep free for each kW of it."""
        rules, hours = self.rules, self.rules.endurance_minutes / 60
        is_up, is_down = Direction.UP in self.directions, Direction.DOWN in self.directions
        return FrequencyReserve(
            up_kw=rules.reserved if is_up else rules.reserved_opposite,
            down_kw=rules.reserved if is_down else rules.reserved_opposite,
            up_kwh=hours if is_up else 0.0,
            down_kwh=hours if is_down else 0.0,
        )


def products_of(site: Site) -> dict[str, FrequencyProduct]:
    """Every frequency product of the site file, by name, including those that the site cannot give."""
    products, house_rules = {}, site.network().house_rules
    for family, rules in site.reserves.products.items():
        meter, refresh_s, refusal = (None, 0.0, None) if rules.stream else _meter(site, rules)
        weights, slow, forbidden = {}, [], []
        for device, spec in site.specs(BatterySpec).items():
            if refusal or not spec.rated_kw:
                continue
            takes_s = _reaction_s(site, device) + max(refresh_s, PERIOD_S)
            if device in house_rules and not _is_permitted(house_rules[device], rules):
                forbidden.append(device)
            elif takes_s <= rules.response_s + 1e-9:
                weights[device] = min(spec.charge_kw, spec.discharge_kw) or spec.rated_kw
            else:
                slow.append(f"{device} takes {takes_s:g} s")
        if not weights and not refusal:
            why = f" within {rules.response_s:g} s ({', '.join(slow[:3])})" if slow else ""
            refusal = f"it needs a battery that responds{why}"
            if forbidden:
                refusal = f"its response would break the house rules of {forbidden[0]}"
        for name, directions in rules.products(family).items():
            products[name] = FrequencyProduct(name, family, directions, refusal, rules, weights, meter)
    return products


def _is_permitted(house: HouseRules, product: ProductTable) -> bool:
    """A response comes whatever the house draws, and most products move the battery in both directions."""
    directions = {direction for own in product.products("").values() for direction in own}
    if product.reserved_opposite or product.recovery:
        directions = set(Direction)
    may_charge, may_discharge = house.grid_charging, house.grid_export and not house.unfed_cars
    return all(may_discharge if direction is Direction.UP else may_charge for direction in directions)


def _reaction_s(site: Site, device: str) -> float:
    """Without a profile, as in a replay, the device is taken to be as good as its simulator."""
    traits = traits_of(site, device)
    return traits.reaction_s if traits else site.devices[device].reaction_s or 0.0


def _meter(site: Site, rules: ProductTable) -> tuple[str | None, float, str | None]:
    """The first meter that will do, and how often it has a new value; or why none will."""
    refusals = []
    for name in site.specs(MeterSpec):
        if (traits := traits_of(site, name)) is None:
            return name, 0.0, None
        refresh_s = max(traits.frequency_refresh_s or 0.0, traits.refresh_s)
        if not traits.reports_frequency:
            refusals.append(f"{name} reports no frequency")
        elif (step_hz := traits.frequency_step_hz or 0.0) > rules.step_hz:
            refusals.append(f"{name} is too coarse, with steps of {step_hz:g} Hz where {rules.step_hz:g} are needed")
        elif refresh_s > rules.response_s / 3:
            refusals.append(f"{name} is too slow, with a new frequency only every {refresh_s:g} s")
        else:
            return name, refresh_s, None
    # A site file for planning alone lists no meter, and the daemon does not start without one.
    return None, 0.0, f"no meter will do: {'; '.join(refusals[:3])}" if refusals else None


def awarded_kw(
    awards: Sequence[Commitment], products: Mapping[str, FrequencyProduct], edges_s: Array
) -> dict[str, Array]:
    """Of each product that has an award between the first edge and the last."""
    if not awards:
        return {}
    by_name = {name: product.awarded_kw(awards, edges_s) for name, product in products.items()}
    return {name: power_kw for name, power_kw in by_name.items() if power_kw.any()}


def reserves_of(
    capacity_kw: Mapping[str, float], products: Mapping[str, FrequencyProduct], able: Collection[str]
) -> dict[str, FrequencyReserve]:
    """What each battery must keep free for these capacities."""
    reserves: dict[str, FrequencyReserve] = {}
    for name, power_kw in capacity_kw.items():
        for device, share in products[name].shares(able).items():
            parts = zip(reserves.get(device, FrequencyReserve()), products[name].reserve, strict=True)
            reserves[device] = FrequencyReserve(*(before + share * power_kw * part for before, part in parts))
    return reserves


def reserves_over(
    capacity_kw: Mapping[str, Array], products: Mapping[str, FrequencyProduct], able: Collection[str]
) -> list[dict[str, FrequencyReserve]]:
    """The same for each step, or an empty list if no frequency product is held."""
    return [
        reserves_of(dict(zip(capacity_kw, row, strict=True)), products, able)
        for row in zip(*(kw.tolist() for kw in capacity_kw.values()), strict=True)
    ]
