"""Khajeh, Firoozi and Laaksonen (2022): what each appliance gives when a home follows a day of hourly calls."""

from dataclasses import replace

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.engine.engine import Engine
from controller.markets.flex.device_day import DeviceDay, LocalDay
from controller.markets.flex.estimate import Scenarios, estimate, unpriced
from controller.reports import flex
from controller.series.forecasts import Forecasts
from controller.site.model import Site
from controller.site.thermal import WaterHeaterSpec
from simulators.studies import khajeh_case as case
from simulators.studies import khajeh_report as report
from simulators.studies.base import Inputs, Study, dates_between
from simulators.studies.khajeh_income import with_income
from simulators.studies.khajeh_report import COVERING, CalledDay, Response


def run(inputs: Inputs) -> Study:
    site = unpriced(inputs.site or case.home(inputs.seed))
    first, last = inputs.days(case.DAY)
    engine, warnings = inputs.engine(site, float(LocalDay(first, site.site.timezone).edges_s[0]))
    alone = estimate(engine.forecasts, first, range(0), Scenarios(seed=inputs.seed))  # each hour called by itself
    dates = dates_between(first, last)
    days = []
    for number, on in enumerate(dates, start=1):
        day = LocalDay(on, site.site.timezone)
        if day.hours:
            days.append(follow(engine, day, case.signal(inputs.seed, on, len(day.hours))))
        inputs.on_progress("Following the calls", number / len(dates))
    warnings += [*alone.warnings, *(warning for day in days for warning in day.warnings)]
    study = with_income(report.study(days, alone, full_battery_percent(), is_generated=inputs.site is None))
    document = {**study.document, "seed": inputs.seed, "alone": flex.document(alone)}
    return replace(study, document=document, notes=[*study.notes, *dict.fromkeys(warnings)])


def follow(engine: Engine, day: LocalDay, signal: list[Direction | None]) -> CalledDay:
    """Every device from its `initial` state, once in normal operation and once under the calls, summed by kind."""
    site = engine.site
    outlook = engine.forecasts.outlook(day.edges_s)
    groups: dict[str, list[Asset]] = {}
    for name, asset in engine.assets.items():
        spec = site.devices[name]
        groups.setdefault(spec.kind, []).append(asset)
        if isinstance(spec, WaterHeaterSpec) and spec.modulating and not _has_rules(spec):
            groups.setdefault(COVERING, []).append(case.CoveringHeater(name, spec, day.zone))

    def hourly_kw(device: DeviceDay, calls: list[Direction | None]) -> Array:
        return np.array([np.mean(hour.power_kw) for hour in device.follow(calls)])

    responses = {}
    for kind, assets in groups.items():
        devices = [DeviceDay(asset, day, outlook[asset.disturbance_series]) for asset in assets]
        responses[kind] = Response(
            sum(site.devices[asset.id].rated_kw or 0.0 for asset in assets),
            np.add.reduce([hourly_kw(device, [None] * len(signal)) for device in devices]),
            np.add.reduce([hourly_kw(device, signal) for device in devices]),
        )
    draws_kw = [outlook[asset.disturbance_series] for asset in groups.get("water_heater", [])]
    draw_kw = day.hourly(np.add.reduce(draws_kw)) if draws_kw else None
    outdoor_c = day.hourly(outlook["outdoor"]) if "outdoor" in outlook.series else None
    return CalledDay(day, signal, responses, draw_kw, outdoor_c, outlook.warnings())


def _has_rules(spec: WaterHeaterSpec) -> bool:
    """Whether it has rules of its own that eq. 6 could break."""
    return bool(spec.legionella or spec.min_power_kw or spec.min_on_minutes or spec.min_off_minutes)


def full_battery_percent() -> list[float]:
    """The paper's battery, full, and called up for three hours: the one figure that needs no unpublished input."""
    site = Site.model_validate({"site": case.SITE, "devices": {"battery": {**case.BATTERY, "initial": {"soc": 1}}}})
    found = estimate(Forecasts(unpriced(site)), case.DAY, range(20, 23), Scenarios())
    battery = found.devices["battery"]
    return [round(float(battery.percent(battery.kw[Direction.UP])[hour]), 4) for hour in found.called]
