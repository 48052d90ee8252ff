"""Text and tables for a terminal."""

from rich import box
from rich.console import Console
from rich.table import Table


def console(*, stderr: bool = False) -> Console:
    """Names and messages come from users' files, so they are never read as markup."""
    screen = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not screen.is_terminal:
        screen.width = 200
    return screen


def say(text: str, *, style: str | None = None, stderr: bool = False) -> None:
    console(stderr=stderr).print(text, style=style, soft_wrap=True)


def table(*headers: str, title: str | None = None, text_columns: int = 1) -> Table:
    """The first `text_columns` are aligned left, and the figures after them right."""
    grid = Table(title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, collapse_padding=True)
    for index, header in enumerate(headers):
        grid.add_column(header, justify="left" if index < text_columns else "right", overflow="fold")
    return grid


def figure(value: float | None, digits: int = 2) -> str:
    """A number for a table: a dash if it is unknown, and never a negative zero."""
    return "–" if value is None else f"{round(value, digits):z.{digits}f}"
