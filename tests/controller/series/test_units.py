import numpy as np
import pytest

from controller.series.units import Quantity, convert


@pytest.mark.parametrize(
    ("unit", "quantity", "wanted"),
    [
        ("W", Quantity.POWER, 0.05),
        ("kWh", Quantity.POWER, 200),
        ("EUR/MWh", Quantity.PRICE, 0.05),
        ("snt/kWh", Quantity.PRICE, 0.5),
        ("/kWh", Quantity.PRICE, 50),
        ("EUR/MW", Quantity.CAPACITY_PRICE, 0.05),
        ("€/MW/h", Quantity.CAPACITY_PRICE, 0.05),
        ("EUR/MWh", Quantity.CAPACITY_PRICE, 0.05),
        ("°F", Quantity.TEMPERATURE, 10),
        ("Hz", Quantity.FREQUENCY, 50),
    ],
)
def test_fifty_in_a_quarter_hour_is_converted(unit, quantity, wanted):
    assert convert(np.array([50.0]), np.array([0.25]), unit, quantity, "EUR") == pytest.approx([wanted])


@pytest.mark.parametrize(("unit", "quantity"), [("EUR/MW", Quantity.PRICE), ("DKK/MW", Quantity.CAPACITY_PRICE)])
def test_a_price_of_another_kind_or_currency_is_refused(unit, quantity):
    with pytest.raises(ValueError, match=unit):
        convert(np.array([50.0]), None, unit, quantity, "EUR")
