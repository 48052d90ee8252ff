"""A report as one HTML file that needs no network."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader
from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from drivers.errors import InputError


@dataclass(frozen=True)
class Section:
    title: str
    rows: Sequence[Sequence[str]] = ()
    """A table. The first row is its head."""
    figure: Figure | None = None
    notes: Sequence[str] = ()


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    template = Environment(loader=PackageLoader("controller.web"), autoescape=True).get_template("report.html")
    page = template.render(title=title, lead=lead, sections=sections, plotly_js=get_plotlyjs(), plotted=_plotted)
    write_text(path, page)


def write_text(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def _plotted(figure: Figure) -> dict[str, object]:
    figure.update_layout(
        template="plotly_white",
        margin={"l": 60, "r": 20, "t": 30, "b": 40},
        legend={"orientation": "h", "y": 1.0, "yanchor": "bottom", "x": 0},
        font={"family": "system-ui, sans-serif"},
        hovermode="x unified",
    )
    return {**json.loads(figure.to_json()), "config": {"responsive": True, "displaylogo": False}}
