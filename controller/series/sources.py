"""Turns the series that a site file names into Series, in the controller's units."""

import numpy as np

from controller.clock import DAY_S, HOUR_S
from controller.series.model import Array, Constant, Repeating, Series, Steps
from controller.series.reader import read_series
from controller.series.units import Quantity, convert
from controller.site.fields import SeriesSpec
from controller.site.model import Site
from drivers.errors import InputError


def open_series(site: Site, key: str, spec: SeriesSpec, quantity: Quantity) -> Series:
    """`key` is where `spec` stands in the site file, for error messages."""
    zone = spec.timezone or site.site.timezone

    def converted(values: Array, edges_s: Array | None) -> Array:
        if spec.unit is not None:
            hours = None if edges_s is None else np.diff(edges_s) / HOUR_S
            currency = None if "scale" in spec.model_fields_set else site.site.currency
            values = convert(values, hours, spec.unit, quantity, currency)
        return values * spec.scale + spec.add

    try:
        if spec.file is not None:
            steps = read_series(spec.file, spec.column, zone)
            return Steps(steps.edges_s, converted(steps.values, steps.edges_s))
        if spec.daily is not None:
            edges_s = np.linspace(0, DAY_S, len(spec.daily) + 1)
            return Repeating(Steps(edges_s, converted(np.array(spec.daily), edges_s)), zone)
        return Constant(float(converted(np.array([spec.value]), None)[0]))
    except InputError as error:
        raise site.error(key, str(error)) from None
    except ValueError as error:
        raise site.error(f"{key}.unit", str(error)) from None
