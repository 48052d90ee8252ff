"""The colours and the kinds of plot that the reports of replays and studies share."""

from collections.abc import Sequence
from zoneinfo import ZoneInfo

from plotly.graph_objects import Figure
from plotly.subplots import make_subplots

from controller.domain.arrays import Array
from controller.series.outlook import Outlook
from simulators.replay.period import local_times

BLACK, GREY, BLUE, GREEN, ORANGE = "#1d2733", "#8a94a0", "#1f6feb", "#1a9e6f", "#e09f3e"
RED, CRIMSON, PINK, PURPLE = "#e5533d", "#c2255c", "#f2a1bf", "#7a5af8"


def time_labels(times_s: Array, zone: ZoneInfo) -> list[str]:
    """Local times, written as plotly reads them."""
    return [f"{at:%Y-%m-%d %H:%M}" for at in local_times(times_s, zone)]


def panels(titles: Sequence[str], height: int, spacing: float, row_heights: list[float] | None = None) -> Figure:
    """Plots one above the other that share their x axis. Each has one of `titles` on its y axis."""
    plot = make_subplots(len(titles), 1, shared_xaxes=True, vertical_spacing=spacing, row_heights=row_heights)
    for row, title in enumerate(titles, start=1):
        plot.update_yaxes(title_text=title, row=row, col=1)
    return plot.update_layout(height=height)


def add_line(
    plot: Figure, name: str, x: object, y: Array, colour: str, row: int | None = None, **style: object
) -> None:
    """Draws a line without markers. `row` counts the `panels` from 1, and `style` is plotly's, as in `line_dash`."""
    plot.add_scatter(x=x, y=y, name=name, mode="lines", line_color=colour, row=row, col=1 if row else None, **style)


def add_prices(plot: Figure, starts: Sequence[str], prices: Outlook, row: int, **style: object) -> None:
    """Draws the buying and the selling price as steps."""
    for name, colour in (("buy", CRIMSON), ("sell", PINK)):
        add_line(plot, name.title(), starts, prices[name].round(3), colour, row, line_shape="hv", **style)
