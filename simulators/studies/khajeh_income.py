"""Fig. 10 of Khajeh et al. (2022): an hour of the battery's income, by product and by the share that is activated."""

from dataclasses import asdict, dataclass, replace
from datetime import time

import numpy as np
from plotly.graph_objects import Figure

from controller.domain.clock import HOUR_S
from controller.domain.commitments import MFRR, Direction
from controller.engine.capacity_bids import CapacityBidder
from controller.engine.engine import Engine
from controller.markets.offers.income import product_rate, rate
from controller.markets.offers.methods import make_offer
from controller.markets.offers.request import OfferRequest
from controller.reports.html import Section
from controller.reports.terminal import figure
from controller.site.fields import local_instant
from controller.site.model import Site
from simulators.replay.plots import BLACK, BLUE, GREEN, ORANGE
from simulators.studies import khajeh_case as case
from simulators.studies.base import Study

SHARES = 0.1, 0.5, 1.0
"""Of the capacity that is activated."""
_SHARE_LABELS = [f"{100 * share:.0f} % activated" for share in SHARES]
WEAR_PER_KWH = 100 / (0.6 * 12_000)  # the paper refers to Firoozi et al. (2020): their eq. 23, with their Table III
# The paper prints no price. These are the means of 2021 in eastern Denmark, from Energinet, in EUR per MW(h).
SPOT, BALANCING_UP = 87.91, 97.24
CAPACITY = {"fcr-n": 37.07, MFRR: 17.99, "fcr-d": 39.61}
_TITLES = {"fcr-n": "FCR-N", MFRR: "mFRR up", "fcr-d": "FCR-D up"}
_COLOURS = BLUE, GREEN, ORANGE
_NOTE = (
    "The income is the paper's battery's, half full, and not a measurement. The paper prints neither its prices nor "
    "the values of Fig. 10, so only its findings can be compared. The prices here are eastern Denmark's means of 2021, "
    f"and the wear of {WEAR_PER_KWH:.4f} EUR/kWh is that of Firoozi et al. (2020), whose method it cites. As in the "
    "paper, activation is upward, earns the balancing price, and is not charged for refilling. The paper sells 5 kW "
    "of each product; here the offer sizes it."
)


@dataclass(frozen=True, slots=True)
class Earning:
    """What the battery offers of one product, and earns with it in an hour."""

    power_kw: float
    capacity_price_per_mw_h: float
    income: list[float]
    """In EUR, for each of `SHARES`."""


def _bidding(product: str, share: float) -> tuple[CapacityBidder, OfferRequest]:
    """The paper's hour, for a battery that rests and has a price for one product alone."""
    price = CAPACITY[product] / 1000
    mfrr = {"ramp_s": 0, "activation_hours_per_day": 24, "offer": {"activation_ratio": share}}
    reserves: dict[str, object] = {"mfrr": mfrr}
    if product == MFRR:
        mfrr["up"] = {"capacity_price": price, "energy_price": BALANCING_UP / 1000}
    else:
        key = "capacity_price" if product == "fcr-n" else "up_price"
        reserves = {"products": {product: {key: price, "activation_ratio": share}}}
    devices = {"battery": {**case.BATTERY, "wear_per_kwh": WEAR_PER_KWH}}
    prices = {"buy": SPOT / 1000, "sell": SPOT / 1000}
    site = Site.model_validate({"site": case.SITE, "prices": prices, "reserves": reserves, "devices": devices})
    bidder = CapacityBidder(Engine(site))
    start_s = local_instant(case.DAY, time(9), site.site.timezone)
    request = bidder.one_day(start_s, start_s + HOUR_S, bidder.engine.start_from_initial(start_s))
    return bidder, replace(request, planned_kw={"battery": np.zeros(len(request.block))})


def earning(product: str) -> Earning:
    bidder, request = _bidding(product, SHARES[0])
    slot = bidder.slots(request, make_offer(request))[0]
    name = next(iter(request.product_price), None)  # of the frequency product; mFRR has none
    power_kw = (slot.products[name] if name else slot.up).power_kw
    incomes = []
    for share in SHARES:
        request = _bidding(product, share)[1]
        if name:  # an offer expects no pay for a frequency product's energy
            per_kw_h = product_rate(request, name) + share * BALANCING_UP / 1000
        else:
            per_kw_h = rate(request, Direction.UP) - share * request.problem.assets["battery"].wear_per_kwh
        incomes.append(round(power_kw * float(per_kw_h[0]), 4))
    return Earning(power_kw, CAPACITY[product], incomes)


def with_income(study: Study) -> Study:
    """The study with the tables, the plot and the JSON of Fig. 10 added."""
    earnings = {product: earning(product) for product in CAPACITY}
    sale_eur = round(case.BATTERY_KW * (SPOT / 1000 - WEAR_PER_KWH), 4)
    rows = [["EUR", "kW", "EUR/MW", *_SHARE_LABELS]]
    for product, e in earnings.items():
        amounts = (figure(income, 3) for income in e.income)
        rows.append([_TITLES[product], figure(e.power_kw, 1), figure(e.capacity_price_per_mw_h), *amounts])
    rows.append(["Selling the energy", figure(case.BATTERY_KW, 1), "–", "–", "–", figure(sale_eur, 3)])
    findings = _findings(earnings, sale_eur)
    sections = [
        Section("The battery's income in one hour, less wear (Fig. 10)", rows, _bars(earnings, sale_eur)),
        Section("That income beside the paper's", [["", "here", "the paper"], *findings], text_columns=3),
    ]
    income_document = {
        "activation_shares": list(SHARES),
        "products": {product: asdict(e) for product, e in earnings.items()},
        "energy_market": sale_eur,
        "findings": [dict(zip(("what", "here", "paper"), row, strict=True)) for row in findings],
    }
    document = {**study.document, "battery_income": income_document}
    return replace(study, sections=[*study.sections, *sections], document=document, notes=[*study.notes, _NOTE])


def _findings(earnings: dict[str, Earning], sale_eur: float) -> list[list[str]]:
    def better(index: int) -> str:
        return ", ".join(_TITLES[product] for product, e in earnings.items() if e.income[index] > sale_eur) or "none"

    ranked = sorted(earnings, key=lambda product: -earnings[product].income[-1])
    best_ratio = earnings[ranked[0]].income[-1] / sale_eur
    return [
        ["Best first, fully activated", ", ".join(_TITLES[p] for p in ranked), "FCR-N, mFRR up, FCR-D up"],
        ["The best over selling the energy", f"{best_ratio:.2f} times", "over 2 times"],
        ["Better than selling the energy, at 50 %", better(1), "reserves, above 50 %"],
        ["Better than selling the energy, at 10 %", better(0), "none"],
    ]


def _bars(earnings: dict[str, Earning], sale_eur: float) -> Figure:
    plot = Figure(layout={"height": 340, "yaxis_title": "EUR"})
    for (product, e), colour in zip(earnings.items(), _COLOURS, strict=True):
        plot.add_bar(x=_SHARE_LABELS, y=e.income, name=_TITLES[product], marker_color=colour)
    plot.add_hline(sale_eur, line_color=BLACK, name="Selling the energy", showlegend=True)
    return plot
