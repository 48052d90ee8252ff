"""The scenarios of the mustika-2023 study, and their results beside the paper's."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from html import escape

from plotly.graph_objects import Figure

from controller.community.settlement.bills import Settlement, total
from controller.reports.html import Section
from controller.reports.terminal import figure
from simulators.studies.base import Study


@dataclass(frozen=True, slots=True)
class Scenario:
    """One setting of the market, in which the whole period is solved."""

    level: int = 3
    """Of the balancing prices, from 1 to 3."""
    beta: float = 0.02
    """The share of the capacity that a call activates."""
    hours: tuple[int, int] = 0, 24
    """When the community takes part."""


@dataclass(frozen=True, slots=True)
class Outcome:
    """The community's bills, and its self-sufficiency and self-consumption ratios, in one scenario."""

    base_bill: float
    energy_bill: float
    revenue: float
    final_bill: float
    saving_percent: float | None
    ssr_percent: float | None
    scr_percent: float | None


BASE, MAIN = Scenario(beta=0.0, hours=(0, 0)), Scenario()
_GROUPS = {
    "By price level, at β = 2 %": {"no reserve": BASE} | {f"level {n}": Scenario(level=n) for n in (1, 2, 3)},
    "By β, at level 3": {f"{n} %": Scenario(beta=n / 100) for n in (2, 5, 10, 15, 20, 25)},
    "By participation window, at level 3 and β = 25 %": {
        f"{hour:02}:00–{hour + 3:02}:00": Scenario(beta=0.25, hours=(hour, hour + 3)) for hour in (6, 10, 14, 18)
    },
}
SCENARIOS = tuple(dict.fromkeys(scenario for group in _GROUPS.values() for scenario in group.values()))
# Saving, SSR and SCR in percent, from Tables 2 to 4 and the text. The other savings are only plotted.
# fmt: off
_PAPER = dict(zip(SCENARIOS, (
    (0.0, 42.1, 98.6), (4.8, 41.4, 97.2), (8.9, 40.3, 95.3), (13.3, 40.0, 94.8),
    (None, 37.2, 88.6), (None, 32.6, 78.4), (None, 28.2, 68.6), (None, 24.2, 59.8), (None, 20.6, 51.7),
    (None, 41.1, 96.9), (9.5, 40.7, 95.8), (None, 41.0, 96.4), (None, 41.1, 96.6),
), strict=True))
# fmt: on
_BILLS = "base_bill", "energy_bill", "final_bill"
_COLOURS = "#8a97a6", "#1f6fb2", "#2e8b57"
_METHOD = (
    "Calls and balancing prices are generated: the paper only plots its own. So the trends can be compared, and the "
    "sizes only roughly. Every day is planned with all of them known in advance, which no real site can do.",
    "Bills are for the reference profile, without what was activated, and leave out wear and peak charges.",
)
_GENERATED = "The homes and tariffs are the paper's. Load and sun are generated, to about the totals that it implies."
_OWN = "The paper's figures are for its own community. Each day starts from the site's initial states."


def study(settlements: Mapping[Scenario, Settlement], currency: str, days: int, *, is_generated: bool) -> Study:
    outcomes = {scenario: _outcome(settlement) for scenario, settlement in settlements.items()}
    ratios = ["saving %", "paper", "SSR %", "paper", "SCR %", "paper"]
    head = ["", f"energy bill {currency}", f"revenue {currency}", *ratios]
    sections = []
    for title, group in _GROUPS.items():
        rows = [head, *([name, *_row(outcomes[scenario], scenario)] for name, scenario in group.items())]
        sections.append(Section(title, rows, _plot(group, outcomes)))
    sections.append(_members(settlements[MAIN], currency))
    low, high = (figure(outcomes[Scenario(level=level)].saving_percent, 1) for level in (1, 3))
    lead = (
        f"Over {days} day{'s' if days > 1 else ''}, selling reserve at β = 2 % saves {low} to {high} % of a bill of "
        f"{outcomes[BASE].base_bill:.2f} {currency}. The paper finds 4.8 to 13.3 % over a month."
    )
    records = [
        {"level": s.level, "beta": s.beta, "from_hour": s.hours[0], "to_hour": s.hours[1], **asdict(outcome)}
        | dict(zip(("paper_saving_percent", "paper_ssr_percent", "paper_scr_percent"), _PAPER[s], strict=True))
        for s, outcome in outcomes.items()
    ]
    keys = "base_bill", "energy_bill", "reserve_share", "final_bill", "relative_saving"
    members = {name: {key: getattr(bill, key) for key in keys} for name, bill in settlements[MAIN].members.items()}
    notes = [_GENERATED if is_generated else _OWN, *_METHOD]
    document = {"currency": currency, "scenarios": records, "members": members}
    return Study("Mustika et al. 2023: reserve and fair bills", lead, sections, document, notes, records)


def _percent(share: float | None) -> float | None:
    return None if share is None else round(100 * share, 3)


def _outcome(settlement: Settlement) -> Outcome:
    bills = settlement.members.values()
    base, energy, final = (total(*(getattr(bill, key) for bill in bills)) for key in _BILLS)
    saving = (base - final) / abs(base) if base else None
    shares = saving, settlement.self_sufficiency, settlement.self_consumption
    return Outcome(base, energy, settlement.revenue, final, *map(_percent, shares))


def _ratios(outcome: Outcome) -> tuple[float | None, ...]:
    return outcome.saving_percent, outcome.ssr_percent, outcome.scr_percent


def _row(outcome: Outcome, scenario: Scenario) -> list[str]:
    pairs = zip(_ratios(outcome), _PAPER[scenario], strict=True)
    return [figure(outcome.energy_bill), figure(outcome.revenue), *(figure(v, 1) for pair in pairs for v in pair)]


def _plot(group: Mapping[str, Scenario], outcomes: Mapping[Scenario, Outcome]) -> Figure:
    plot = Figure()
    names = list(group)
    for index, (label, colour) in enumerate(zip(("saving", "SSR", "SCR"), ("#d9822b", *_COLOURS[1:]), strict=True)):
        ours = [_ratios(outcomes[scenario])[index] for scenario in group.values()]
        papers = [_PAPER[scenario][index] for scenario in group.values()]
        plot.add_scatter(x=names, y=ours, name=label, mode="lines+markers", line={"color": colour})
        marker = {"color": colour, "symbol": "diamond-open", "size": 11}
        plot.add_scatter(x=names, y=papers, name=f"{label}, paper", mode="markers", marker=marker)
    return plot.update_layout(xaxis_type="category", yaxis_title="%", height=320)


def _members(settlement: Settlement, currency: str) -> Section:
    bills = settlement.members
    rows = [["member", "base bill", "energy bill", "reserve share", "final bill", "saving %"]]
    for name, bill in bills.items():
        money = bill.base_bill, bill.energy_bill, bill.reserve_share, bill.final_bill
        rows.append([name, *map(figure, money), figure(_percent(bill.relative_saving), 1)])
    plot = Figure()
    for key, colour in zip(_BILLS, _COLOURS, strict=True):
        amounts = [getattr(bill, key) for bill in bills.values()]
        plot.add_bar(x=list(map(escape, bills)), y=amounts, name=key.replace("_", " "), marker_color=colour)
    plot.update_layout(xaxis_type="category", yaxis_title=escape(currency), height=340)
    note = "Revenue lifts the smallest relative saving as far as it goes. In the paper every member saves 12.0 %."
    return Section(f"Each member's bill in {currency}, at level 3 and β = 2 %", rows, plot, [note])
