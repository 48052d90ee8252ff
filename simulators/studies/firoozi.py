"""The case study of Firoozi, Khajeh and Laaksonen (2020): a community that sells mFRR."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from controller.domain.clock import HOUR_S, SLOT_S
from controller.domain.commitments import Direction
from controller.site.battery import BatterySpec
from controller.site.model import Site
from simulators.replay.records import slot_records
from simulators.replay.report import money_columns
from simulators.studies import firoozi_case as paper
from simulators.studies import firoozi_report as report
from simulators.studies.base import Inputs, Study
from simulators.studies.firoozi_costs import TITLES, Case, replay_cases
from simulators.studies.firoozi_windows import WINDOWS, DayOffer, Window, day_offer, utilisation


def run(inputs: Inputs) -> Study:
    """Raises InputError."""
    first_day, last_day = days = inputs.days(paper.DAY)
    if inputs.site and not inputs.site.specs(BatterySpec):
        raise inputs.site.error("devices", "has no battery, and this study is about its SOC window; add one")
    with TemporaryDirectory(prefix="gridkeel-") as folder:
        site = inputs.site or paper.community(Path(folder), *days, inputs.seed)
        market = site.simulation.mfrr
        has_market = bool(market and (market.up or market.down))
        if not has_market:
            site = paper.with_market(site, Path(folder), *days, inputs.seed)
        # The replays come first, since they refuse days that have no data.
        cases = replay_cases(site, *days, inputs.on_progress, inputs.scheduler)
        offers = {}
        for window in WINDOWS:
            offers[window] = day_offer(site, window, first_day)
            inputs.on_progress("SOC windows", len(offers) / len(WINDOWS))
    period = f"{first_day}" if first_day == last_day else f"{first_day} to {last_day}"
    return Study(
        title=f"Firoozi 2020: mFRR from {site.site.id if inputs.site else 'a community of 50 homes'}, {period}",
        lead=report.lead(site, cases),
        sections=report.sections(site, offers, cases),
        document={
            "site": site.site.id,
            "from": str(first_day),
            "to": str(last_day),
            "currency": site.site.currency,
            "seed": inputs.seed,
            "windows": [_window(site, *item) for item in offers.items()],
            "cases": {name: {**c.result.model_dump(mode="json"), "title": TITLES[name]} for name, c in cases.items()},
        },
        notes=[*_notes(inputs, site, has_market=has_market), *cases["no_reserve"].comparison.notes],
        records=list(_records(site, cases)),
    )


def _window(site: Site, window: Window, offer: DayOffer) -> dict[str, object]:
    offered = {f"{direction.value}_kwh": round(offer.kwh(direction), 6) for direction in Direction}
    return {**window._asdict(), "dbu_percent": round(100 * utilisation(site, window), 6), **offered}


def _records(site: Site, cases: Mapping[str, Case]) -> Iterator[dict[str, object]]:
    for name, case in cases.items():
        run = case.run
        columns = {
            **{f"offered_{direction.value}_kw": kw for direction, kw in run.awarded_kw.items()},
            "grid_kw": run.grid_kwh * HOUR_S / SLOT_S,
            "soc": case.soc,
            **money_columns(case.comparison, run),
        }
        for slot in slot_records(run.edges_s, site.site.timezone, columns):
            yield {"case": name, **slot}


def _notes(inputs: Inputs, site: Site, *, has_market: bool) -> Iterator[str]:
    if inputs.site is None:
        yield f"The devices are the paper's, and simulated. Load, sun and prices are generated (seed {inputs.seed})."
    else:
        yield "The devices are your site's, and simulated. The paper's figures are for its own community."
    if not has_market:
        currency = site.site.currency
        yield (
            f"The market is generated (seed {inputs.seed}): {paper.CAPACITY_PER_MW_H:g} {currency} per MW and hour, "
            f"and a premium of {paper.PREMIUM_PER_MWH:g} {currency} per MWh delivered."
            + (" Record your own under [simulation.mfrr]." if inputs.site else "")
        )
    yield (
        "No offer or cost here can be compared in size with the paper's, which only plots its load, sun, prices and "
        "calls. Only the DBU column and the order of the cases can."
    )
    yield (
        "The paper counts any surplus as up and any charging as down. Here delivery is the baseline less the meter, "
        f"for up to {site.mfrr.activation_hours_per_day:g} h a day each way, and called energy stays on the bill."
    )
