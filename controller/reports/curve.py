"""A bid curve for a person to read: its table, its plots and its page."""

from collections.abc import Mapping
from datetime import datetime
from zoneinfo import ZoneInfo

from plotly.graph_objects import Figure

from controller.domain.clock import HOUR_S
from controller.domain.commitments import Direction
from controller.markets.local.request import Curve, CurveRequest
from controller.reports.html import Section
from controller.reports.terminal import figure
from controller.site.model import Site
from controller.wire.curves import CurveDocument

_COLOURS = "#1f6fb2", "#d9822b", "#2e8b57", "#8c2f5f"
_COLOUR_OF = {Direction.UP: _COLOURS[0], Direction.DOWN: _COLOURS[1]}
_WORDS = {Direction.UP: "less", Direction.DOWN: "more"}


def rows(document: CurveDocument) -> list[list[str]]:
    money = document.currency
    table = [["direction", f"from {money}/kWh", "energy kWh", f"income {money}", f"own cost {money}"]]
    for p in document.curve:
        amounts = p.energy_kwh, p.price_per_kwh * p.energy_kwh, p.cost
        table.append([p.direction.value, figure(p.price_per_kwh, 4), *map(figure, amounts)])
    return table


def lead(site: Site, document: CurveDocument) -> str:
    """What the site can offer, in a sentence."""
    start, end = (at.astimezone(site.site.timezone) for at in (document.start, document.end))
    max_kwh = {point.direction: point.energy_kwh for point in document.curve}
    sides = [
        f"{max_kwh[direction]:.2f} kWh {direction.value} ({word} consumption)"
        if direction in max_kwh
        else f"nothing {direction.value}"
        for direction, word in _WORDS.items()
    ]
    offered = f"can offer {' and '.join(sides)}" if max_kwh else "has nothing to offer at any price"
    within = f"keeping within {document.tolerance_kwh:g} kWh of its baseline in every other hour"
    return f"From {start:%H:%M} to {end:%H:%M} on {start:%Y-%m-%d} the site {offered}, {within}."


def notes(document: CurveDocument) -> list[str]:
    found = ["Each energy is the total offered from its price up to the next."] if document.curve else []
    if document.accuracy_kwh:
        found.append(f"Between two prices, up to {document.accuracy_kwh:.2f} kWh more may be possible.")
    return found


def curve_plot(curves: Mapping[str, Curve], currency: str) -> Figure:
    """Energy by price, with up above the axis and down below. A curve without a name is coloured by direction."""
    prices = (point.price for curve in curves.values() for point in curve.points)
    max_price = 1.15 * max(prices, default=0.0) or 0.1  # the axis goes a little past the last step
    plot = Figure()
    for number, (name, curve) in enumerate(curves.items()):
        for direction in Direction:
            points = [point for point in curve.side(direction) if point.price <= max_price]
            energies_kwh = [0.0, *(round(-direction.sign * point.energy_kwh, 3) for point in points)]
            colour = _COLOURS[number % len(_COLOURS)] if name else _COLOUR_OF[direction]
            plot.add_scatter(
                x=[0.0, *(round(point.price, 6) for point in points), max_price],
                y=[*energies_kwh, energies_kwh[-1]],
                name=name or direction.value,
                legendgroup=name or direction.value,
                showlegend=not name or direction is Direction.UP,
                mode="lines",
                line={"shape": "hv", "color": colour},
            )
    plot.update_layout(xaxis_title=f"price, {currency}/kWh", yaxis_title="kWh: up above zero, down below", height=420)
    return plot


def schedule_plot(request: CurveRequest, curve: Curve, zone: ZoneInfo) -> Figure:
    """The baseline, and the meter at each direction's largest point."""
    edges_s = request.problem.outlook.edges_s
    hours = ((edges_s - edges_s[0]) / HOUR_S).tolist()  # a time axis would fold over when the clocks go back
    lines = [(f"most {d.value}", curve.side(d)[-1].moved_kw, _COLOUR_OF[d]) for d in Direction if curve.side(d)]
    plot = Figure()
    for name, moved_kw, colour in (*lines, ("baseline", 0.0 * curve.baseline_kw, "#1d2733")):
        power_kw = (curve.baseline_kw + moved_kw).round(3).tolist()
        plot.add_scatter(x=hours, y=[*power_kw, power_kw[-1]], name=name, line={"shape": "hv", "color": colour})
    start_h, end_h = ((at_s - edges_s[0]) / HOUR_S for at_s in (request.start_s, request.end_s))
    plot.add_vrect(start_h, end_h, fillcolor="#8a97a6", opacity=0.15, line_width=0)
    labels = [f"{datetime.fromtimestamp(at_s, zone):%H:%M}" for at_s in edges_s[::12].tolist()]  # every 3 hours
    plot.update_layout(xaxis={"tickvals": hours[::12], "ticktext": labels}, yaxis_title="kW at the meter", height=360)
    return plot


def page(site: Site, request: CurveRequest, curve: Curve, document: CurveDocument) -> tuple[str, str, list[Section]]:
    """The title, the lead and the sections, for `write_page`."""
    sections = [
        Section("The curve", figure=curve_plot({"": curve}, document.currency)),
        Section("Its points", rows(document), notes=[*notes(document), *document.warnings]),
        Section("The day", figure=schedule_plot(request, curve, site.site.timezone), notes=["The window is shaded."]),
    ]
    return f"Bid curve of {site.site.id}", lead(site, document), sections
