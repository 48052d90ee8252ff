"""A report as one HTML file that needs no network."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, Template

from drivers.common.errors import InputError

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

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
    """A part of a report: a table, plots and notes under one title."""

    title: str
    rows: Sequence[Sequence[str]] = ()
    """A table. The first row is its head."""
    figure: "Figure | None" = None
    notes: Sequence[str] = ()
    plots: Sequence[Plot] = ()
    """If there are more than four, the page draws one at a time."""
    text_columns: int = 1


@cache
def template(name: str) -> Template:
    environment = Environment(loader=PackageLoader("controller.reports"), autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment.get_template(name)


def write_page(path: Path, title: str, lead: str, sections: Sequence[Section]) -> None:
    from plotly.offline import get_plotlyjs  # slow to load, and only a page needs it

    plotting = {"plotly_js": get_plotlyjs(), "plotted": _plotted, "look": _LOOK, "config": _CONFIG}
    write_text(path, template("report.html").render(title=title, lead=lead, sections=sections, **plotting))


def write_text(path: Path, text: str) -> None:
    with writing(path):
        path.write_text(text, encoding="utf-8", newline="")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Makes the file's folder, and turns a failure to write into an InputError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another place") from None


def _plotted(figure: "Figure") -> dict[str, object]:
    figure.update_layout(template="plotly_white", **_LOOK)
    return {**json.loads(figure.to_json()), "config": _CONFIG}
