"""Every series of a site, with what the controller is told of it and what the simulators do."""

from dataclasses import dataclass

from controller.series.learner import Kind
from controller.series.sources import Source
from controller.series.units import Quantity
from controller.site.model import Site
from controller.site.series import SeriesSpec
from controller.site.simulation import SimulatedDevice, SimulatedMember

CARBON = "carbon"
"""In g of CO2 per kWh. An outlook has it only if the site file does."""
REFERENCE_PRICE = "mfrr.reference_price"
"""What energy bids are priced from. An outlook has it only if the site file does."""


@dataclass(frozen=True, slots=True)
class Entry:
    key: str
    told: SeriesSpec | None
    real_key: str
    real: SeriesSpec | None
    quantity: Quantity
    learned_as: Kind | None = None
    peak_kw: float | None = None

    def truth(self, site: Site) -> Source:
        """What really happens in a simulation."""
        key, spec = (self.real_key, self.real) if self.real else (self.key, self.told)
        return Source(site, key, spec or SeriesSpec(value=0.0), self.quantity)


def series_of(site: Site) -> dict[str, Entry]:
    """By the names that outlooks and MQTT topics use."""
    real, price, power = site.simulation, Quantity.PRICE, Quantity.POWER
    entries = {
        "buy": Entry("prices.buy", site.prices.buy, "simulation.buy", real.buy, price),
        "sell": Entry("prices.sell", site.prices.sell, "simulation.sell", real.sell, price),
        "load": Entry("forecast.load_kw", site.forecast.load_kw, "simulation.load_kw", real.load_kw, power, "load"),
    }

    def add(name: str, key: str, told: SeriesSpec | None, actual: SeriesSpec | None, kind: Kind | None = None) -> None:
        peak_kw = getattr(site.devices.get(name), "peak_kw", None)
        entries[name] = Entry(key, told, f"simulation.{key}", actual, power if kind else price, kind, peak_kw)

    for name, spec in site.devices.items():
        device = real.devices.get(name, SimulatedDevice())
        if own := spec.own_series:
            add(name, f"devices.{name}.{own.key}", getattr(spec, own.key), getattr(device, own.key), own.learned_as)
        if spec.needs_outdoor_temperature:
            if site.forecast.outdoor_c is None and real.outdoor_c is None:
                raise site.error("forecast.outdoor_c", f"is missing, and devices.{name} needs it; add outdoor_c = 8.0")
            told, actual = site.forecast.outdoor_c, real.outdoor_c
            entries["outdoor"] = Entry("forecast.outdoor_c", told, "simulation.outdoor_c", actual, Quantity.TEMPERATURE)
    if (carbon := site.forecast.carbon_g_per_kwh) is not None:
        key, actual = "carbon_g_per_kwh", real.carbon_g_per_kwh
        entries[CARBON] = Entry(f"forecast.{key}", carbon, f"simulation.{key}", actual, Quantity.CARBON_INTENSITY)
    for name, connection in site.connections.items():
        add(f"{name}.load", f"connections.{name}.load_kw", connection.load_kw, None, "load")
    for name, member in site.members.items():
        actual_member = real.members.get(name, SimulatedMember())
        add(f"{name}.load", f"members.{name}.load_kw", member.load_kw, actual_member.load_kw, "load")
        for key in ("buy", "sell"):
            if getattr(member, key) is not None:
                add(f"{name}.{key}", f"members.{name}.{key}", getattr(member, key), getattr(actual_member, key))
    for key in ("buy", "sell", "grid_fee") if site.community else ():
        add(f"community.{key}", f"community.{key}", getattr(site.community, key), None)
    return entries


def reserve_price_name(direction: str, key: str) -> str:
    return f"mfrr.{direction}.{key}"


def product_price_name(product: str) -> str:
    return f"{product}.capacity_price"


def reserve_prices_of(site: Site) -> dict[str, Entry]:
    """These are only ever expectations: what is really paid comes with each award and order."""
    quantities = {"capacity_price": Quantity.CAPACITY_PRICE, "energy_price": Quantity.PRICE}
    products = {
        product_price_name(product): Entry(f"reserves.products.{name}", price, "", None, Quantity.CAPACITY_PRICE)
        for name, table in site.reserves.products.items()
        for product, directions in table.products(name).items()
        if (price := table.price(directions)) is not None
    }
    expected = {
        reserve_price_name(direction, key): Entry(f"reserves.mfrr.{direction}.{key}", spec, "", None, quantity)
        for direction, side in (("up", site.mfrr.up), ("down", site.mfrr.down))
        for key, quantity in quantities.items()
        if (spec := getattr(side, key)) is not None
    }
    return products | expected | _reference_price_of(site)


def _reference_price_of(site: Site) -> dict[str, Entry]:
    for key, table in (("reserves.mfrr", site.mfrr), ("reserves.mfrr.cim", site.mfrr.cim)):
        if table is not None and table.reference_price is not None:
            return {REFERENCE_PRICE: Entry(f"{key}.reference_price", table.reference_price, "", None, Quantity.PRICE)}
    return {}
