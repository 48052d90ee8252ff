"""Rodrigues et al. (2024): a community's bid curves at noon and in the evening, at four tolerances."""

from collections.abc import Mapping

from controller.domain.commitments import Direction
from controller.domain.plan import PlanError
from controller.markets.local.curve import make_curve
from controller.markets.local.request import Curve
from controller.reports.curve import curve_plot, schedule_plot
from controller.reports.html import Section
from controller.reports.messages import curve_document
from controller.reports.terminal import figure
from controller.runtime.offline.curve import parse_window, request_for_day
from controller.wire.curves import CurveDocument
from drivers.common.errors import InputError
from simulators.studies import rodrigues_case as case
from simulators.studies.base import Inputs, Study

# The paper's "11:00-13:00" moves 4.86 kWh through a battery of 2 kW, so it names three hourly steps.
WINDOWS = {"noon": "11:00-14:00", "evening": "19:00-22:00"}
TOLERANCES_KWH = 0.0, 0.4, 1.0, 4.0
# Its text gives 4.93 kWh for the evening at 0.4 too, but calls that 57 % less than at 1.
_PAPER_KWH = {
    "noon": {Direction.UP: (0.0, 8.4, 18.1, 21.7), Direction.DOWN: (22.0, 22.0, 22.0, 22.0)},
    "evening": {Direction.UP: (0.0, 2.1, 4.93, 13.6), Direction.DOWN: (10.5, 11.3, 12.5, 17.1)},
}
_PAPER_STEPS = (
    (Direction.UP, "nothing", 0.0, 0.175),
    (Direction.UP, "buy − sell − fee", case.BUY - case.SELL - case.FEE, 2.87),
    (Direction.UP, "buy − sell", case.BUY - case.SELL, 18.1),
    (Direction.DOWN, "nothing", 0.0, 4.86),
    (Direction.DOWN, "fee", case.FEE, 8.37),
    (Direction.DOWN, "buy − sell", case.BUY - case.SELL, 9.78),
    (Direction.DOWN, "buy − fee", case.BUY - case.FEE, 11.8),
    (Direction.DOWN, "buy", case.BUY, 22.0),
)
"""At noon and 1 kWh: each step's direction, what its price is made of, that price, and the energy in kWh."""
_WORDS = "Up is less consumption, which the paper calls DwFlex and draws at negative prices."
_GENERATED = (
    "The members and prices are those of Tables I and II. Load and sun are generated, and the batteries are taken to "
    "be lossless and free of wear. So the prices of the steps can be compared, and the energies only in their pattern."
)
_OWN = "The paper's figures are for its own community, not for this site."
_Case = tuple[str, float]
"""A window's name, and a tolerance in kWh."""


def run(inputs: Inputs) -> Study:
    site = inputs.site or case.community(inputs.seed)
    day, last = inputs.days(case.DAY)
    if last != day:
        raise InputError("--to: a curve is for one day; give --day alone")
    windows_s = {name: parse_window(text, day, site.site.timezone) for name, text in WINDOWS.items()}
    engine, warnings = inputs.engine(site, windows_s["noon"][0])
    requests = {(w, kwh): request_for_day(engine, day, windows_s[w], kwh) for w in WINDOWS for kwh in TOLERANCES_KWH}
    curves: dict[_Case, Curve] = {}
    for key, request in requests.items():
        try:
            curves[key] = make_curve(request)
        except PlanError as error:
            raise site.error("control.solve_limit_s", f"no baseline was found, since {error}; raise it") from None
        inputs.on_progress("Tracing the curves", len(curves) / len(requests))
    documents = {key: curve_document(site, requests[key], curve, warnings, 0.0) for key, curve in curves.items()}

    sections = [Section("The most that is offered, kWh", _saturation(curves), notes=[_WORDS])]
    if inputs.site is None:
        note = "Each energy is what is offered just below the paper's next step."
        rows = _steps(curves["noon", 1.0])
        sections.append(Section("The paper's steps: noon, 1 kWh", rows, notes=[note], text_columns=2))
    for name, text in WINDOWS.items():
        lines = {f"{kwh:g} kWh per hour": curves[name, kwh] for kwh in TOLERANCES_KWH}
        sections.append(Section(f"Curves: {name}, {text}", figure=curve_plot(lines, site.site.currency)))
    day_plot = schedule_plot(requests["noon", 1.0], curves["noon", 1.0], site.site.timezone)
    sections.append(Section("The meter: noon, 1 kWh", figure=day_plot))
    noon_kwh = [_max_kwh(curves["noon", kwh], Direction.UP) for kwh in TOLERANCES_KWH]
    lead = (
        f"At noon the site can consume {noon_kwh[0]:.1f} kWh less with no tolerance, {noon_kwh[2]:.1f} with 1 kWh per "
        f"hour and {noon_kwh[3]:.1f} with 4. The paper finds 0, 18.1 and 21.7."
    )
    cases = [_case(key, document) for key, document in documents.items()]
    notes = [_OWN if inputs.site else _GENERATED, *dict.fromkeys(w for d in documents.values() for w in d.warnings)]
    records = [
        {"window": name, "tolerance_kwh": kwh, **point.model_dump(mode="json", exclude={"member_gains"})}
        for (name, kwh), document in documents.items()
        for point in document.curve
    ]
    document = {"seed": inputs.seed, "day": day.isoformat(), "cases": cases}
    return Study("Rodrigues et al. 2024: bid curves", lead, sections, document, notes, records)


def _max_kwh(curve: Curve, direction: Direction) -> float:
    return max((point.energy_kwh for point in curve.side(direction)), default=0.0)


def _paper_kwh(key: _Case, direction: Direction) -> float:
    return _PAPER_KWH[key[0]][direction][TOLERANCES_KWH.index(key[1])]


def _saturation(curves: Mapping[_Case, Curve]) -> list[list[str]]:
    rows = [["window", "tolerance", "up", "paper", "down", "paper"]]
    for key, curve in curves.items():
        pairs_kwh = [(_max_kwh(curve, direction), _paper_kwh(key, direction)) for direction in Direction]
        rows.append([key[0], f"{key[1]:g}", *(figure(kwh, 1) for pair in pairs_kwh for kwh in pair)])
    return rows


def _steps(curve: Curve) -> list[list[str]]:
    rows = [["direction", "difference", "EUR/kWh", "a step here too", "kWh", "paper"]]
    for direction, name, price, paper_kwh in _PAPER_STEPS:
        next_price = min((p for d, _, p, _ in _PAPER_STEPS if d is direction and p > price), default=float("inf"))
        point = curve.at(direction, next_price - 1e-4)
        is_step = any(abs(p.price - price) < 5e-5 for p in curve.side(direction))
        energies = figure(point.energy_kwh if point else 0.0), figure(paper_kwh)
        rows.append([direction.value, name, figure(price, 4), "yes" if is_step else "no", *energies])
    return rows


def _case(key: _Case, document: CurveDocument) -> dict[str, object]:
    fields = document.model_dump(mode="json", exclude={"baseline", "seconds", "warnings"}, exclude_none=True)
    paper_kwh = {direction.value: _paper_kwh(key, direction) for direction in Direction}
    return {"window": key[0], **fields, "paper_most_kwh": paper_kwh}
