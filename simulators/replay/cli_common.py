"""What `gridkeel replay` and `gridkeel study` share. Slow imports wait until they are needed."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import Annotated

import typer

from controller.reports.terminal import console
from drivers.common.errors import InputError

SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster at tcp://HOST:8786.")
]


def check_period(first_day: date, last_day: date, max_days: int) -> None:
    if not 0 <= (last_day - first_day).days < max_days:
        raise InputError(f"--to: {last_day} should be --from or up to {max_days} days after it")


def check_writable(*paths: Path | None) -> None:
    """Raises InputError for a file that cannot be made: better to learn that now than after a long run."""
    from controller.reports.html import write_text

    for path in paths:
        if path is not None and not path.is_file():
            write_text(path, "")
            path.unlink()


@contextmanager
def progress_bars(tasks: Iterable[str] = ()) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that shows what share of a task is done. The bars of `tasks` are there from the start."""
    from rich.progress import Progress

    screen = console(stderr=True)
    with Progress(console=screen, transient=True, disable=not screen.is_terminal) as progress:
        bars = {task: progress.add_task(task, total=1.0) for task in tasks}

        def show(task: str, share: float) -> None:
            if task not in bars:
                bars[task] = progress.add_task(task, total=1.0)
            progress.update(bars[task], completed=share)

        yield show
