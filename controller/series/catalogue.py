"""Lists every series of a site, with its source for the controller and its source in a simulation."""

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
    """One series of a site: where the site file gives it, what it measures, and how it can be learned."""

    key: str
    told: SeriesSpec | None
    """What the controller is given, under `key` in the site file."""
    actual_key: str
    real: SeriesSpec | None
    """What a simulation plays in its place, under `actual_key`."""
    quantity: Quantity
    learned_as: Kind | None = None
    peak_kw: float | None = None

    def truth(self, site: Site) -> Source:
        """What really happens in a simulation."""
        key, spec = (self.actual_key, self.real) if self.real else (self.key, self.told)
        return Source(site, key, spec or SeriesSpec(value=0.0), self.quantity)


def series_of(site: Site) -> dict[str, Entry]:
    """The prices, loads, weather and devices' series, by the names that outlooks and MQTT topics use."""
    real = site.simulation

    def of_table(table: str, key: str, quantity: Quantity, kind: Kind | None = None) -> Entry:
        told = getattr(getattr(site, table), key)
        return Entry(f"{table}.{key}", told, f"simulation.{key}", getattr(real, key), quantity, kind)

    def add(name: str, key: str, told: SeriesSpec | None, actual: SeriesSpec | None, kind: Kind | None = None) -> None:
        peak_kw = getattr(site.devices.get(name), "peak_kw", None)
        quantity = Quantity.POWER if kind else Quantity.PRICE
        entries[name] = Entry(key, told, f"simulation.{key}", actual, quantity, kind, peak_kw)

    entries = {key: of_table("prices", key, Quantity.PRICE) for key in ("buy", "sell")}
    entries["load"] = of_table("forecast", "load_kw", Quantity.POWER, "load")
    for name, spec in site.devices.items():
        device = real.devices.get(name, SimulatedDevice())
        if own := spec.own_series:
            add(name, f"devices.{name}.{own.key}", getattr(spec, own.key), getattr(device, own.key), own.learned_as)
        if spec.needs_outdoor_temperature:
            if site.forecast.outdoor_c is None and real.outdoor_c is None:
                raise site.error("forecast.outdoor_c", f"is missing, and devices.{name} needs it; add outdoor_c = 8.0")
            entries["outdoor"] = of_table("forecast", "outdoor_c", Quantity.TEMPERATURE)
    if site.forecast.carbon_g_per_kwh is not None:
        entries[CARBON] = of_table("forecast", "carbon_g_per_kwh", Quantity.CARBON_INTENSITY)
    for name, connection in site.connections.items():
        add(f"{name}.load", f"connections.{name}.load_kw", connection.load_kw, None, "load")
    for name, member in site.members.items():
        actual_member = real.members.get(name, SimulatedMember())
        add(f"{name}.load", f"members.{name}.load_kw", member.load_kw, actual_member.load_kw, "load")
        for key in ("buy", "sell"):
            if getattr(member, key) is not None:
                add(f"{name}.{key}", f"members.{name}.{key}", getattr(member, key), getattr(actual_member, key))
    if site.community:
        for key in ("buy", "sell", "grid_fee"):
            add(f"community.{key}", f"community.{key}", getattr(site.community, key), None)
    return entries


def reserve_price_name(direction: str, key: str) -> str:
    return f"mfrr.{direction}.{key}"


def product_price_name(product: str) -> str:
    return f"{product}.capacity_price"


def reserve_prices_of(site: Site) -> dict[str, Entry]:
    """The expected prices of reserves, by name. What is really paid comes with each award and order."""
    entries = {}

    def add(name: str, key: str, spec: SeriesSpec | None, quantity: Quantity) -> None:
        if spec is not None:
            entries[name] = Entry(f"reserves.{key}", spec, "", None, quantity)

    for name, table in site.reserves.products.items():
        for product, directions in table.products(name).items():
            add(product_price_name(product), f"products.{name}", table.price(directions), Quantity.CAPACITY_PRICE)
    for direction, side in (("up", site.mfrr.up), ("down", site.mfrr.down)):
        for key, quantity in (("capacity_price", Quantity.CAPACITY_PRICE), ("energy_price", Quantity.PRICE)):
            add(reserve_price_name(direction, key), f"mfrr.{direction}.{key}", getattr(side, key), quantity)
    add(REFERENCE_PRICE, "mfrr.reference_price", site.mfrr.reference_price, Quantity.PRICE)
    if site.mfrr.cim and REFERENCE_PRICE not in entries:
        add(REFERENCE_PRICE, "mfrr.cim.reference_price", site.mfrr.cim.reference_price, Quantity.PRICE)
    return entries
