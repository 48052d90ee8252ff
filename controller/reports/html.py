"""A report as one HTML file that needs no network."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from jinja2 import Environment, PackageLoader
from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from drivers.common.errors import InputError

_LOOK = {
    "margin": {"l": 60, "r": 20, "t": 30, "b": 40},
    "legend": {"orientation": "h", "y": 1.0, "yanchor": "bottom", "x": 0},
    "font": {"family": "system-ui, sans-serif"},
    "hovermode": "x unified",
}
_CONFIG = {"responsive": True, "displaylogo": False}


@dataclass(frozen=True)
class Plot:
    """Traces and layout as plotly.js takes them. Users' text belongs in `label`: plotly reads its own as markup."""

    label: str
    traces: Sequence[Mapping[str, object]]
    layout: Mapping[str, object]


@dataclass(frozen=True)
class Section:
    title: str
    rows: Sequence[Sequence[str]] = ()
    """A table. The first row is its head."""
    figure: Figure | None = None
    notes: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    """Of more than a few, one is drawn at a time."""
    text_columns: int = 1


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    environment = Environment(loader=PackageLoader("controller.reports"), autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("report.html").render(
        title=title,
        lead=lead,
        sections=sections,
        plotly_js=get_plotlyjs(),
        plotted=_plotted,
        look=_LOOK,
        config=_CONFIG,
    )
    write_text(path, page)


def write_text(path: Path, text: str) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def _plotted(figure: Figure) -> dict[str, object]:
    figure.update_layout(template="plotly_white", **_LOOK)
    return {**json.loads(figure.to_json()), "config": _CONFIG}
