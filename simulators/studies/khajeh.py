"""Khajeh, Firoozi and Laaksonen (2022): what each appliance gives when a home follows a day of hourly calls."""

from dataclasses import replace
from datetime import timedelta

import numpy as np

from controller.assets.base import Asset
from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.engine.engine import Engine
from controller.markets.flex.device_day import DeviceDay, LocalDay
from controller.markets.flex.estimate import Scenarios, estimate, unpriced
from controller.reports import flex
from controller.runtime.offline.start import engine_for
from controller.series.forecasts import Forecasts
from controller.site.model import Site
from controller.site.thermal import WaterHeaterSpec
from simulators.studies import khajeh_case as case
from simulators.studies import khajeh_report as report
from simulators.studies.base import Inputs, Study
from simulators.studies.khajeh_income import with_income
from simulators.studies.khajeh_report import COVERING, Followed, Response


def run(inputs: Inputs) -> Study:
    site, (first, last) = unpriced(inputs.site or case.home(inputs.seed)), inputs.days(case.DAY)
    start_s = float(LocalDay(first, site.site.timezone).edges_s[0])
    # The paper's case has no journal, and must not pick up one that lies in the working directory.
    engine, warnings = engine_for(site, start_s) if inputs.site else (Engine(site), [])
    if not engine.assets:
        raise site.error("devices", "there is none that can be steered; add one, or leave out --site")
    alone = estimate(engine.forecasts, first, range(0), Scenarios(seed=inputs.seed))
    dates, days = [first + timedelta(n) for n in range((last - first).days + 1)], []
    for number, on in enumerate(dates, start=1):
        if (day := LocalDay(on, site.site.timezone)).hours:
            days.append(follow(engine, day, case.signal(inputs.seed, on, len(day.hours))))
        inputs.on_progress("Following the calls", number / len(dates))
    warnings += [*alone.warnings, *(warning for day in days for warning in day.warnings)]
    study = with_income(report.study(days, alone, full_battery_percent(), is_generated=inputs.site is None))
    study = replace(study, document={**study.document, "seed": inputs.seed, "alone": flex.document(alone)})
    return replace(study, notes=[*study.notes, *dict.fromkeys(warnings)])


def follow(engine: Engine, day: LocalDay, signal: list[Direction | None]) -> Followed:
    """Every device from its `initial` state, once in normal operation and once under the calls, summed by kind."""
    site, outlook = engine.site, engine.forecasts.outlook(day.edges_s)
    groups: dict[str, list[Asset]] = {}
    for name, asset in engine.assets.items():
        groups.setdefault((spec := site.devices[name]).kind, []).append(asset)
        if isinstance(spec, WaterHeaterSpec) and spec.modulating and not _has_rules(spec):
            groups.setdefault(COVERING, []).append(case.CoveringHeater(name, spec, day.zone))

    def hourly_kw(course: DeviceDay, calls: list[Direction | None]) -> Array:
        return np.array([np.mean(hour.power_kw) for hour in course.follow(calls)])

    responses = {}
    for kind, assets in groups.items():
        courses = [DeviceDay(asset, day, outlook[asset.disturbance_series]) for asset in assets]
        responses[kind] = Response(
            sum(site.devices[asset.id].rated_kw or 0.0 for asset in assets),
            np.add.reduce([hourly_kw(course, [None] * len(signal)) for course in courses]),
            np.add.reduce([hourly_kw(course, signal) for course in courses]),
        )
    draws_kw = [outlook[asset.disturbance_series] for asset in groups.get("water_heater", [])]
    draw_kw = day.hourly(np.add.reduce(draws_kw)) if draws_kw else None
    outdoor_c = day.hourly(outlook["outdoor"]) if "outdoor" in outlook.series else None
    return Followed(day, signal, responses, draw_kw, outdoor_c, outlook.warnings())


def _has_rules(spec: WaterHeaterSpec) -> bool:
    """Whether it has rules of its own that eq. 6 could break."""
    return bool(spec.legionella or spec.min_power_kw or spec.min_on_minutes or spec.min_off_minutes)


def full_battery_percent() -> list[float]:
    """The paper's battery, full, and called up for three hours: the one figure that needs no unpublished input."""
    site = Site.model_validate({"site": case.SITE, "devices": {"battery": {**case.BATTERY, "initial": {"soc": 1}}}})
    found = estimate(Forecasts(unpriced(site)), case.DAY, range(20, 23), Scenarios())
    battery = found.devices["battery"]
    return [round(float(battery.percent(battery.kw[Direction.UP])[hour]), 4) for hour in found.called]
