"""Converts a file's values to the controller's units: kW, money per kWh or per kW and hour, °C, Hz, g/kWh."""

import re
from enum import Enum

from controller.domain.arrays import Array

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_GRAMS = {"g": 1.0, "kg": 1e3, "t": 1e6, "lb": 453.59237, "lbs": 453.59237}
_CARBON = r"(g|kg|t|lbs?)?_?(?:co[2₂]_?-?(?:eq?\.?)?)?(?:/|_?per_?)([kmg]?)wh"
SUBUNITS = {"c", "ct", "cent", "cents", "snt", "p", "pence", "öre", "øre", "ore"}
SYMBOLS = {"€": "eur", "euro": "eur", "£": "gbp", "$": "usd"}
CURRENCIES = {"eur", "gbp", "usd", "chf", "dkk", "sek", "nok", "pln", "czk", "huf", "ron", "bgn", "aud", "nzd", "cad"}


class Quantity(Enum):
    """What a series measures. Each value lists the accepted units, for error messages."""

    POWER = "W, kW, MW, Wh, kWh or MWh"
    PRICE = "a currency per kWh or MWh, such as EUR/MWh or c/kWh"
    CAPACITY_PRICE = "a currency per kW or MW and hour, such as EUR/MW"
    TEMPERATURE = "°C, °F or K"
    FREQUENCY = "Hz"
    CARBON_INTENSITY = "g/kWh, kg/kWh, kg/MWh, t/MWh or lb/MWh"


# Publishers write a price per MW and hour as EUR/MW, EUR/MW/h or EUR/MWh.
_PRICES = {
    Quantity.PRICE: r"([^/]*)/([kmg]?)wh",
    Quantity.CAPACITY_PRICE: r"([^/]*)/\(?([kmg]?)w(?:[/·*,.-]?h)?\)?",
}


def convert(values: Array, hours: Array | None, unit: str, quantity: Quantity, currency: str | None) -> Array:
    """Converts values from `unit`. Raises ValueError, which says how to correct the unit.

    `hours` is the length of each value's interval. A `currency` of None accepts any.
    """
    name = unit.strip().lower().replace(" ", "")
    if quantity is Quantity.POWER and (match := re.fullmatch(r"([kmg]?)w(h?)", name)):
        if not match[2]:
            return values * _PREFIXES[match[1]]
        if hours is None:
            raise ValueError(f'"{unit}" is an energy, which needs a file\'s intervals; give a power in kW')
        return values * _PREFIXES[match[1]] / hours
    if quantity in _PRICES and (match := re.fullmatch(_PRICES[quantity], name)):
        money = SYMBOLS.get(match[1], match[1])
        if currency and len(money) == 3 and money not in SUBUNITS and money != currency.lower():
            raise ValueError(f'"{unit}" is not in {currency}; give the exchange rate as `scale`')
        return values / _PREFIXES[match[2]] / (100 if money in SUBUNITS else 1)
    if quantity is Quantity.TEMPERATURE:
        match name.removeprefix("°").removeprefix("deg"):
            case "c":
                return values
            case "f":
                return (values - 32) / 1.8
            case "k":
                return values - 273.15
    if quantity is Quantity.FREQUENCY and name == "hz":
        return values
    if quantity is Quantity.CARBON_INTENSITY and (match := re.fullmatch(_CARBON, name)):
        if match[1]:
            return values * _GRAMS[match[1]] / _PREFIXES[match[2]]
        # Of a column's name only "/kWh" may be left. No grid is so clean that its grams could be taken for kg.
        if match[2] == "k" and ((values > 2).any() or not (values > 0).any()):
            return values
        raise ValueError(f'"{unit}" does not say which mass is meant; set `unit` to {quantity.value}')
    kind = quantity.name.lower().replace("_", " ")
    raise ValueError(f'"{unit}" is not a unit of {kind}; set `unit` to {quantity.value}')
